from inlavb._results.tables import Tables


class Checking(Tables):
    pass
