"""The result of `inlavb.fit`: all that it can do, each method handing its work to a plain function of its state."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._distributions.marginal import Marginal
from inlavb._formula.scope import caller_scope
from inlavb._inference.posteriors.base import Posterior
from inlavb._results import saved_form, tables
from inlavb._results.assessment.check import Check, check
from inlavb._results.assessment.criteria import Criteria
from inlavb._results.assessment.cross_validation import cross_validate
from inlavb._results.assessment.expectations import r2
from inlavb._results.assessment.moran import moran
from inlavb._results.assessment.prognosis import scores
from inlavb._results.assessment.proportional import proportional_hazards
from inlavb._results.assessment.residuals import residuals
from inlavb._results.assessment.sensitivity import sensitivity
from inlavb._results.core import Call
from inlavb._results.covariance import covariance
from inlavb._results.forecast.trajectories import forecast, trajectories
from inlavb._results.map_view import View
from inlavb._results.plotting import plot
from inlavb._results.prediction import fitted
from inlavb._results.prediction.aggregate import aggregate
from inlavb._results.prediction.effects import contrast, effect
from inlavb._results.prediction.predict import exceedance, predict
from inlavb._results.prediction.sample import combine, sample
from inlavb._results.prediction.simulate import simulate
from inlavb._results.prediction.states import incidence, states
from inlavb._results.prediction.survival import restricted_mean, survival, survival_time
from inlavb._results.ratios import ratios
from inlavb._results.saved_form import save
from inlavb._results.state import FitState
from inlavb._results.summary import Summary
from inlavb._results.tables import impacts, marginal, tidy
from inlavb._results.to_arviz import to_arviz
from inlavb._results.update import update
from inlavb._types import Array

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _documented_at(function: Callable[..., Any]) -> Callable[[_Method], _Method]:
    """Give a method the docstring of the function that does its work, which describes the method's arguments."""

    def take(method: _Method) -> _Method:
        method.__doc__ = function.__doc__
        method.__module__ = function.__module__  # So doctest runs the example there only.
        return method

    return take


