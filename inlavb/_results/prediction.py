from inlavb._results.tables import Tables


class Prediction(Tables):
    pass
