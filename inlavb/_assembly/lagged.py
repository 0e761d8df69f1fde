from inlavb._assembly.observations import Observations
from inlavb._assembly.predictor import Predictor


def predictor_class(observations: Observations) -> type[Predictor]:
    return Predictor
