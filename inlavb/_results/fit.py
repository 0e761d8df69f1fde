"""The result of `inlavb.fit`: all that it can do, each method handing its work to a plain function of its state."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._distributions.marginal import Marginal
from inlavb._formula.scope import caller_scope
from inlavb._inference.posteriors.base import Posterior
from inlavb._results import covariance, plotting, ratios, saved_form, tables, to_arviz, update
from inlavb._results.assessment import (
    check,
    cross_validation,
    expectations,
    moran,
    prognosis,
    proportional,
    residuals,
    sensitivity,
)
from inlavb._results.assessment.check import Check
from inlavb._results.assessment.criteria import Criteria
from inlavb._results.core import Call
from inlavb._results.forecast import trajectories
from inlavb._results.map_view import View
from inlavb._results.prediction import aggregate, effects, fitted, predict, sample, simulate, states, survival
from inlavb._results.state import FitState
from inlavb._results.summary import Summary
from inlavb._types import Array


class Fit:
    """A fitted model. Its tables have the columns mean, sd, q0.025, q0.5, q0.975 and mode.

    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
    >>> fit.fixed.index.tolist(), fit.hyper.index.tolist()
    (['Intercept', 'INC'], ['gaussian.sd'])
    """

    def __init__(self, call: Call, assembly: Assembly, posterior: Posterior) -> None:
        self._state = FitState(call, assembly, posterior)

    # Tables and marginals

    @property
    def fixed(self) -> pd.DataFrame:
        """The coefficients, a row a name: `fit.fixed.loc["age", "mean"]`."""
        return self._state.fixed.copy()

    @property
    def hyper(self) -> pd.DataFrame:
        """The hyperparameters that were not held fixed, on the sd scale: `fit.hyper.loc["time.sd"]`."""
        return self._state.hyper.copy()

    @property
    def random(self) -> Mapping[str, pd.DataFrame]:
        """A table for each latent term, indexed by the data's own labels: `fit.random["time"]`."""
        return tables.random(self._state)

    @property
    def linear_predictor(self) -> pd.DataFrame:
        """η with any offset, indexed like the data: `data.join(fit.linear_predictor)`.

        With several formulas the index has the response as its first level.
        """
        return fitted.linear_predictor(self._state).copy()

    @property
    def fitted(self) -> pd.DataFrame:
        """The inverse link of η, before exposure or trials, indexed as `linear_predictor` is: `fit.fitted["mean"]`."""
        return fitted.fitted(self._state).copy()

    def tidy(self) -> pd.DataFrame:
        """Coefficients, hyperparameters and latent terms in one long frame: `fit.tidy().query("part == 'fixed'")`.

        `part` is "fixed", "hyper" or "random". `term` is the name, and `label` the node of a latent term.
        """
        return tables.tidy(self._state)

    def marginal(self, name: str, label: Any = None) -> Marginal:
        """The posterior of a coefficient, a hyperparameter, or one node of a term.

        `fit.marginal("age")`, `fit.marginal("time.precision")` and `fit.marginal("time", 17)` are one of each.
        """
        return tables.marginal(self._state, name, label)

    def summary(self) -> Summary:
        """What `print(fit)` shows, as an object that also renders in a notebook: `str(fit.summary())`."""
        return Summary(self._state)

    def covariance(self) -> pd.DataFrame:
        """The coefficients' posterior covariance, labelled as `fixed` is: `fit.covariance().loc["age", "sex"]`."""
        return covariance.covariance(self._state)

    def ratios(self) -> pd.DataFrame:
        """exp(coefficient) for every slope: hazard, odds or rate ratios, by the family. `fit.ratios().loc["age"]`.

        It warns where that is no ratio: under a probit link, or under the identity unless the response is a log.
        """
        return ratios.ratios(self._state)

    def impacts(self) -> pd.DataFrame:
        """The average effects of each covariate in a lag model, indexed by (impact, term).

        "direct" is the effect of a unit's covariate on that unit, feedback included. "total" is the effect on a unit
        of raising the covariate everywhere, and "indirect" is the difference. They are on the scale of the link,
        or for a spatial probit with `classical=True` on that of the probability.

        >>> import inlavb
        >>> fit = inlavb.fit('CRIME ~ INC + f(POLYID, model="sar")', inlavb.datasets.load("columbus"))
        >>> fit.impacts().index.tolist()
        [('direct', 'INC'), ('indirect', 'INC'), ('total', 'INC')]
        """
        return tables.impacts(self._state).copy()

    # Predictions and draws

    def predict(
        self,
        data: Any = None,
        scale: str = "response",
        *,
        parameter: str | None = None,
        terms: Any = None,
        exceedance: Any = None,
        response: str | None = None,
        exposure: Any = None,
        trials: Any = None,
        offset: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The posterior on new rows, with no refit, indexed like `data`. A GeoDataFrame gives a GeoDataFrame.

        data: by default the fit's own rows, so that `predict()` alone is `fitted`.
        scale: "response" for the inverse link of η, before exposure or trials; "link" for η; "mean" for the
            response's expectation, with its exposure, trials and extra zeros; "observation" for a new observation;
            "probability" for ordinal or categorical classes, with a row for each class of each row.
        parameter: a parameter of the family that has a formula. It is predicted in η's place, on either of the
            scales "response" and "link".
        terms: the parts of η to add up: "fixed", "offset", and the names of coefficients and latent terms.
        exceedance: one threshold or several, on the chosen scale. Each adds a column such as "P(>1)".
        response: which formula to use, if there are several.
        exposure, trials, offset: a column name, a number or one value a row, in place of the fit's.
        seed: for simulated observations. By default it is the fit's.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> fit.predict(pd.DataFrame({"INC": [10, 20]}), exceedance=40)[["mean", "P(>40)"]].round()
           mean  P(>40)
        0  44.0     1.0
        1  24.0     0.0
        """
        return predict.predict(
            self._state,
            data,
            scale,
            parameter=parameter,
            terms=terms,
            exceedance=exceedance,
            response=response,
            exposure=exposure,
            trials=trials,
            offset=offset,
            seed=seed,
        )

    def exceedance(
        self, threshold: Any, term: str | None = None, *, scale: str = "response", response: str | None = None
    ) -> Any:
        """The probability that each fitted value, or each node of a `term`, is above a threshold.

        One threshold gives a Series, indexed as `fitted` or `random[term]` is, and a list gives a column for each.
        `scale="link"` compares the linear predictor. A term is always on the scale of the link.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> fit.exceedance([30, 40]).columns.tolist()
        ['P(>30)', 'P(>40)']
        """
        return predict.exceedance(self._state, threshold, term, scale=scale, response=response)

    def sample(
        self,
        n: int = 1000,
        seed: int | None = None,
        *,
        columns: Any = None,
        data: Any = None,
        scale: str = "link",
        response: str | None = None,
    ) -> pd.DataFrame:
        """Joint draws, a row each, of the coefficients, the hyperparameters and the nodes, named `term[label]`.

        seed: by default the fit's, so that the same call gives the same draws.
        columns: which to keep: "fixed", "hyper", "random", or names of coefficients, hyperparameters and terms.
        data: new rows. Their predictors are drawn, under their index labels, after any `columns` that are named.
        scale: for `data`, "link", "response" or "observation", as in `predict`.
        response: for `data`, which formula to use, if there are several.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> fit.sample(500).columns.tolist()
        ['Intercept', 'INC', 'gaussian.sd']
        """
        return sample.sample(self._state, n, seed, columns=columns, data=data, scale=scale, response=response)

    def simulate(
        self,
        n: int = 100,
        data: Any = None,
        prior: bool = False,
        *,
        response: str | None = None,
        exposure: Any = None,
        trials: Any = None,
        offset: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """`n` new data sets: a row for each row, and a column for each joint draw. Survival times are uncensored.

        data: new rows, in place of the fit's.
        prior: whether to draw from the prior, in which the responses have no part. No prior may then be flat.
        response, exposure, trials, offset, seed: as in `predict`.

        >>> import inlavb
        >>> inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).simulate(200).shape
        (49, 200)
        """
        by_row = {"exposure": exposure, "trials": trials, "offset": offset}
        return simulate.simulate(self._state, n, data, prior, by_row, response, seed)

    def combine(self, combinations: Mapping[Any, Mapping[Any, float]] | pd.DataFrame) -> pd.DataFrame:
        """The posterior of linear combinations, a row each, computed without draws.

        Each is a dict of weights, keyed by a coefficient's name or by `(term, label)` for a node. A DataFrame with
        a row a combination also serves.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
        >>> fit.combine({"INC - HOVAL": {"INC": 1, "HOVAL": -1}})["mean"].round(1).tolist()
        [-1.3]
        """
        return sample.combine(self._state, combinations)

    def effect(
        self,
        column: str,
        values: Any = None,
        by: Any = None,
        *,
        quantity: str = "response",
        data: Any = None,
        response: str | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The response along a covariate: it is set to each value in every row, and the predictions are averaged.

        values: by default the column's levels, or 25 steps over its observed range. They index the table.
        by: a column, or one label a row. Each level then averages its own rows, and the index is (value, level).
        quantity: "response", "mean", "link" or "probability", as the scales of `predict`.
        data: rows to average over, in place of the fit's.
        response, seed: as in `predict`.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
        >>> fit.effect("INC", [10, 20])["mean"].round().tolist()
        [42.0, 26.0]
        """
        return effects.effect(self._state, column, values, by, quantity, data, response, seed)

    def contrast(
        self,
        data: Any,
        values: Mapping[str, Any],
        quantity: str = "response",
        times: Any = None,
        ratio: bool = False,
        *,
        quantile: Any = None,
        response: str | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """What changing a column does on average: each later value's difference from the first, a row each.

        The column is set to each value in every row, and `quantity` is averaged over the rows in each joint draw.
        This is standardisation, or the g-formula (Hernan and Robins 2020, chapter 13).

        data: the rows to average over, or None for the fit's.
        values: one column and its values, as in `{"arm": ["control", "treated"]}`.
        quantity: "response", "mean", "link" or "probability", as the scales of `predict`; or "survival",
            "restricted_mean", "survival_time" or "incidence", as those methods give them with `average=True`.
        times: for a quantity that changes with time; the horizons of "restricted_mean". The index is then
            (value, time), or for "incidence" (value, response, time).
        ratio: whether to divide by the first value's average, in place of subtracting it.
        quantile: for "survival_time", in place of the median.
        response, seed: as in `predict`.

        >>> import inlavb
        >>> areas = inlavb.datasets.load("columbus")
        >>> inlavb.fit("CRIME ~ INC + HOVAL", areas).contrast(areas, {"INC": [10, 20]})["mean"].round().tolist()
        [-16.0]
        """
        return effects.contrast(self._state, data, values, quantity, times, ratio, quantile, response, seed)

    def aggregate(
        self,
        by: Any,
        weights: Any = None,
        data: Any = None,
        total: bool = False,
        exceedance: Any = None,
        *,
        quantity: str = "response",
        response: str | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The weighted mean of the predictions in each level of `by`, from their joint posterior: a row a level.

        by, weights: any column of the data, or one value a row. A list of columns in `by` crosses them. A loaded fit
            has only the columns that its model read, so pass it another as `by=data["region"]`.
        data: other rows than the fit's.
        total: whether to give the weighted sum. With the exposure as `weights`, that is the expected count.
        quantity: "response", "mean", "link" or "probability", as the scales of `predict`.
        exceedance, response, seed: as in `predict`.

        >>> import inlavb
        >>> counties = inlavb.datasets.load("nc_sids")
        >>> fit = inlavb.fit("SID74 ~ (1 | id)", counties, family="poisson", exposure="BIR74")
        >>> fit.aggregate(counties.BIR74 > 5000, weights="BIR74", total=True)["mean"].round(-2).tolist()
        [400.0, 300.0]
        """
        return aggregate.aggregate(self._state, by, weights, data, total, exceedance, quantity, response, seed)

    def survival(
        self,
        data: Any,
        times: Any,
        given: Any = None,
        average: bool = False,
        *,
        level: float = 0.95,
        response: str | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Curves for each row of `data`, indexed by (row, time).

        The columns `survival`, `cumulative_hazard` and `hazard` are posterior means. Each has a `_lower` and an
        `_upper` column, which hold a central interval of probability `level` at each time. A Cox model has no
        baseline past the last time in its data, and gives NaN there with a warning.

        given: a time by which there was no event, for S(t) / S(given). Up to then the curve is 1.
        average: give the standardised curve, which is the mean of the rows' curves, indexed by time. Its hazard and
            cumulative hazard are those of that curve.
        response: which formula to use, if several have a survival response.
        seed: for the draws. By default it is the fit's.

        >>> import inlavb
        >>> fit = inlavb.fit("Surv(time, status) ~ karno", inlavb.datasets.load("veteran"), family="coxph")
        >>> fit.survival(pd.DataFrame({"karno": [40, 80]}), [100])["survival"].round(1).tolist()
        [0.2, 0.6]
        """
        return survival.survival(
            self._state, data, times, given=given, average=average, level=level, response=response, seed=seed
        )

    def survival_time(
        self,
        data: Any,
        quantile: Any = 0.5,
        average: bool = False,
        *,
        response: str | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The first time t at which S(t) ≤ 1 − quantile, for each row: by default the median survival time.

        Where a curve may not get there, a warning says so and the mean is NaN. Any end of the interval that is not
        reached is NaN for a Cox model, whose follow-up ends, and infinite for a curve that levels off.

        quantile: the share that has had the event. A list adds a level to the index.
        average, response, seed: as for `survival`. The average gives the time of the standardised curve.

        >>> import inlavb
        >>> fit = inlavb.fit("Surv(time, status) ~ karno", inlavb.datasets.load("veteran"), family="weibull")
        >>> fit.survival_time(pd.DataFrame({"karno": [40, 80]}))["q0.5"].round(-1).tolist()
        [40.0, 160.0]
        """
        return survival.survival_time(self._state, data, quantile, average=average, response=response, seed=seed)

    def restricted_mean(
        self, data: Any, horizon: Any, average: bool = False, *, response: str | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """The expected time without the event up to a horizon, ∫ S(t) dt from 0, for each row (Irwin 1949).

        horizon: a time. A list adds a level to the index.
        average, response, seed: as for `survival`.

        >>> import inlavb
        >>> veteran = inlavb.datasets.load("veteran")
        >>> fit = inlavb.fit("Surv(time, status) ~ karno", veteran, family="coxph")
        >>> fit.restricted_mean(veteran, 365, average=True)["mean"].round(-2).tolist()
        [100.0]
        """
        return survival.restricted_mean(self._state, data, horizon, average=average, response=response, seed=seed)

    def incidence(self, data: Any, times: Any, average: bool = False, *, seed: int | None = None) -> pd.DataFrame:
        """The chance of each event by each time, where the fit's survival formulas are competing causes.

        It is ∫ S(u) dΛ(u), with Λ the cause's cumulative hazard and S the chance of no event of any cause. The index
        is (response, row, time), or with `average=True`, for the mean over the rows, (response, time).

        >>> import inlavb
        >>> pbc = inlavb.datasets.load("pbc")
        >>> causes = {"transplant": "Surv(time, status == 1) ~ age", "death": "Surv(time, status == 2) ~ age"}
        >>> fit = inlavb.fit(causes, pbc, family="coxph")
        >>> fit.incidence(pbc, [3000], average=True)["mean"].round(1).tolist()
        [0.1, 0.4]
        """
        return states.incidence(self._state, data, times, average=average, seed=seed)

    def states(
        self,
        data: Any,
        times: Any,
        transitions: Mapping[str, tuple[Any, Any]],
        start: Any = None,
        average: bool = False,
        *,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The chance of being in each state of a Markov multi-state model (Aalen and Johansen 1978).

        The index is (state, row, time), or with `average=True`, for the mean over the rows, (state, time).

        transitions: for each survival response, the states that its event leads from and to. All are on one clock,
            so a transition out of a later state is fitted with delayed entry: `Surv(entered, left, event)`.
        start: the state at time 0. By default it is the one that no transition enters.

        >>> import inlavb
        >>> pbc = inlavb.datasets.load("pbc")
        >>> causes = {"transplant": "Surv(time, status == 1) ~ age", "death": "Surv(time, status == 2) ~ age"}
        >>> fit = inlavb.fit(causes, pbc, family="exponential")
        >>> moves = {"transplant": ("waiting", "grafted"), "death": ("waiting", "dead")}
        >>> fit.states(pbc, [2000], moves, average=True).index.tolist()
        [('waiting', 2000.0), ('grafted', 2000.0), ('dead', 2000.0)]
        """
        return states.states(self._state, data, times, transitions, start, average=average, seed=seed)

    def trajectories(
        self,
        times: Any,
        response: str | None = None,
        *,
        subjects: Any = None,
        scale: str = "response",
        time: str | None = None,
        subject: str | None = None,
    ) -> pd.DataFrame:
        """Each fitted subject's marker at some times, indexed by (subject, time).

        Other covariates are as at the subject's last visit. For other values, use `predict`.

        response: which marker, if there are several formulas.
        subjects: some labels, in place of all that the marker's frame has.
        scale: "response" for the inverse link of η, or "link" for η.
        time, subject: their columns, if the model leaves a doubt.

        >>> import inlavb
        >>> import numpy as np
        >>> data = pd.DataFrame({"id": np.repeat(range(30), 5), "t": np.tile(range(5), 30)})
        >>> data["y"] = np.sin(data.id) + np.cos(3 * data.id) * data.t + np.sin(np.arange(150) ** 2)
        >>> fit = inlavb.fit("y ~ t + (1 + t | id)", data)
        >>> fit.trajectories([0, 6], subjects=[7]).index.tolist()
        [(7, 0.0), (7, 6.0)]
        """
        return trajectories.trajectories(
            self._state, times, response, subjects=subjects, scale=scale, time=time, subject=subject
        )

    def forecast(
        self,
        visits: Any,
        times: Any,
        response: str | None = None,
        *,
        alive: Any = None,
        scale: str = "response",
        time: str | None = None,
        subject: str | None = None,
        draws: int = 4000,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """New subjects' marker or chance of survival at some times, given their visits so far, with no refit.

        visits: one frame with a row a visit, which has the subject, the time, every marker (NaN where it was not
            measured) and every formula's covariates. These keep the values of the last visit from then on.
        response: a marker, for its trajectory; or a survival response, for the chance of no event by each time.
        alive: the time to which each subject is known to be free of events, as a number or a column. By default it
            is that of the last visit.
        scale, time, subject: as for `trajectories`.
        draws, seed: for the simulation. By default the seed is the fit's.

        >>> import inlavb
        >>> import numpy as np
        >>> data = pd.DataFrame({"id": np.repeat(range(30), 5), "t": np.tile(range(5), 30)})
        >>> data["y"] = np.sin(data.id) + np.cos(3 * data.id) * data.t + np.sin(np.arange(150) ** 2)
        >>> fit = inlavb.fit("y ~ t + (1 + t | id)", data)
        >>> fit.forecast(pd.DataFrame({"id": "new", "t": [0, 1], "y": [0.2, 1.1]}), [2, 4]).index.tolist()
        [('new', 2.0), ('new', 4.0)]
        """
        return trajectories.forecast(
            self._state,
            visits,
            times,
            response,
            alive=alive,
            scale=scale,
            time=time,
            subject=subject,
            draws=draws,
            seed=seed,
        )

    # Assessment

    def check(self) -> Check:
        """Reasons to distrust the fit, in plain words with remedies: `print(fit.check())`, or `fit.check().ok`.

        It covers convergence, mass at the edge of the integration, separation, a mesh too coarse for the range, a
        hyperparameter that its prior alone decides, and the approximation's error. That error is measured against
        the exact likelihood, which takes about as long as the fit. For "mcmc" it comes from the effective sizes. For
        "mfvb" and "sivi" it is measured against "auto", or is unknown with more than 60 hyperparameters.
        """
        return check.check(self._state)

    def residuals(self, kind: str = "quantile", *, response: str | None = None, seed: int | None = None) -> pd.Series:
        """A residual for each row, indexed as `fitted` is, with NaN where there is no response.

        kind: "quantile" is the normal score of the response in its predictive distribution with that row left out,
            drawn at random within a count's step or a censored value's range (Dunn and Smyth 1996). These are
            standard normal under the model, whatever the family. "response" is y less its expectation, with any
            exposure, trials and extra zeros, and "pearson" is that over the family's sd. For survival times,
            "martingale" is the row's events less its cumulative hazard, and "deviance" is that made more symmetric.
        response: one formula's, in place of all.
        seed: by default the fit's, so that the same call gives the same numbers.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> float(fit.residuals().std().round(1))
        1.0
        """
        return residuals.residuals(self._state, kind, response, seed)

    def moran(
        self, graph: Any = None, column: Any = None, *, response: str | None = None, seed: int | None = None
    ) -> pd.Series:
        """Moran's I of the quantile residuals: its `statistic`, the `expected` one, and `p` for positive correlation.

        An area's rows are pooled. `p` is from the normal approximation under relabelling (Cliff and Ord 1981).

        graph: as for an areal term. By default it is that term's, or else the contiguity of the data's polygons.
        column: any column that holds the graph's labels, or one label a row. By default it is the term's.
        response, seed: as in `residuals`.

        >>> import inlavb
        >>> bool(inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).moran()["p"] < 0.05)
        True
        """
        return moran.moran(self._state, graph, column, response, seed)

    def r2(self, *, response: str | None = None, seed: int | None = None) -> pd.DataFrame:
        """Bayesian R²: the variance of the rows' expectations, over that plus their mean variance (Gelman et al. 2019).

        Latent terms count as explaining. The table has one row, or one for each response that is no survival time.

        response, seed: as in `residuals`.

        >>> import inlavb
        >>> inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).r2()["mean"].round(1).tolist()
        [0.5]
        """
        return expectations.r2(self._state, response, seed)

    def sensitivity(self, *, executor: Any = None, progress: bool | None = None) -> pd.DataFrame:
        """How far each coefficient's and hyperparameter's mean moves, in posterior sds, under other priors.

        `weaker` is the shift when all proper priors are twice as wide, and `stronger` when they are half as wide.
        Where that matters much, it takes three quick refits.

        executor, progress: as in `inlavb.fit`.

        >>> import inlavb
        >>> shifts = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).sensitivity()
        >>> bool(shifts.loc["INC"].abs().max() < 0.1)
        True
        """
        return sensitivity.sensitivity(self._state, executor, progress)

    def update(self, formula: Any = None, data: Any = None, **arguments: Any) -> "Fit":
        """A new fit, which has this one's arguments but for those given. Default priors follow the new model.

        formula: a dot stands for that side of the old one, as in ". ~ . + x - z". With several formulas, one edit
            applies to all, and a dict edits some by name.
        data: other data. A loaded fit needs them for any column that its model did not read.
        arguments: any others of `inlavb.fit`. Each replaces the old one whole.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> fit.update(". ~ . + HOVAL").fixed.index.tolist()
        ['Intercept', 'INC', 'HOVAL']
        """
        return fit_of(update.update(self._state, formula, data, arguments, caller_scope()))

    def proportional_hazards(self, *, response: str | None = None) -> pd.DataFrame:
        """For each coefficient of a hazard, a test that it stays the same over time: a `statistic` and its `p`.

        This is the score test of R's `cox.zph(fit, terms=FALSE)`, for a trend in the Schoenfeld residuals along the
        Kaplan-Meier scale (Grambsch and Therneau 1994). The statistic is chi-squared with one degree of freedom.
        Latent terms are held at their posterior means. Where `p` is small, write `varying(x)` or `strata(x)`.

        response: one survival formula's coefficients, in place of all.

        >>> import inlavb
        >>> fit = inlavb.fit("Surv(time, status) ~ karno + trt", inlavb.datasets.load("veteran"), "coxph")
        >>> (fit.proportional_hazards()["p"] < 0.01).to_dict()
        {'karno': True, 'trt': False}
        """
        return proportional.proportional_hazards(self._state, response)

    def scores(
        self, times: Any, data: Any = None, *, response: str | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """How well a survival model predicts, indexed by time: its `concordance`, `brier` score and `auc`.

        `concordance` is Harrell's, over all follow-up and within strata. `brier` is the mean squared error of the
        predicted survival at each time, and `auc` is the chance that a row with an event by then had a higher risk
        than one without. Both weight rows by their inverse chance of being uncensored (Graf and others 1999), and are
        NaN under delayed entry.

        data: new rows with the response. By default the fit's own, on which a model with frailties flatters itself.
        response, seed: as for `survival`.

        >>> import inlavb
        >>> fit = inlavb.fit("Surv(time, status) ~ karno", inlavb.datasets.load("veteran"), "coxph")
        >>> fit.scores([90]).round(2).to_dict("records")
        [{'concordance': 0.71, 'brier': 0.17, 'auc': 0.83}]
        """
        return prognosis.scores(self._state, times, data, response=response, seed=seed)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The method's own figures, such as `fit.diagnostics["elbo"]` for MFVB, or R-hat for MCMC."""
        return dict(self._state.posterior.diagnostics)

    @cached_property
    def criteria(self) -> Criteria:
        """The log marginal likelihood, DIC, WAIC, CPO and PIT: `fit.criteria.waic`, or `print(fit.criteria)`."""
        return Criteria(self._state.call, self._state.assembly, self._state.posterior)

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
        return cross_validation.cross_validate(self._state, groups, executor=executor, progress=progress)

    # Showing and keeping

    def plot(
        self,
        name: str | None = None,
        label: Any = None,
        *,
        ax: Any = None,
        column: str = "mean",
        group: Any = None,
        geometry: Any = None,
        ratios: bool = False,
        exceedance: float | None = None,
        by: Any = None,
        **style: Any,
    ) -> Any:
        """Draw a part of the fit on matplotlib axes, and return them: an array of them if there are several panels.

        name: a term, for a curve, a map or ranked intervals, as suits it; a coefficient or hyperparameter, for its
            density and prior; "fixed" for a forest plot; "hyper" for all those densities; "fitted" for maps of the
            fitted values. By default, an overview.
        label: one node of the term, for its density.
        column: which column of a term's table to map, such as "sd".
        group: which groups or replicates to draw: a label, or a list of them.
        geometry: the areas' shapes, indexed by label or holding the term's column, if the fit has none.
        ratios: whether to map a term's exponential, such as a relative risk, on a log scale centred on 1.
        exceedance: a threshold, to map the probability of lying above it. With `ratios` it is a ratio.
        by: for "fitted", the columns that give the panels. By default they are a term's groups.
        style: keywords for matplotlib, such as color= or cmap=. A map also takes centre=, as `plots.choropleth` does.

        >>> import inlavb
        >>> counties = inlavb.datasets.load("nc_sids")
        >>> fit = inlavb.fit('SID74 ~ f(id, model="bym2")', counties, family="poisson", exposure="BIR74")
        >>> fit.plot("id", column="sd").get_xlabel()
        'longitude'
        """
        view = View(column, ratios, exceedance)
        return plotting.plot(self._state, name, label, view, ax=ax, group=group, geometry=geometry, by=by, **style)

    def to_arviz(self, draws: int | None = None, seed: int | None = None) -> Any:
        """The posterior and the observed data for ArviZ: an `InferenceData`, or from ArviZ 1 on a `DataTree`.

        There is a variable for each coefficient, hyperparameter and term, with your own labels as its coordinates. An
        MCMC fit gives its own chains. Any other gives one chain of `draws` independent draws, 4,000 by default.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> list(fit.to_arviz().posterior.data_vars)  # doctest: +SKIP
        ['Intercept', 'INC', 'gaussian.sd']
        """
        return to_arviz.to_arviz(self._state, draws, seed)

    def save(self, path: Any) -> None:
        """Write the fit, with the columns that it read, to one file that `inlavb.load` opens: `fit.save("a.inlavb")`.

        The file holds no pickle. An earlier file at `path` is replaced only once the new one is whole.
        """
        saved_form.save(self._state, path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple:
        """A fit holds modules and compiled objects, which do not pickle, so it travels in its saved form."""
        return restore, (*saved_form.describe(self._state), True)

    # For tests and debugging. The package itself goes through `state_of`.

    @property
    def _assembly(self) -> Assembly:
        return self._state.assembly

    @property
    def _posterior(self) -> Posterior:
        return self._state.posterior


def state_of(fit: Fit) -> FitState:
    """The only way in for the rest of the package."""
    return fit._state


def fit_of(state: FitState) -> Fit:
    """A fit around a state that may already hold results."""
    fit = Fit.__new__(Fit)
    fit._state = state
    return fit


def restore(document: dict[str, Any], arrays: list[Array], context: Mapping[str, Any], trusted: bool) -> Fit:
    """A fit from its saved form. Pickles name this function, so it keeps its name, place and arguments."""
    return fit_of(saved_form.rebuild(document, arrays, context, trusted))
