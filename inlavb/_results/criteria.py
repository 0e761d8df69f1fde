from inlavb._results.tables import Tables


class Assessment(Tables):
    pass
