"""A covariance matrix as a block of hyperparameters, and its priors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from inlavb._distributions.marginal import Marginal, marginal_from_draws
from inlavb._errors import InlavbError, listing
from inlavb._types import Array
from inlavb.priors._base import Parameter, Prior
from inlavb.priors._hyper import Hyper, Range

_SINGULAR = 0.05  # The least eigenvalue of a correlation matrix: for two effects, a correlation of ±0.95.
_VANISHING = 2.0  # From a log sd's 2.5% point to its median. It is about 3 where the density is highest at 0.


@dataclass(frozen=True, repr=False)
class CovariancePrior(Prior):
    """A distribution of a covariance matrix Σ. Subclasses have a `scale`, held as a number or as tuples."""

    def _check(self, labels: tuple[str, ...]) -> None:
        raise NotImplementedError

    def _log_matrix_density(self, precision: Array, log_determinant: Array) -> Array:
        """The log density of Σ's upper triangle, from Σ⁻¹ and log|Σ|."""
        raise NotImplementedError

    def _for(self, parameter: Parameter, quantity: str) -> Prior:
        raise InlavbError("It is for a covariance matrix, whose key ends in '.cov'. Give a prior for one number.")

    def _read_scale(self, given: Any, most_axes: int, wanted: str) -> None:
        try:
            scale = np.array(given, dtype=float)
        except (TypeError, ValueError):
            scale = np.array(np.nan)
        valid = scale.ndim <= most_axes and scale.size > 0 and np.isfinite(scale).all()
        if valid and scale.ndim == 2:
            valid = len(scale) == len(scale.T) and np.allclose(scale, scale.T) and np.linalg.eigvalsh(scale)[0] > 0
        elif valid:
            valid = (scale > 0).all()
        if not valid:
            raise InlavbError(f"The prior {type(self).__name__} has scale={given!r}. Give {wanted}.")
        plain = scale.tolist()
        frozen = tuple(map(tuple, plain)) if scale.ndim == 2 else tuple(plain) if scale.ndim else plain
        object.__setattr__(self, "scale", frozen)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(_short, vars(self).values()))})"


def _short(value: Any) -> str:
    return f"[{', '.join(map(_short, value))}]" if isinstance(value, tuple) else f"{value:.4g}"


def _check_length(scale: Any, labels: tuple[str, ...]) -> None:
    if isinstance(scale, tuple) and len(scale) != len(labels):
        raise InlavbError(
            f"Its scale is for {len(scale)} effects, but there are {len(labels)}: {listing(labels, 30)}. "
            "Give one number, or a scale for these in this order."
        )


@dataclass(frozen=True, repr=False)
class HuangWand(CovariancePrior):
    r"""For the covariance matrix of q correlated effects, under a key such as "id.cov". Each sd is half-t.

    .. math::

        \Sigma \mid a \sim \text{InverseWishart}(\nu + q - 1, \; 2 \nu \operatorname{diag}(1 / a)), \qquad a_k \sim
        \text{InverseGamma}(1 / 2, \; 1 / \text{scale}_k^2)

    The default is HuangWand(2, 3 s), with s / sd(x) for the slope of x. Here s is the response's sd under an identity
    link, and 1 under a log or a logit.

    Parameters
    ----------
    nu : float
        The half-t's degrees of freedom. With 2, each correlation is uniform.
    scale : float or list of float
        The half-t's scale: one number, or one for each effect.

    References
    ----------
    Huang and Wand (2013).

    Examples
    --------
    >>> import inlavb
    >>> visits = inlavb.datasets.load("pbcseq").query("id <= 30").eval("t = day / 365")
    >>> priors = {"id.cov": inlavb.priors.HuangWand(2, [1, 0.2])}
    >>> inlavb.fit("albumin ~ t + (1 + t | id)", visits, priors=priors, method="mfvb").hyper.index.tolist()
    ['gaussian.sd', 'id.sd[Intercept]', 'id.sd[t]', 'id.cor[Intercept,t]']
    """

    nu: float
    scale: Any

    def __post_init__(self) -> None:
        self._require("nu", 0)
        self._read_scale(self.scale, 1, "a number above 0, or one for each effect")

    def _check(self, labels: tuple[str, ...]) -> None:
        _check_length(self.scale, labels)

    def _log_matrix_density(self, precision: Array, log_determinant: Array) -> Array:
        # Σ is inverse Wishart given one inverse gamma variable for each effect, and those integrate out.
        order, scale = precision.shape[-1], np.asarray(self.scale)
        df = self.nu + order - 1
        each = df * math.log(self.nu) / 2 + math.lgamma((df + 1) / 2) - np.log(scale * math.sqrt(math.pi))
        each = each - (df + 1) / 2 * np.log(self.nu * np.diagonal(precision, axis1=1, axis2=2) + scale**-2.0)
        return each.sum(axis=1) - (df + order + 1) / 2 * log_determinant - special.multigammaln(df / 2, order)


