"""The choice of a basis term's rank by cross-validation."""

import re
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.bounding import bound_terms
from inlavb._build import build_model
from inlavb._errors import InlavbError
from inlavb._formula.parse import parse
from inlavb._formula.scope import caller_scope
from inlavb._inference.parallel.runner import Runner
from inlavb._machine import one_blas_thread
from inlavb._results.core import Call, checked_seed
from inlavb._results.fit import Fit
from inlavb.methods._base import run_method
from inlavb.methods._registry import find_method

_BASIS = re.compile(r"""\bmodel\s*=\s*(["'])basis\1""")


def choose_rank(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    ranks: Any = (10, 20, 50, 100),
    folds: Any = 5,
    trials: Any = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    priors: Any = None,
    defaults: str = "weak",
    seed: int | None = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Compare ranks for a `model="basis"` term by cross-validation, with Laplace's approximation.

    Parameters
    ----------
    formula : str
        It has one such term without `rank=`.
    data, family
        As in `inlavb.fit`.
    ranks : sequence of int
        The numbers of basis functions to try.
    folds : int, str or array_like
        A number of random folds, a column that the model uses, or a label for each row, such as a spatial block.
    trials, exposure, offset, weights, priors, defaults, seed, executor, progress : optional
        As in `inlavb.fit`. The folds run on the `executor`.

    Returns
    -------
    DataFrame
        A row for each rank, the best first. `log_density` sums the log predictive densities of the folds, each given
        the others. As in `inlavb.compare`, `difference` is the distance behind the best, and `difference_se` its
        standard error, here over the folds.

    References
    ----------
    Lee and Haran (2022).

    Examples
    --------
    >>> import inlavb
    >>> tracts = inlavb.datasets.load("boston")
    >>> formula = 'np.log(CMEDV) ~ f(utm_x, utm_y, model="basis")'
    >>> inlavb.choose_rank(formula, tracts, ranks=[3, 20], folds=2).index.tolist()
    [20, 3]
    """
    scope = caller_scope()
    ranks, cut = _checked_ranks(ranks), _insertion_point(formula, getattr(data, "columns", ()))
    if isinstance(folds, int | float | np.number | None) and not (isinstance(folds, int | np.integer) and folds >= 2):
        raise InlavbError(f"folds={folds!r} must be a whole number from 2 up, a column, or a label for each row.")
    by_row = {"trials": trials, "exposure": exposure, "offset": offset, "weights": weights}
    scores = {}
    for rank in reversed(ranks):  # One that is too high is then refused before any work is done.
        text = f"{formula[:cut]}, rank={rank}{formula[cut:]}"
        call = Call(text, family, by_row, priors, defaults, find_method("laplace"), checked_seed(seed or 0))
        with one_blas_thread(), Runner(None, progress, call.seed) as runner:
            assembly = bound_terms(build_model(text, data, family, by_row, priors, defaults, scope))[0]
            fit = Fit(call, assembly, run_method(call.method, assembly.model, runner))
        scores[rank] = fit.cross_validate(folds, executor=executor, progress=progress)["log_density"]
    by_fold = pd.DataFrame(scores).rename_axis(columns="rank")
    totals = by_fold.sum(skipna=False).sort_values(ascending=False)
    gaps = by_fold.rsub(by_fold[totals.index[0]], axis=0)[totals.index]
    errors = gaps.std(skipna=False) * len(gaps) ** 0.5
    return pd.DataFrame({"log_density": totals, "difference": gaps.sum(skipna=False), "difference_se": errors})


def _checked_ranks(ranks: Any) -> list[int]:
    given = list(ranks) if np.iterable(ranks) else []
    if not given or not all(isinstance(one, int | np.integer) and one is not True and one > 0 for one in given):
        raise InlavbError(f"ranks={ranks!r} must list whole numbers from 1 up, such as [20, 50, 100].")
    return sorted(set(map(int, given)))


def _insertion_point(formula: Any, columns: Any) -> int:
    """Where `rank=` goes in the text."""
    terms = [term for term in parse(formula, columns).terms if _BASIS.search(term.text)]
    free = [found.end() for term, found in zip(terms, _BASIS.finditer(formula)) if "rank" not in term.options]
    if len(free) != 1:
        raise InlavbError(
            f'The formula must have one term with model="basis" and no rank=, but it has {len(free)}. Leave rank= out '
            "of the term whose rank is to be chosen, and give it in any other."
        )
    return free[0]
