from inlavb._results.tables import Tables


class Impacts(Tables):
    pass
