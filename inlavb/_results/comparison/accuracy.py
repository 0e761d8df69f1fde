"""How closely the marginals of two fits agree."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from inlavb._distributions.marginal import Marginal, grid_of
from inlavb._errors import InlavbError, suggestion
from inlavb._results.fit import Fit, state_of


def accuracy(fit: Fit, other: Fit, terms: Sequence[str] | str = ()) -> pd.Series:
    r"""How closely two fits agree on each coefficient and hyperparameter that they share.

    .. math:: 100 \left(1 - \tfrac12 \int |p(x) - q(x)| \, dx \right)

    It is 100 where two marginals are the same, and 0 where they do not overlap. Against a sampled fit, Monte Carlo
    error alone costs one or two points.

    Parameters
    ----------
    fit, other : Fit
        Usually the same model by two methods.
    terms : str or list of str
        Latent terms whose shared nodes are scored too, under names such as "time[17]".

    Returns
    -------
    Series


    References
    ----------
    Faes, Ormerod and Wand (2011).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> scores = inlavb.accuracy(inlavb.fit("CRIME ~ INC", areas), inlavb.fit("CRIME ~ INC", areas, method="mfvb"))
    >>> (scores > 95).to_dict()
    {'Intercept': True, 'INC': True, 'gaussian.sd': True}
    """
    for one in (fit, other):
        if not isinstance(one, Fit):
            raise InlavbError(f"accuracy() was given a {type(one).__name__}. Give it two results of inlavb.fit.")
    theirs = {*other.fixed.index, *other.hyper.index}
    names = [name for name in (*fit.fixed.index, *fit.hyper.index) if name in theirs]
    scores = {name: overlap(fit.marginal(name), other.marginal(name)) for name in names}
    shared = [term for term in fit.random if term in other.random]
    for term in terms if isinstance(terms, list | tuple) else [terms]:
        if term not in shared:
            raise InlavbError(
                f"terms= names {term!r}, which is no latent term of both fits. {suggestion(term, shared)}"
            )
        (labels, first), (other_labels, second) = _nodes(fit, str(term)), _nodes(other, str(term))
        places = {label: place for place, label in enumerate(other_labels)}
        for place, label in enumerate(labels):
            if label in places:
                scores[f"{term}[{label}]"] = overlap(first(place), second(places[label]))
    if not scores:
        raise InlavbError("The two fits share no coefficient or hyperparameter. Compare fits of the same formula.")
    return pd.Series(scores, name="accuracy")


def _nodes(fit: Fit, term: str) -> tuple[pd.Index, Callable[[int], Marginal]]:
    """A term's labels, and the marginal at each of their places."""
    tables = state_of(fit).terms
    entries = tables.entries(term)
    parts, count = tables.marginals(entries), len(entries.nodes)

    def marginal(place: int) -> Marginal:
        target = int(entries.order[place])
        return parts[0].marginal(target) if target < count else parts[-1].marginal(target - count)

    return entries.labels, marginal


def overlap(one: Marginal, other: Marginal) -> float:
    """From the masses between the points of both, which stay finite at a spike where densities do not."""
    points = np.union1d(grid_of(one).points, grid_of(other).points)
    points = np.union1d(points, np.nextafter([grid_of(one).points[0], grid_of(other).points[0]], -np.inf))
    return float(100 * np.minimum(np.diff(one.cdf(points)), np.diff(other.cdf(points))).sum())
