"""Model criteria and cross-validation."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, listing, name_rows, suggestion, warn
from inlavb._formula.frame import Frame
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._machine import one_blas_thread
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._results.assessment.cavities import by_cavities
from inlavb._results.assessment.cross_validation import Folds
from inlavb._results.assessment.reweighting import by_reweighting
from inlavb._results.assessment.row_likelihoods import Likelihood, Pointwise
from inlavb._results.core import Call
from inlavb._results.tables import Tables
from inlavb._types import Array

_TOTALS = ("log_marginal_likelihood", "dic", "dic_parameters", "waic", "waic_parameters", "log_score")
_NAMES = (*_TOTALS, "cpo", "pit")


class UnknownCriterion(InlavbError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class Criteria(Mapping[str, Any]):
    """How well a model fits and predicts. Each is computed when first asked for, as `criteria.waic` or by key.

    >>> import inlavb
    >>> criteria = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).criteria
    >>> round(criteria["dic_parameters"]), len(criteria.cpo)
    (3, 49)
    """

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, call: Call, assembly: Assembly, posterior: Posterior) -> None:
        self._call, self._assembly, self._posterior = call, assembly, posterior

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y) with all its constants, or NaN if the method gives none. A flat prior counts as a density of 1."""
        return float(self._posterior.log_evidence)

    @property
    def dic(self) -> float:
        """The posterior mean of the deviance plus `dic_parameters`. Lower is better."""
        return float(-2 * self._joined("mean").sum() + self.dic_parameters)

    @property
    def dic_parameters(self) -> float:
        """The mean deviance less the deviance at the posterior mean."""
        return float(2 * np.sum(self._joined("at_mean") - self._joined("mean")))

    @property
    def waic(self) -> float:
        """−2 Σ log E p(yᵢ) + 2 `waic_parameters`. Lower is better."""
        return float(self._waic_by_row().sum())

    @property
    def waic_parameters(self) -> float:
        """Σ Var log p(yᵢ)."""
        return float(self._joined("variance").sum())

    @property
    def log_score(self) -> float:
        """Σ log CPO, the log score of leave-one-out cross-validation. Higher is better."""
        self._warn_of_doubts()
        return float(self._joined("log_cpo").sum())

    @property
    def cpo(self) -> pd.Series:
        """p(yᵢ | the other rows), indexed as `fit.fitted` is, with NaN where there is no response."""
        self._warn_of_doubts()
        return self._by_row([np.exp(one.log_cpo) for one in self._rows], "cpo")

    @property
    def pit(self) -> pd.Series:
        """P(Yᵢ ≤ yᵢ | the other rows), indexed as `cpo` is, with NaN for a censored time."""
        self._warn_of_doubts()
        return self._by_row([np.clip(one.pit, 0, 1) for one in self._rows_with_pit], "pit")

    def __getitem__(self, name: str) -> Any:
        if name not in _NAMES:
            raise UnknownCriterion(f"There is no criterion {name!r}. {suggestion(name, _NAMES)}")
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(_NAMES if self._has_rows else _NAMES[:1])

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in list(iter(self))

    def __repr__(self) -> str:
        lines = [f"Log marginal likelihood {self.log_marginal_likelihood:10.2f}"]
        if self._has_rows:
            lines += [
                f"DIC                     {self.dic:10.2f}  with {self.dic_parameters:.1f} effective parameters",
                f"WAIC                    {self.waic:10.2f}  with {self.waic_parameters:.1f} effective parameters",
                f"Sum of log CPO          {self._joined('log_cpo').sum():10.2f}",
                *self._doubts(),
            ]
        else:
            lines.append("DIC, WAIC, CPO and PIT do not apply to a lag model, or to a hazard that follows a marker.")
        if np.isnan(self.log_marginal_likelihood):
            lines.append("This method gives no marginal likelihood; method='auto' does.")
        elif self._flat:
            lines.append(
                f"With flat priors ({listing(self._flat)}) the marginal likelihood holds an arbitrary constant. "
                "Compare it only between models with the same flat priors."
            )
        if self._bounded:
            lines.append("This method's marginal likelihood may be a lower bound.")
        return "\n".join(lines)

    @property
    def _has_rows(self) -> bool:
        return all(
            isinstance(one.block, RowBlock) and not one.follows_time for one in self._assembly.predictors.values()
        )

    @property
    def _bounded(self) -> bool:
        return self._call.method.name in ("mfvb", "infvb", "sivi") and np.isfinite(self.log_marginal_likelihood)

    @cached_property
    def _flat(self) -> list[str]:
        """What has an improper prior."""
        model, found = self._assembly.model, []
        for part in model.components:
            if getattr(part.structure, "proper_by_block", False):
                continue
            if part.labels:
                found += [name for name, precision in zip(part.labels, part.structure.data) if not precision]
            elif part.structure.size - part.structure.constraints.shape[0] > part.structure.rank:
                found.append(f"part of {part.name}")
        return found + [hyper.name for hyper in model.hypers.free if repr(hyper.prior) == "Flat()"]

    def _compute(self, with_pit: bool) -> list[Pointwise]:
        posterior, likelihoods = self._posterior, [Likelihood(one) for one in self._assembly.predictors.values()]
        with one_blas_thread():
            # A subclass's conditionals, such as mean field's, are not made of sites at each θ.
            if type(posterior) is MixedPosterior:
                return [by_cavities(posterior, one, with_pit) for one in likelihoods]
            seed = self._call.seed
            return [by_reweighting(posterior, one, with_pit, np.random.default_rng(seed)) for one in likelihoods]

    @cached_property
    def _rows(self) -> list[Pointwise]:
        return self._compute(False)

    @cached_property
    def _rows_with_pit(self) -> list[Pointwise]:
        return self._compute(True)

    def _joined(self, name: str) -> Array:
        return np.concatenate([getattr(one, name) for one in self._rows])

    def _waic_by_row(self) -> Array:
        return 2 * (self._joined("variance") - self._joined("log_mean"))

    def _doubts(self) -> list[str]:
        return [
            f"CPO and PIT are unreliable in {name_rows(predictor.observations.observed.labels[rows.doubtful])}"
            f"{name and f' of {name!r}'}: {rows.reason}. Use fit.cross_validate(), which refits."
            for (name, predictor), rows in zip(self._assembly.predictors.items(), self._rows)
            if rows.doubtful.any()
        ]

    def _warn_of_doubts(self) -> None:
        for doubt in self._doubts():
            warn(doubt)

    def _by_row(self, found: list[Array], name: str) -> pd.Series:
        series = {}
        for (key, predictor), values in zip(self._assembly.predictors.items(), found):
            observations = predictor.observations
            full = np.full(len(observations.index), np.nan)
            full[observations.kept[observations.seen]] = values
            series[key] = pd.Series(full, observations.index, name=name)
        return series[""] if "" in series else pd.concat(series, names=["response"])


