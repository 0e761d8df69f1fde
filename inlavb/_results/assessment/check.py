"""Whether to trust a fit."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import cast

import numpy as np

from inlavb._errors import InlavbError, listing, printable
from inlavb._hazards.cox.predictor import with_partial_likelihood
from inlavb._inference.automatic import automatic
from inlavb._inference.measurement.measure import NOTABLE, verdict_on
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.centring import centred_mixture, run_centred
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.posteriors.separation import separated
from inlavb._machine import one_blas_thread
from inlavb._results.assessment.levels import level_findings
from inlavb._results.assessment.tile_size import tile_findings
from inlavb._results.link_edges import edge_findings
from inlavb._results.state import FitState, once
from inlavb._types import Array
from inlavb.priors._covariance import Covariance, largest_sd
from inlavb.priors._hyper import Shadow
from inlavb.priors._standard import Flat

_PRIOR_OVERLAP = 0.87
_ENOUGH = 0.1  # Posterior sds: the error that a longer run of MCMC should aim at.
_MOST_TO_REFIT = 60  # Hyperparameters. The default method's work grows faster than their square.


class Check(list[str]):
    """What `fit.check()` found, as a list of sentences, each with a remedy. Print it to read them.

    Attributes
    ----------
    error : float
        The computation's measured error in posterior sds: the largest in a mean, a median or an end of a 95% interval,
        among the coefficients, the hyperparameters and the terms.
    worst : str or None
        The name of the coefficient, hyperparameter or term with that error, or None if no one stands out.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> found = fit.check()
    >>> len(found), found.error < 0.1
    (0, True)
    """

    def __init__(self, findings: Iterable[str], error: float, basis: str, worst: str | None = None) -> None:
        super().__init__(findings)
        self.error = error
        self.worst = worst
        self._basis = basis

    @property
    def ok(self) -> bool:
        """Whether nothing was found: `assert fit.check().ok`."""
        return not self

    def _lines(self) -> list[str]:
        verdict = f"{len(self)} finding{'s' * (len(self) > 1)}." if self else "No problems found."
        size = f"about {self.error:.2f} posterior sd" if np.isfinite(self.error) else "unknown"
        where = f" It is largest in {self.worst!r}." if self.worst else ""
        return [f"{verdict} The computation's error is {size}, {self._basis}.{where}", *self]

    def __repr__(self) -> str:
        head, *findings = map(printable, self._lines())
        items = (textwrap.fill(finding, 100, initial_indent="- ", subsequent_indent="  ") for finding in findings)
        return "\n".join([textwrap.fill(head, 100), *items])

    def _repr_html_(self) -> str:
        head, *findings = map(escape, self._lines())
        items = "".join(f"<li>{finding}</li>" for finding in findings)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p><ul>{items}</ul></div>'


@dataclass(frozen=True)
class _Error:
    """Its size in posterior sds, how it was found, what to say if it is notable, and where it is largest."""

    size: float
    basis: str
    finding: str
    worst: str | None = None


def check(state: FitState) -> Check:
    """Reasons to distrust the fit's computation, in plain words with remedies.

    It covers convergence, mass at the edge of the integration, separation, a mesh too coarse for the range, a
    level that a term's constraints keep it from following, a hyperparameter that its prior alone decides, and the
    approximation's error. That error is measured against the exact likelihood, which takes about as long as the fit,
    unless the fit has measured it already.
    For "mcmc" it comes from the effective sizes. For "mfvb" and "sivi" it is measured against "auto", or is unknown
    with more than 60 hyperparameters.

    Whether the model describes the data is another question: see `residuals` and `plots.predictive`.

    Returns
    -------
    Check


    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.check().ok
    True
    """
    error = _error(state)
    # A fit that an earlier release saved has no findings of its terms.
    of_terms = [*_term_findings(state), *level_findings(state, copies=True)]
    findings = list(dict.fromkeys([*state.posterior.findings, *of_terms, *_prior_findings(state)]))
    if error.size > NOTABLE:
        findings.append(error.finding)
    return Check(findings, float(error.size), error.basis, error.worst)


def urgent_findings(state: FitState) -> list[str]:
    """Those that every fit looks for, since they are cheap and its numbers mislead without them."""
    singular = state.assembly.covariance_findings(state.posterior.coordinate)
    hazards = with_partial_likelihood(state.assembly)
    partial = [finding for one in hazards for finding in one.partial_findings(state.assembly.layout)]
    of_likelihood = [*partial, *_separation_findings(state), *_improper_findings(state), *edge_findings(state)]
    of_terms = [*_term_findings(state), *tile_findings(state), *level_findings(state, copies=False)]
    return [*of_likelihood, *singular, *of_terms]


def _improper_findings(state: FitState) -> list[str]:
    hypers = state.assembly.model.hypers
    return [
        f"The posterior of {hyper.name!r} spans many orders of magnitude under a flat prior, and may be improper. "
        "Give it a proper prior, such as PCSd or HalfCauchy."
        for hyper in hypers.free
        if isinstance(hyper.prior, Flat)
        and hyper.range.high == np.inf > -hyper.range.low
        and np.ptp(state.posterior.coordinate(hypers.places[hyper.name].start).quantile([0.025, 0.975])) > 8
    ]


def _separation_findings(state: FitState) -> list[str]:
    names = {node: name for name, (node, _) in state.coefficients.items() if node >= 0}
    found = separated(state.posterior)
    if not len(found):
        return []
    return [
        f"The data bound {listing([names[node] for node in found], 10)} on one side only, as when a group has no "
        "events or a covariate separates the outcomes. The other end of the interval comes from the prior. "
        "Merge levels, or choose a prior that you can defend, such as Normal(0, 2.5)."
    ]


def _term_findings(state: FitState) -> list[str]:
    hypers = state.assembly.model.hypers

    def median(term: str, name: str) -> float:
        if name == "ratio" and f"{term}.anisotropy" in hypers.all:
            return float(state.hyper_marginals[f"{term}.ratio"].quantile(0.5))
        hyper = hypers.all.get(f"{term}.{name}") or hypers.all[f"{term}.cov"]
        if not hyper.size:
            return hyper.held
        middle = [state.posterior.coordinate(place).quantile([0.5]) for place in np.r_[hypers.places[hyper.name]]]
        value = hyper.value(np.column_stack(middle))
        return (largest_sd(value) if isinstance(hyper, Covariance) else value).item()

    effects = state.assembly.effects.items()
    return [finding for name, effect in effects for finding in effect.findings(partial(median, name))]


def _prior_findings(state: FitState) -> list[str]:
    hypers, findings = state.assembly.model.hypers, []
    for hyper in (hyper for hyper in hypers.free if hyper.size == 1 and not isinstance(hyper, Shadow)):
        marginal = state.posterior.coordinate(hypers.places[hyper.name].start)
        low, high = marginal.quantile([1e-4, 1 - 1e-4])
        grid = np.linspace(low, high, 400)
        with np.errstate(all="ignore"):
            prior = np.nan_to_num(np.exp(hyper.log_prior(grid[:, None])))
        # An improper prior has no scale to compare on.
        overlap = np.trapezoid(np.minimum(prior, marginal.pdf(grid)), grid) if np.trapezoid(prior, grid) < 1.02 else 0
        if overlap > _PRIOR_OVERLAP and not isinstance(hyper.prior, Flat):
            findings.append(
                f"The prior alone decides {hyper.name!r}: its posterior shares {overlap:.0%} of its mass with the "
                f"prior, {hyper.prior!r}. Do not report it as an estimate. Refit under another prior to see what "
                "depends on it, or choose a simpler model."
            )
    return findings


@once
def _error(state: FitState) -> _Error:
    posterior = state.posterior
    if type(posterior) is MixedPosterior and any(block.steep for block in posterior.model.blocks):
        size = posterior.integration.error
        finding = f"The integration over the hyperparameters is off by {size:.2f} posterior sd. Use method='mcmc'."
        basis = "from integrating over the hyperparameters. Only method='mcmc' can measure that of the rest here"
        return _Error(size, basis, finding)
    if type(posterior) is MixedPosterior:
        return _measured(state, posterior)
    if np.isnan(posterior.error):
        return _against_the_default(state)
    return _of_chains(posterior)


def _of_chains(posterior: Posterior) -> _Error:
    """The error falls as the square root of the draws."""
    factor = min((posterior.error / _ENOUGH) ** 2, 100)
    draws = 1000 * int(np.ceil(factor * cast(int, posterior.diagnostics.get("draws", 1000)) / 1000))
    amount = f"{posterior.error:.2f} posterior sd" if np.isfinite(posterior.error) else "any amount"
    finding = f"Intervals may be off by {amount}. Refit with method=inlavb.methods.MCMC(draws={draws})."
    draws_of = "importance weights'" if "pareto_k" in posterior.diagnostics else "chains'"
    return _Error(posterior.error, f"by the {draws_of} effective sizes", finding)


def _measured(state: FitState, posterior: MixedPosterior) -> _Error:
    if (verdict := posterior.verdict) is None:
        with one_blas_thread(), Runner(seed=state.call.seed) as runner:
            verdict = verdict_on(centred_mixture(posterior), runner)
    of_rule = posterior.integration.error
    size = float(np.hypot(verdict.error, of_rule))
    worst = verdict.worst if verdict.error > of_rule else None
    where = "the integration over the hyperparameters" if worst is None else f"the posterior of {worst!r}"
    amount = f"is off by about {size:.2f} posterior sd" if np.isfinite(size) else "is too far off to measure"
    if worst is not None and verdict.unclear:
        amount = f"is too far from normal to measure well, and may be off by {size:.2f} posterior sd"
    method = state.call.method.name
    remedy = "method='mcmc'" if method == "auto" or worst is None else "method='auto', or else with method='mcmc'"
    finding = f"method={method!r} is not accurate for this model: {where} {amount}. Refit with {remedy}."
    basis = "measured against the exact likelihood" if worst else "mostly from integrating over the hyperparameters"
    return _Error(size, basis if size else "since the posterior has a closed form", finding, worst)


def _against_the_default(state: FitState) -> _Error:
    posterior = state.posterior
    if (count := posterior.model.hypers.size) > _MOST_TO_REFIT:
        finding = (
            f"The error was not measured, since method='auto' is slow for {count:,} hyperparameters. The intervals "
            "may be too narrow. Refit with method='auto' to compare, perhaps on fewer responses at a time."
        )
        return _Error(np.inf, "since no better fit was tried", finding)
    try:
        with one_blas_thread(), Runner(seed=state.call.seed) as runner:
            default = run_centred(lambda model: automatic(model, runner), state.assembly.model)
            better = FitState(state.call, state.assembly, default)
    except InlavbError as error:
        return _Error(np.inf, "since no better fit was found", f"The error could not be measured. {error}")
    gaps: dict[str, float] = {}
    for own, other in ((state.fixed, better.fixed), (state.hyper, better.hyper)):
        gaps |= dict(zip(own.index, _gaps(own.to_numpy(), other.loc[own.index].to_numpy())))
    for part in (part for part in state.assembly.model.components if not (part.labels or part.hidden)):
        nodes = np.arange(part.first, part.nodes.stop)
        tables = (some.nodes(nodes).summary() for some in (posterior, better.posterior))
        gaps[part.name] = float(np.sqrt(np.mean(_gaps(*tables) ** 2)))
    worst = max(gaps, key=gaps.__getitem__)
    finding = (
        f"method={state.call.method.name!r} is not accurate for this model: the interval of {worst!r} is off by "
        f"{gaps[worst]:.2f} posterior sd. Refit with method='auto', which corrects it, or with method='mcmc'."
    )
    return _Error(float(gaps[worst]), "against method='auto'", finding, worst)


def _gaps(own: Array, better: Array) -> Array:
    """The largest gap in a quantile, in units of the better interval, since a long tail's sd is unstable."""
    width = (better[:, 4] - better[:, 2]) / 3.92
    return np.abs(own - better)[:, 2:5].max(axis=1, initial=0) / np.where(width > 0, width, np.inf)