@dataclass(frozen=True, repr=False)
class InverseWishart(CovariancePrior):
    r"""For the covariance matrix of q correlated effects. It is R-INLA's Wishart(r=df, R=scale) on the precision.

    .. math::

        p(\Sigma) \propto |\Sigma|^{-(\text{df} + q + 1) / 2} \exp(-\operatorname{tr}(\text{scale} \, \Sigma^{-1}) / 2)

    Parameters
    ----------
    df : float
        The degrees of freedom. The mean is scale / (df − q − 1), where that is positive.
    scale : float or array_like
        A matrix, its diagonal, or a multiple of the identity.

    References
    ----------
    Gelman et al. (2013), appendix A.

    Examples
    --------
    >>> import inlavb
    >>> visits = inlavb.datasets.load("pbcseq").query("id <= 30").eval("t = day / 365")
    >>> priors = {"id.cov": inlavb.priors.InverseWishart(4, [0.1, 0.01])}
    >>> fit = inlavb.fit("albumin ~ t + (1 + t | id)", visits, priors=priors, method="mfvb")
    >>> fit.hyper.loc["id.sd[Intercept]", "mean"].round(1).item()
    0.5
    """

    df: float
    scale: Any

    def __post_init__(self) -> None:
        self._require("df", 0)
        self._read_scale(self.scale, 2, "a positive definite matrix, a positive diagonal, or a number above 0")

    def _check(self, labels: tuple[str, ...]) -> None:
        _check_length(self.scale, labels)
        if self.df <= len(labels) - 1:
            raise InlavbError(f"For {len(labels)} effects, give a df above {len(labels) - 1}.")

    def _matrix(self, order: int) -> Array:
        scale = np.asarray(self.scale)
        return scale if scale.ndim == 2 else scale * np.eye(order)

    def _log_matrix_density(self, precision: Array, log_determinant: Array) -> Array:
        order = precision.shape[-1]
        scale = self._matrix(order)
        constant = self.df / 2 * np.linalg.slogdet(scale / 2)[1] - special.multigammaln(self.df / 2, order)
        return constant - ((self.df + order + 1) * log_determinant + np.sum(precision * scale, axis=(1, 2))) / 2


@dataclass(frozen=True)
class CovarianceParameter(Parameter):
    """The covariance of the effects named by `labels`. The search starts at independent ones with these `sds`."""

    labels: tuple[str, ...] = field(default=(), kw_only=True)
    sds: tuple[float, ...] = field(default=(), kw_only=True)


def precision_of(root: Array) -> Array:
    """Σ⁻¹ from a batch of Σ's Cholesky factors. A factor that has underflowed gives values that are not finite."""
    inverse = np.zeros(root.shape)
    for row in range(root.shape[1]):
        inverse[:, row, :row] = -(root[:, row, None, :row] @ inverse[:, :row, :row])[:, 0]
        inverse[:, row, row] = 1
        inverse[:, row, : row + 1] /= root[:, row, row, None]
    return inverse.transpose(0, 2, 1) @ inverse


def log_determinant_of(root: Array) -> Array:
    """log|Σ| from a batch of Σ's Cholesky factors."""
    return 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)


def largest_sd(root: Array) -> Array:
    """From a batch of Σ's Cholesky factors. It stands for the sd of a term whose groups have one each."""
    return np.linalg.norm(root, axis=2).max(axis=1)


def _log_cosh(value: Array) -> Array:
    size = np.abs(value)
    return size + np.log1p(np.exp(-2 * size)) - math.log(2)


