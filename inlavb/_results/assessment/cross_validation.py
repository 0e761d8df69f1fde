"""Leave-group-out cross-validation: a group's predictive density is the evidence with it over that without it."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from inlavb._assembly.patterns.observations import Pattern
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, listing, warn
from inlavb._formula.frame import Frame
from inlavb._hazards.cox.twin import with_densities
from inlavb._inference.automatic import Route, choose_route
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.conditional.laplace import Laplace, first_order_mean
from inlavb._inference.conditional.refinement import compare, error_bound, refinement
from inlavb._inference.conditional.shifted import Shifted
from inlavb._inference.conditional.sites import Sites
from inlavb._inference.hyper.choose_rule import integrate
from inlavb._inference.hyper.search import Peak, find_peak
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT
from inlavb._machine import one_blas_thread
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._model.model import Model
from inlavb._results.assessment.cavities import outermost, strained
from inlavb._results.core import checked_executor
from inlavb._results.state import FitState
from inlavb._types import Array

_FAR = 1.2  # In θ's sds. A fold whose mode moves further would strain the points, so they are not tried.


def cross_validate(state: FitState, groups: Any, *, executor: Any, progress: bool | None) -> pd.DataFrame:
    r"""Leave each group of rows out in turn, refit, and score the prediction of that group.

    .. math:: \log p(y_g \mid y_{-g}) = \log p(y) - \log p(y_{-g})

    Parameters
    ----------
    groups : str, array_like or int
        A column that the model uses, one label for each row of the data, or a number of random folds. Rows whose label
        is missing are never left out. With several formulas, a list has one of these for each.
    executor, progress : optional
        As in `inlavb.fit`.

    Returns
    -------
    DataFrame
        For each group, its number of `rows` and their joint `log_density`. A higher sum is better.

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> scores = inlavb.fit("CRIME ~ INC", areas).cross_validate(areas.EW)  # West from east, and east from west.
    >>> scores.round(-1).to_dict("list")
    {'rows': [20, 30], 'log_density': [-90.0, -110.0]}
    """
    executor = checked_executor(executor)
    assembly = with_densities(state.assembly)
    predictors = list(assembly.predictors.values())
    model = assembly.model
    likelihoods = [one.row_likelihood() for one in predictors]
    for_each = len(predictors) > 1 and isinstance(groups, list) and len(groups) == len(predictors)
    columns = [_groups(state, one, groups[place] if for_each else groups) for place, one in enumerate(predictors)]
    codes, labels = pd.concat(columns).factorize(sort=True)
    sizes = np.bincount(codes[codes >= 0])
    if not len(sizes) or sizes.max() == len(codes):
        raise InlavbError("groups= must leave some rows out and keep others. Give at least two groups.")
    with one_blas_thread(), Runner(executor, progress, state.call.seed) as runner:
        folds = Folds(model, likelihoods, np.split(codes, np.cumsum([len(one) for one in columns])[:-1]), runner)
        tasks = [(group,) for group in range(len(labels))]
        found = runner.map(folds, tasks, 24 * len(model.pattern) * len(folds.weights), unit="folds")
    densities, problems = zip(*found)
    for finding in folds.findings:
        warn(finding)
    if any(problems):
        names = listing(labels[np.array([bool(problem) for problem in problems])])
        warn(f"Cross-validation is unreliable without the groups {names}. {next(filter(None, problems))}")
    return pd.DataFrame({"rows": sizes, "log_density": densities}, labels.rename(columns[0].name))


def _groups(state: FitState, predictor: Predictor, groups: Any) -> pd.Series:
    """The group of each observed row."""
    observations = predictor.observations
    count = len(observations.seen)
    if isinstance(groups, int | np.integer) and not isinstance(groups, bool):
        if not 2 <= groups <= count:
            raise InlavbError(f"groups={groups} must be a number of folds from 2 to {count:,}.")
        return pd.Series(state.generator().permutation(count) % groups, name="fold")
    if isinstance(observations, Pattern) and isinstance(groups, str) and groups in observations.source.columns:
        groups = observations.source[groups]  # Any column of the covariates.
    if isinstance(groups, str):
        if groups not in observations.observed.columns:
            raise InlavbError(
                f"The fit kept no column {groups!r}, only those that the model uses. Pass the column itself, as "
                f"in groups=data[{groups!r}]."
            )
        return observations.observed.columns[groups]
    given = Frame({}, observations.index, {}, ()).with_columns({"groups=": groups}).columns["groups="]
    return given.iloc[observations.kept[observations.seen]].rename(getattr(groups, "name", None) or "group")


class Folds:
    """One approximation serves the whole data and every fold, so that its errors cancel in their ratio.

    Where refining Laplace's would change the evidence about linearly in θ, it is refined at only one θ a fold.
    """

    def __init__(self, model: Model, likelihoods: list[Likelihood], codes: list[Array], runner: Runner) -> None:
        self.approximation: Laplace | Sites = Laplace(model, first_order_mean)
        self.peak = find_peak(self.approximation, runner)
        self.better: Sites | None = None
        point = self.peak.point
        used: Approximation = self.approximation
        peak = self.peak
        if not model.quadratic and not (
            model.row_count > DEFAULT.many_rows and error_bound(model, point) < DEFAULT.tolerated_error
        ):
            sites = replace(refinement(model, point), within_groups=False)
            refined = runner.evaluate(sites, point.theta[None], [point])[0]
            errors = compare(model, point, peak.curvature, refined)
            if choose_route(errors, np.linalg.eigvalsh(peak.curvature), sites.work) is Route.REFINED:
                used = self.approximation = sites
                peak = self.peak = find_peak(sites, runner, peak)
            else:
                self.better = sites
                used = shifted = Shifted(Laplace(model, first_order_mean), point, refined)
                peak = Peak(shifted.shift(point), peak.curvature)
        whole = integrate(used, runner, peak)
        self.findings = whole.findings
        self.theta, self.weights, self.log_evidence = whole.theta, whole.weights, whole.log_evidence
        self.log_densities = np.array([point.log_density for point in whole.points])
        self.starts, self.seed = [_start(point) for point in whole.points], runner.seed
        self.groups = {model.blocks.index(one.block): (one, own) for one, own in zip(likelihoods, codes)}

    def __call__(self, group: int) -> tuple[float, str]:
        """The group's log predictive density, and any reason to distrust it."""
        model, log_jacobian = self._without(group)
        plain = replace(self.approximation, model=model)
        with one_blas_thread(), Runner(seed=self.seed) as runner:
            (centre,) = runner.evaluate(plain, self.peak.point.theta[None], [self.peak.point])
            if centre.problem or centre.gradient @ np.linalg.solve(self.peak.curvature, centre.gradient) < _FAR**2:
                approximation, _, problem = self._corrected(plain, centre, runner)
                points = runner.evaluate(approximation, self.theta, self.starts)
                logs = np.log(self.weights) + [point.log_density for point in points] - self.log_densities
                if self.weights @ ~np.isfinite(logs) < 1e-3:
                    weights = np.exp(logs - logsumexp(logs))
                    on_edge = weights @ outermost(self.weights, self.theta)
                    if not strained(self.weights, on_edge, weights @ weights, 0.015):
                        return float(log_jacobian - logsumexp(logs)), problem
            # Without this group θ lies elsewhere, so it is integrated afresh.
            try:
                start = self.peak if centre.problem else Peak(centre, self.peak.curvature)
                peak = find_peak(plain, runner, start)
                approximation, point, problem = self._corrected(plain, peak.point, runner)
                fold = integrate(approximation, runner, Peak(point, peak.curvature))
            except InlavbError as error:
                return np.nan, str(error)
        return self.log_evidence - fold.log_evidence + log_jacobian, problem or " ".join(fold.findings)

    def _corrected(
        self, plain: Laplace | Sites, point: Conditional, runner: Runner
    ) -> tuple[Approximation, Conditional, str]:
        """A fold's approximation and one of its points, with any refinement there, and any reason why that failed."""
        if self.better is None or not isinstance(plain, Laplace) or point.problem:
            return plain, point, point.problem
        refined = runner.evaluate(replace(self.better, model=plain.model), point.theta[None], [point])[0]
        if refined.problem:
            return plain, point, refined.problem
        shifted = Shifted(plain, point, refined)
        return shifted, shifted.shift(point), ""

    def _without(self, group: int) -> tuple[Model, float]:
        """The model with the group's weights at zero, and the constant of theirs that its blocks still hold."""
        model, log_jacobian = copy(self.approximation.model), 0.0
        model.blocks = list(model.blocks)
        for place, (likelihood, codes) in self.groups.items():
            block = model.blocks[place] = copy(likelihood.block)
            block.weights, block.held_constant = likelihood.weights_without(codes == group), None
            log_jacobian += float(np.sum(likelihood.weights * likelihood.log_jacobian, where=codes == group))
        model.row_blocks = [block for block in model.blocks if isinstance(block, RowBlock) and not block.quadratic]
        return model, log_jacobian


def _start(point: Conditional) -> Conditional:
    """A point without its large arrays, which a start does not use and an executor need not be sent."""
    return replace(point, precision=np.zeros(0), covariance=np.zeros(0), thirds=np.zeros(0))
