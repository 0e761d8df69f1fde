"""Hybrid mean-field variational Bayes."""

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.quadratic_bounds import (
    CLASSIC_NOTE,
    checked_conditionals,
    describe_classic,
    with_bounds,
)
from inlavb._inference.mfvb.ascent import ascend
from inlavb._inference.mfvb.elbo import MeanField
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mean_field import FactorisedPosterior
from inlavb._model.model import Model
from inlavb.methods._base import Method


class MFVB(Method):
    r"""Mean field: one Gaussian for all coefficients and terms, and an independent factor for each hyperparameter.

    .. math:: q(x, \theta) = q(x) \prod_k q(\theta_k)

    Each factor in turn maximises the lower bound on log p(y), whose trace is `fit.diagnostics["elbo"]`. It is fast with
    many hyperparameters, and understates uncertainty. The default prior of a residual sd is here HalfCauchy(s), for the
    response's sd s. Its name is "mfvb".

    Parameters
    ----------
    conditionals : {"optimal", "classic"}
        The best Gaussian; or the Jaakkola–Jordan bound on logistic rows and a Laplace step on other rows.
    tolerance : float
        It stops when its estimated distance from the optimum is this many of the factors' own sds.
    max_sweeps : int
        It stops, with a warning, after this many rounds of updates.

    References
    ----------
    Ormerod and Wand (2010); Hughes, García-Fiñana and Wand (2023).

    Examples
    --------
    >>> import inlavb
    >>> visits = inlavb.datasets.load("pbcseq")
    >>> fit = inlavb.fit("np.log(bili) ~ day + (1 | id)", visits, method=inlavb.methods.MFVB(tolerance=0.01))
    >>> fit.hyper["mean"].round(1).to_dict()
    {'gaussian.sd': 0.5, 'id.sd': 1.1}
    """

    name = "mfvb"
    _conjugate_defaults = True

    def __init__(self, *, conditionals: str = "optimal", tolerance: float = 0.003, max_sweeps: int = 500) -> None:
        if not (isinstance(tolerance, int | float) and 0 < tolerance < 1):
            raise InlavbError(f"MFVB's tolerance={tolerance!r} must be a number of sds between 0 and 1.")
        if isinstance(max_sweeps, bool) or not isinstance(max_sweeps, int | np.integer) or max_sweeps < 1:
            raise InlavbError(f"MFVB's max_sweeps={max_sweeps!r} must be a whole number from 1 up.")
        self.conditionals: str = checked_conditionals(conditionals)
        self.tolerance: float = float(tolerance)
        self.max_sweeps: int = int(max_sweeps)

    def _run(self, model: Model, runner: Runner) -> Posterior:
        if self.conditionals == "classic":
            bounded, lacking = with_bounds(model)
            problem, how = MeanField(bounded, lacking), describe_classic(model, lacking, "a Laplace step")
        else:
            problem, how = MeanField(model), ""
        ascent = ascend(problem, runner, self.tolerance, self.max_sweeps)
        sweeps = f"{len(ascent.trace) - 1} sweep{'s' * (len(ascent.trace) != 2)}"
        status = "converged in" if ascent.converged else "NOT converged after"
        description = f"mean-field variational Bayes{how}, {status} {sweeps}"
        posterior = FactorisedPosterior(model, ascent.state, description, runner.seed)
        posterior.diagnostics |= {"elbo": np.array(ascent.trace), "converged": bool(ascent.converged)}
        posterior.notes.append(
            "Mean field understates uncertainty, often severely for hyperparameters and whatever depends on them, and "
            "its log marginal likelihood is only a lower bound. Use method='auto' for intervals."
        )
        if how:
            posterior.notes.append(CLASSIC_NOTE)
        if not ascent.converged:
            remedy = "Raise MFVB(max_sweeps=...), or use" if len(ascent.trace) > self.max_sweeps else "Use"
            posterior.findings.append(
                f"MFVB did not converge in {sweeps}: its factors were still moving, by {ascent.remaining:.2g} of "
                f"their sds or more. {remedy} method='auto' or 'mcmc'."
            )
        return posterior
