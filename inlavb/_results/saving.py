from inlavb._results.tables import Tables


class Saving(Tables):
    pass
