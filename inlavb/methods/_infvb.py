"""Integrated non-factorised variational Bayes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from inlavb._errors import InlavbError, listing, suggestion
from inlavb._inference.conditional.approximation import Approximation
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.quadratic_bounds import (
    CLASSIC_NOTE,
    checked_conditionals,
    describe_classic,
    with_bounds,
)
from inlavb._inference.conditional.sites import Sites
from inlavb._inference.hyper.choose_rule import integrate
from inlavb._inference.hyper.search import Peak, find_peak
from inlavb._inference.hyper.user_grid import integrate_on_grid
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._model.model import Model
from inlavb._types import Array
from inlavb.methods._base import Method
from inlavb.priors._hyper import POWERS, addresses

_MOST_HYPERPARAMETERS = 4


class INFVB(Method):
    r"""A variational Gaussian at each point of a grid over the hyperparameters, mixed by their lower bounds.

    .. math:: q(x, \theta) = q(x \mid \theta) \, q(\theta), \qquad q(\theta) \propto p(\theta) \exp(\text{ELBO}(\theta))

    Unlike `MFVB`, it keeps the dependence between the field and θ. Its name is "infvb".

    Parameters
    ----------
    grid : dict, optional
        At least three values for each of some hyperparameters, on their natural scale and under the keys that `priors`
        takes. The other hyperparameters are integrated over at each of these points. By default the whole grid is
        automatic.
    conditionals : {"optimal", "classic"}
        The best Gaussian; or the Jaakkola–Jordan bound on logistic rows and a Laplace step on other rows.

    References
    ----------
    Wu (2018); Jaakkola and Jordan (2000).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> method = inlavb.methods.INFVB(grid={"gaussian.sd": range(7, 22)})
    >>> inlavb.fit("CRIME ~ INC", areas, method=method).hyper["mean"].round().to_dict()
    {'gaussian.sd': 12.0}
    """

    name = "infvb"

    def __init__(self, grid: Mapping[str, Any] | None = None, *, conditionals: str = "optimal") -> None:
        if grid is not None and not isinstance(grid, Mapping):
            raise InlavbError(f"INFVB's grid is a {type(grid).__name__}. Give a dict such as {{'id.rho': values}}.")
        self.grid = {key: _checked_values(key, values) for key, values in grid.items()} if grid else None
        self.conditionals = checked_conditionals(conditionals)

    def _run(self, model: Model, runner: Runner) -> Posterior:
        if model.hypers.size > _MOST_HYPERPARAMETERS:
            raise InlavbError(
                f"INFVB lays a grid over at most {_MOST_HYPERPARAMETERS} hyperparameters, and this model has "
                f"{model.hypers.size}. Use method='auto', 'mfvb' or 'mcmc', or hold some with priors.Fixed."
            )
        axes = self._axes(model)
        approximation, how = self._approximation(model)
        peak = find_peak(Laplace(model), runner)
        if isinstance(approximation, Sites):
            peak = find_peak(approximation, runner, Peak(peak.point, peak.curvature))
        if axes:
            integration = integrate_on_grid(approximation, runner, peak, axes)
        else:
            integration = integrate(approximation, runner, peak)
        posterior = MixedPosterior(model, integration, f"INFVB{how}")
        if isinstance(approximation, Sites):
            posterior.notes.append(
                "INFVB's log marginal likelihood is a lower bound. With little information in each row, as in binary "
                "data, it understates the sds of latent terms; method='auto' corrects for that."
            )
        if self.conditionals == "classic" and not model.quadratic:
            posterior.notes.append(CLASSIC_NOTE)
        return posterior

    def _approximation(self, model: Model) -> tuple[Approximation, str]:
        if model.quadratic:
            return Laplace(model), " with exact Gaussian conditionals"
        if self.conditionals == "optimal":
            return Sites(model), " with optimal Gaussian conditionals"
        bounded, lacking = with_bounds(model)
        if sum(lacking) == len(model.row_blocks):
            return Laplace(model), describe_classic(model, lacking, "a Laplace step")
        return Sites(bounded), describe_classic(model, lacking, "optimal Gaussian conditionals for the other rows")

    def _axes(self, model: Model) -> dict[int, Array]:
        """The user's values as increasing values of θ, by coordinate."""
        scalars = [hyper for hyper in model.hypers.free if hasattr(hyper, "range")]
        keys = {key: (hyper, POWERS[quantity]) for hyper in scalars for key, quantity in addresses(hyper.name).items()}
        axes: dict[int, Array] = {}
        for key, values in (self.grid or {}).items():
            if key not in keys:
                raise InlavbError(
                    f"INFVB's grid names {key!r}, which is no free hyperparameter of one number. "
                    + suggestion(key, keys)
                )
            hyper, power = keys[key]
            coordinate, given = model.hypers.places[hyper.name].start, np.array(values)
            if coordinate in axes:
                raise InlavbError(f"INFVB's grid names {hyper.name!r} twice, the second time as {key!r}. Keep one.")
            with np.errstate(all="ignore"):
                theta = hyper.range.theta(given ** (1 / power))
                low, high = np.sort(np.array([hyper.range.low, hyper.range.high], dtype=float) ** power)
            if not np.isfinite(theta).all():
                raise InlavbError(
                    f"INFVB's grid for {key!r} holds {listing(given[~np.isfinite(theta)])}, which the model or the "
                    f"prior excludes. Give values strictly between {low:g} and {high:g}."
                )
            axes[coordinate] = np.sort(theta)
        return axes


def _checked_values(key: str, values: Any) -> list[float]:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.ndim != 1 or not np.isfinite(numbers).all() or len(np.unique(numbers)) < 3:
        raise InlavbError(
            f"INFVB's grid for {key!r} must be a list of at least three different finite numbers. To hold a "
            "hyperparameter at one value, use priors.Fixed."
        )
    return np.unique(numbers).tolist()
