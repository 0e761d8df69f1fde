"""The result of `inlavb.fit`."""

from inlavb._results.checking import Checking
from inlavb._results.criteria import Assessment
from inlavb._results.exporting import Exporting
from inlavb._results.impacts import Impacts
from inlavb._results.plotting import Plotting
from inlavb._results.prediction import Prediction
from inlavb._results.saving import Saving
from inlavb._results.summary import Summary
from inlavb._results.trajectories import Trajectories


class Fit(Summary, Prediction, Assessment, Impacts, Checking, Trajectories, Plotting, Saving, Exporting):
    """A fitted model. Its tables have the columns mean, sd, q0.025, q0.5, q0.975 and mode.

    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
    >>> fit.fixed.index.tolist(), fit.hyper.index.tolist()
    (['Intercept', 'INC'], ['gaussian.sd'])
    """