class Covariance(Hyper):
    """θ holds the log sds, then the inverse tanh of each partial correlation given all earlier effects.

    Its `value` is Σ's lower Cholesky factor, which keeps its digits where Σ is close to singular.
    """

    prior: CovariancePrior
    range = Range(0, math.inf)  # Of its sds.

    def __init__(self, name: str, parameter: CovarianceParameter, prior: Prior | None = None) -> None:
        prior = parameter.prior if prior is None else prior
        self.name, self.key, self.parameter, self.labels = name, name, parameter, parameter.labels
        try:
            if not isinstance(prior, CovariancePrior):
                raise InlavbError("It is a covariance matrix: give HuangWand(nu, scale) or InverseWishart(df, scale).")
            prior._check(self.labels)
        except InlavbError as error:
            raise InlavbError(f"The prior {prior!r} does not suit {name!r}. {error}") from None
        self.prior, self.order = prior, len(self.labels)
        self._columns, self._rows = np.triu_indices(self.order, 1)
        self.size = self.order + len(self._rows)
        self.initial = np.r_[np.log(parameter.sds), np.zeros(len(self._rows))]

    def with_prior(self, prior: Prior) -> "Covariance":
        assert isinstance(self.parameter, CovarianceParameter)
        return Covariance(self.name, self.parameter, prior)

    def value(self, theta: Array) -> Array:
        order, rows, columns = self.order, self._rows, self._columns
        partials, left = np.tile(np.eye(order), (len(theta), 1, 1)), np.ones((len(theta), order, order))
        partials[:, rows, columns] = np.tanh(theta[:, order:])
        # Each partial correlation takes its share of what the earlier ones left of the effect's sd.
        left[:, :, 0], left[:, rows, columns + 1] = np.exp(theta[:, :order]), 1 / np.cosh(theta[:, order:])
        return partials * np.cumprod(left, axis=2)

    def matrix(self, theta: Array) -> Array:
        """Σ at each row of `theta`."""
        root = self.value(theta)
        return root @ root.transpose(0, 2, 1)

    def theta(self, matrices: Array) -> Array:
        """The inverse of `matrix`, for an array of shape (batch, order, order)."""
        root = np.linalg.cholesky(matrices)
        left = np.sqrt(np.cumsum(root[:, :, ::-1] ** 2, axis=2)[:, :, ::-1])
        slopes = root[:, self._rows, self._columns] / left[:, self._rows, self._columns + 1]
        return np.c_[np.log(left[:, :, 0]), np.arcsinh(slopes)]

    def log_prior(self, theta: Array) -> Array:
        order, root = self.order, self.value(theta)
        jacobian = order * math.log(2) + (order + 1) * theta[:, :order].sum(axis=1)
        jacobian -= _log_cosh(theta[:, order:]) @ (order - self._columns)
        return self.prior._log_matrix_density(precision_of(root), log_determinant_of(root)) + jacobian

    @property
    def _names(self) -> list[str]:
        term, labels = self.name.removesuffix(".cov"), self.labels
        pairs = [f"{term}.cor[{labels[one]},{labels[other]}]" for one, other in zip(self._columns, self._rows)]
        return [f"{term}.sd[{label}]" for label in labels] + pairs

    def marginals(self, coordinates: list[Marginal], draws: Callable[[], Array]) -> dict[str, Marginal]:
        # The sds, and the correlations with the first effect, each follow from one coordinate.
        order, direct = self.order, 2 * self.order - 1
        found = [one.transform(np.exp if place < order else np.tanh) for place, one in enumerate(coordinates[:direct])]
        for values in list(self.quantities(draws()).values())[direct:] if self.size > direct else ():
            found.append(marginal_from_draws(np.arctanh(np.clip(values, -1 + 1e-15, 1 - 1e-15))).transform(np.tanh))
        return dict(zip(self._names, found))

    def quantities(self, theta: Array) -> dict[str, Array]:
        scaled = np.c_[np.zeros((len(theta), self.order)), theta[:, self.order :]]
        parts = np.array_split(scaled, 1 + len(theta) // 2000)
        correlations = np.concatenate([self.matrix(part)[:, self._rows, self._columns] for part in parts])
        return dict(zip(self._names, np.c_[np.exp(theta[:, : self.order]), correlations].T))

    def findings(self, coordinates: list[Marginal]) -> list[str]:
        """Whether the posterior leans on a singular matrix: an sd that may be 0, or effects that move as one."""
        low, median = np.array([one.quantile([0.025, 0.5]) for one in coordinates]).T
        order, causes = self.order, []
        if vanishing := [label for label, gap in zip(self.labels, median - low) if gap > _VANISHING]:
            causes.append(f"the sd of {listing(vanishing)} may be 0")
        values, vectors = np.linalg.eigh(self.matrix(np.r_[np.zeros(order), median[order:]][None])[0])
        if values[0] < _SINGULAR:
            sizes = np.abs(vectors[:, 0])
            involved = [label for label, size in zip(self.labels, sizes) if size > 0.4 * np.sort(sizes)[-2]]
            causes.append(f"the effects {listing(involved)} nearly determine each other")
        if not causes or order == 1:
            return []
        return [
            f"The covariance {self.name!r} is close to singular: {', and '.join(causes)}. Their correlations then "
            "lean on the prior. Consider dropping one of these effects."
        ]


def log_matrix_density(prior: CovariancePrior, precision: Array, log_determinant: Array) -> Array:
    """The log density of Σ's upper triangle, from Σ⁻¹ and log|Σ|."""
    return prior._log_matrix_density(precision, log_determinant)


def scale_matrix(prior: InverseWishart, order: int) -> Array:
    return prior._matrix(order)