class Assessment(Tables):
    @cached_property
    def criteria(self) -> Criteria:
        """The log marginal likelihood, DIC, WAIC, CPO and PIT: `fit.criteria.waic`, or `print(fit.criteria)`."""
        return Criteria(self._call, self._assembly, self._posterior)

    def cross_validate(self, groups: Any, *, executor: Any = None, progress: bool | None = None) -> pd.DataFrame:
        """Leave each group out in turn and refit. A row a group: its `rows`, and their joint `log_density`.

        groups: a column that the model uses, one label for each row of the data, or a number of random folds.
            Rows whose label is missing are never left out. With several formulas, a list has one of these for each.
        executor, progress: as in `inlavb.fit`.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> fit.cross_validate(7)["rows"].tolist()
        [7, 7, 7, 7, 7, 7, 7]
        """
        if executor is not None and not hasattr(executor, "submit"):
            raise InlavbError(
                f"executor= is a {type(executor).__name__}. Give a concurrent.futures executor or a Dask client."
            )
        predictors, model = list(self._assembly.predictors.values()), self._assembly.model
        likelihoods = [Likelihood(one) for one in predictors]
        for_each = len(predictors) > 1 and isinstance(groups, list) and len(groups) == len(predictors)
        columns = [self._groups(one, groups[place] if for_each else groups) for place, one in enumerate(predictors)]
        codes, labels = pd.concat(columns).factorize(sort=True)
        sizes = np.bincount(codes[codes >= 0])
        if not len(sizes) or sizes.max() == len(codes):
            raise InlavbError("groups= must leave some rows out and keep others. Give at least two groups.")
        with one_blas_thread(), Runner(executor, progress, self._call.seed) as runner:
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

    def _groups(self, predictor: Predictor, groups: Any) -> pd.Series:
        """The group of each observed row."""
        observations = predictor.observations
        count = len(observations.seen)
        if isinstance(groups, int | np.integer) and not isinstance(groups, bool):
            if not 2 <= groups <= count:
                raise InlavbError(f"groups={groups} must be a number of folds from 2 to {count:,}.")
            return pd.Series(self._generator(None).permutation(count) % groups, name="fold")
        if isinstance(groups, str):
            if groups not in observations.observed.columns:
                raise InlavbError(
                    f"The fit kept no column {groups!r}, only those that the model uses. Pass the column itself, as "
                    f"in groups=data[{groups!r}]."
                )
            return observations.observed.columns[groups]
        given = Frame({}, observations.index, {}, ()).with_columns({"groups=": groups}).columns["groups="]
        return given.iloc[observations.kept[observations.seen]].rename(getattr(groups, "name", None) or "group")
