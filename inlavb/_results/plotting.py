from inlavb._results.tables import Tables


class Plotting(Tables):
    pass