class Fit:
    """A fitted model, as `inlavb.fit` and `inlavb.load` return it. Print it for a summary.

    Its tables are DataFrames with the posterior `mean`, `sd`, `q0.025`, `q0.5`, `q0.975` and `mode`.

    - To read it: `fixed`, `hyper`, `random`, `marginal`, `ratios`, `effect`, `contrast` and `plot`.
    - To predict: `fitted`, `predict`, `aggregate`, `sample` and `simulate`, and for times to an event `survival`.
    - To check it: `check`, `residuals`, `sensitivity`, `criteria` and `cross_validate`.
    - To go on: `update` and `save`.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.fixed.index.tolist(), fit.hyper.index.tolist()
    (['Intercept', 'INC', 'HOVAL'], ['gaussian.sd'])
    """

    def __init__(self, call: Call, assembly: Assembly, posterior: Posterior) -> None:
        self._state = FitState(call, assembly, posterior)

    # Tables and marginals

    @property
    def fixed(self) -> pd.DataFrame:
        """The coefficients, a row a name.

        Examples
        --------
        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
        >>> fit.fixed.loc["INC", ["q0.025", "q0.975"]].round(1).tolist()
        [-2.3, -0.9]
        """
        return self._state.fixed.copy()

    @property
    def hyper(self) -> pd.DataFrame:
        """The hyperparameters that were not held fixed, a row a name. Variances are shown as sds.

        Examples
        --------
        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
        >>> fit.hyper["mean"].round().to_dict()
        {'gaussian.sd': 12.0}
        """
        return self._state.hyper.copy()

    @property
    def random(self) -> Mapping[str, pd.DataFrame]:
        """A table for each latent term, by its name, indexed by the data's own labels.

        Examples
        --------
        >>> import inlavb
        >>> veteran = inlavb.datasets.load("veteran")
        >>> fit = inlavb.fit("np.log(time) ~ karno + (1 | celltype)", veteran, method="laplace")
        >>> fit.random["celltype"].query("mean < 0").index.tolist()
        ['adeno', 'smallcell']
        """
        return tables.random(self._state)

    @property
    def linear_predictor(self) -> pd.DataFrame:
        """The linear predictor η, with any offset, indexed like the data.

        With several formulas the index has the response as its first level.

        Examples
        --------
        >>> import inlavb
        >>> areas = inlavb.datasets.load("columbus")
        >>> fit = inlavb.fit("CRIME ~ INC", areas)
        >>> areas.join(fit.linear_predictor)["mean"].nlargest(2).round(-1).tolist()
        [60.0, 50.0]
        """
        return fitted.linear_predictor(self._state).copy()

    @property
    def fitted(self) -> pd.DataFrame:
        """The inverse link of η, such as a rate before its exposure. It is indexed as `linear_predictor` is.

        Examples
        --------
        >>> import inlavb
        >>> counties = inlavb.datasets.load("nc_sids")
        >>> fit = inlavb.fit("SID74 ~ 1", counties, "poisson", exposure="BIR74")
        >>> fit.fitted["mean"].head(2).round(4).tolist()  # Deaths for each birth.
        [0.002, 0.002]
        """
        return fitted.fitted(self._state).copy()

    @_documented_at(tidy)
    def tidy(self) -> pd.DataFrame:
        return tidy(self._state)

    @_documented_at(marginal)
    def marginal(self, name: str, label: Any = None) -> Marginal:
        return marginal(self._state, name, label)

    def summary(self) -> Summary:
        """What `print(fit)` shows, as an object that also renders in a notebook.

        Examples
        --------
        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
        >>> "gaussian.sd" in str(fit.summary())
        True
        """
        return Summary(self._state)

    @_documented_at(covariance)
    def covariance(self) -> pd.DataFrame:
        return covariance(self._state)

    @_documented_at(ratios)
    def ratios(self) -> pd.DataFrame:
        return ratios(self._state)

    @_documented_at(impacts)
    def impacts(self) -> pd.DataFrame:
        return impacts(self._state).copy()

    # Predictions and draws

    @_documented_at(predict)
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
        return predict(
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

    @_documented_at(exceedance)
    def exceedance(
        self, threshold: Any, term: str | None = None, *, scale: str = "response", response: str | None = None
    ) -> Any:
        return exceedance(self._state, threshold, term, scale=scale, response=response)

    @_documented_at(sample)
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
        return sample(self._state, n, seed, columns=columns, data=data, scale=scale, response=response)

    @_documented_at(simulate)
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
        by_row = {"exposure": exposure, "trials": trials, "offset": offset}
        return simulate(self._state, n, data, prior, by_row, response, seed)

    @_documented_at(combine)
    def combine(self, combinations: Mapping[Any, Mapping[Any, float]] | pd.DataFrame) -> pd.DataFrame:
        return combine(self._state, combinations)

    @_documented_at(effect)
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
        return effect(self._state, column, values, by, quantity, data, response, seed)

    @_documented_at(contrast)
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
        return contrast(self._state, data, values, quantity, times, ratio, quantile, response, seed)

    @_documented_at(aggregate)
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
        return aggregate(self._state, by, weights, data, total, exceedance, quantity, response, seed)

    @_documented_at(survival)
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
        return survival(
            self._state, data, times, given=given, average=average, level=level, response=response, seed=seed
        )

    @_documented_at(survival_time)
    def survival_time(
        self,
        data: Any,
        quantile: Any = 0.5,
        average: bool = False,
        *,
        response: str | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        return survival_time(self._state, data, quantile, average=average, response=response, seed=seed)

    @_documented_at(restricted_mean)
    def restricted_mean(
        self, data: Any, horizon: Any, average: bool = False, *, response: str | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        return restricted_mean(self._state, data, horizon, average=average, response=response, seed=seed)

    @_documented_at(incidence)
    def incidence(self, data: Any, times: Any, average: bool = False, *, seed: int | None = None) -> pd.DataFrame:
        return incidence(self._state, data, times, average=average, seed=seed)

    @_documented_at(states)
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
        return states(self._state, data, times, transitions, start, average=average, seed=seed)

    @_documented_at(trajectories)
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
        return trajectories(self._state, times, response, subjects=subjects, scale=scale, time=time, subject=subject)

    @_documented_at(forecast)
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
        return forecast(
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

    @_documented_at(check)
    def check(self) -> Check:
        return check(self._state)

    @_documented_at(residuals)
    def residuals(self, kind: str = "quantile", *, response: str | None = None, seed: int | None = None) -> pd.Series:
        return residuals(self._state, kind, response, seed)

    @_documented_at(moran)
    def moran(
        self, graph: Any = None, column: Any = None, *, response: str | None = None, seed: int | None = None
    ) -> pd.Series:
        return moran(self._state, graph, column, response, seed)

    @_documented_at(r2)
    def r2(self, *, response: str | None = None, seed: int | None = None) -> pd.DataFrame:
        return r2(self._state, response, seed)

    @_documented_at(sensitivity)
    def sensitivity(self, *, executor: Any = None, progress: bool | None = None) -> pd.DataFrame:
        return sensitivity(self._state, executor, progress)

    @_documented_at(update)
    def update(self, formula: Any = None, data: Any = None, **arguments: Any) -> "Fit":
        return fit_of(update(self._state, formula, data, arguments, caller_scope()))

    @_documented_at(proportional_hazards)
    def proportional_hazards(self, *, response: str | None = None) -> pd.DataFrame:
        return proportional_hazards(self._state, response)

    @_documented_at(scores)
    def scores(
        self, times: Any, data: Any = None, *, response: str | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        return scores(self._state, times, data, response=response, seed=seed)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The method's own figures, in a dict: the `"elbo"` of MFVB, for instance, or the R-hat of MCMC.

        Examples
        --------
        >>> import inlavb
        >>> areas = inlavb.datasets.load("columbus")
        >>> "elbo" in inlavb.fit("CRIME ~ INC", areas, method="mfvb").diagnostics
        True
        """
        return dict(self._state.posterior.diagnostics)

    @cached_property
    def criteria(self) -> Criteria:
        """The log marginal likelihood, DIC, WAIC, CPO and PIT: see `Criteria`.

        Examples
        --------
        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
        >>> round(fit.criteria.dic_parameters)
        4
        """
        return Criteria(self._state.call, self._state.assembly, self._state.posterior)

    @_documented_at(cross_validate)
    def cross_validate(self, groups: Any, *, executor: Any = None, progress: bool | None = None) -> pd.DataFrame:
        return cross_validate(self._state, groups, executor=executor, progress=progress)

    # Showing and keeping

    @_documented_at(plot)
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
        view = View(column, ratios, exceedance)
        return plot(self._state, name, label, view, ax=ax, group=group, geometry=geometry, by=by, **style)

    @_documented_at(to_arviz)
    def to_arviz(self, draws: int | None = None, seed: int | None = None) -> Any:
        return to_arviz(self._state, draws, seed)

    @_documented_at(save)
    def save(self, path: Any) -> None:
        save(self._state, path)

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
