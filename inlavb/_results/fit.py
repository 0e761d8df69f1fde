"""The result of `inlavb.fit`."""

from inlavb._lag.impacts import Impacts
from inlavb._results.assessment.check import Checking
from inlavb._results.assessment.criteria import Assessment
from inlavb._results.forecast.trajectories import Trajectories
from inlavb._results.plotting import Plotting
from inlavb._results.prediction.predict import Prediction
from inlavb._results.saving import Saving
from inlavb._results.summary import Summary
from inlavb._results.to_arviz import Exporting


class Fit(Summary, Prediction, Assessment, Impacts, Checking, Trajectories, Plotting, Saving, Exporting):
    """A fitted model. Its tables have the columns mean, sd, q0.025, q0.5, q0.975 and mode.

    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
    >>> fit.fixed.index.tolist(), fit.hyper.index.tolist()
    (['Intercept', 'INC'], ['gaussian.sd'])
    """
