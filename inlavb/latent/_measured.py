"""The true values t of a covariate that was measured as x, with known standard errors (Muff and others 2015).

    x = t − se · e,   e ~ Normal(0, 1),   t ~ Normal(mean, sd²),   and the mean has a flat prior.

The nodes are each row's e, the mean, and one node that a constraint holds at 1. With that last one, both t and the
joint density of x and t are free of constants: t = x · one + se · e, and the exponent is minus half of

    Σ e² + Σ (x · one + se · e − mean)² / sd².

So a new row's e follows from the same prior, given the mean and the one, and an se of 0 needs no special case.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._types import Array, Values
from inlavb.latent._base import Effect, Projection, Setting, Table
from inlavb.latent._structure import Structure, upper_entries
from inlavb.priors._hyper import Hyper

_MEAN, _ONE, _FIRST_ERROR = 0, 1, 2  # The nodes. The mean is measured from the average of x.
_LEAST_RELIABILITY = 0.1  # The true share of the variance of x, below which a slope rests on the priors.
_REACH = 20  # In θ, on each side of the first guess, for the integral over the sd.
_GRID = 201


class _Errors(Structure):
    """For rows with these centred values and standard errors, whose nodes begin at `first`."""

    def __init__(self, centred: Array, errors: Array, first: int) -> None:
        count = len(errors)
        size = first + count
        nodes = np.column_stack([np.full(count, _MEAN), np.full(count, _ONE), first + np.arange(count)])
        weights = np.column_stack([-np.ones(count), centred, errors])
        gaps = sparse.csr_array((weights.ravel(), nodes.ravel(), 3 * np.arange(count + 1)), (count, size))
        own = sparse.diags_array((np.arange(size) >= first).astype(float))
        super().__init__(*upper_entries([own, gaps.T @ gaps]))
        self.constraints = sparse.csr_array(([1.0], ([0], [_ONE])), (1, size))
        self.start[_ONE] = 1
        self.rank = count + 1  # Given the measurements, the mean has a proper distribution too.
        self.log_evidence = 0.0  # Of the measurements.

    def weights(self, values: Values) -> Array:
        return np.column_stack([np.ones(len(values["sd"])), values["sd"] ** -2.0])

    def log_determinant(self, values: Values) -> Array:
        """Twice the log of the density's constant, which takes in that of x as well as that of e."""
        return np.log(2 * np.pi) - (self.rank - 1) * np.log(2 * np.pi * values["sd"] ** 2) - 2 * self.log_evidence


class Measured(Effect):
    """Its main table holds the true covariate, and ".mean" the mean of its distribution."""

    structure: _Errors
    labelled_by_rows = False
    ordered_by_labels = True

    def __init__(self, setting: Setting, measured: Array, errors: Array, labels: pd.Index) -> None:
        super().__init__(setting, "true covariate, normal with an estimated mean")
        self._centre = float(measured.mean())
        self._centred = measured - self._centre
        self._errors = errors
        variance = float(measured.var(ddof=1))
        reliability = 1 - float(np.mean(errors**2)) / variance
        initial = np.sqrt(variance * max(reliability, _LEAST_RELIABILITY))
        self.parameters = [replace(replace(setting.defaults, scale=variance**0.5).weak_sd(), initial=float(initial))]
        self.structure = _Errors(self._centred, errors, _FIRST_ERROR)
        mean = Projection(np.array([[_MEAN, _ONE]]), np.array([[1.0, self._centre]]))
        self.tables = {
            "": Table(labels, projection=self.true_values(measured, errors, np.arange(len(errors)))),
            ".mean": Table(pd.Index(["mean"]), projection=mean),
        }

    def true_values(self, measured: Array, errors: Array, places: Array) -> Projection:
        """`places` are the rows' positions among the fitted ones, or −1 for a new row."""
        new = (places < 0) & (errors > 0)
        size = self.structure.size
        nodes = np.where(new, size + np.cumsum(new) - 1, np.where(places < 0, _ONE, _FIRST_ERROR + places))
        extended = _Errors(measured[new] - self._centre, errors[new], size) if new.any() else None
        return Projection(np.column_stack([np.full(len(nodes), _ONE), nodes]), np.c_[measured, errors], extended)

    def condition_on_measurements(self, hyper: Hyper) -> None:
        """Divide by p(x), under the sd's prior, so that the marginal likelihood is of the response alone."""
        if not hyper.size:
            self.structure.log_evidence = self._log_likelihood(hyper.held)
            return

        def log_joint(theta: Array) -> Array:
            likelihoods = [self._log_likelihood(sd) for sd in hyper.value(theta[:, None])]
            return np.nan_to_num(hyper.log_prior(theta[:, None]) + likelihoods, nan=-np.inf)

        # Each pass narrows the grid to where the density is within e⁻²⁰ of its highest.
        grid = hyper.initial[0] + np.linspace(-_REACH, _REACH, _GRID)
        with np.errstate(all="ignore"):
            for _ in range(2):
                logs = log_joint(grid)
                high = np.flatnonzero(logs > logs.max() - 20)
                grid = np.linspace(grid[max(high[0] - 1, 0)], grid[min(high[-1] + 1, _GRID - 1)], _GRID)
            self.structure.log_evidence = float(np.logaddexp.reduce(log_joint(grid)) + np.log(grid[1] - grid[0]))

    def _log_likelihood(self, sd: float) -> float:
        """log p(x | sd), with the mean integrated out."""
        precisions = 1 / (sd**2 + self._errors**2)
        gaps = self._centred - np.average(self._centred, weights=precisions)
        log_constant = np.log(precisions / (2 * np.pi)).sum() - np.log(precisions.sum() / (2 * np.pi))
        return float(log_constant - precisions @ gaps**2) / 2

    def findings(self, median: Callable[[str], float]) -> list[str]:
        variance = median("sd") ** 2
        if np.mean(variance / (variance + self._errors**2)) >= _LEAST_RELIABILITY:
            return []
        return [
            f"The standard errors of {self.name!r} account for nearly all of its variation, so the priors set its "
            "coefficient. Check that se= holds standard errors, in the covariate's units."
        ]
