"""Whether to trust a fit."""

import textwrap
from collections.abc import Iterable
from functools import partial
from html import escape

import numpy as np

from inlavb._errors import InlavbError, listing, printable
from inlavb._inference.automatic import automatic
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.separation import separated
from inlavb._machine import one_blas_thread
from inlavb._results.state import FitState, once
from inlavb._types import Array
from inlavb.priors._standard import Flat

_NOTABLE = 0.25  # In posterior sds.
_PRIOR_OVERLAP = 0.87
_MOST_TO_REFIT = 60  # Hyperparameters. The default method's work grows faster than their square.


class Check(list[str]):
    """What `fit.check()` found, as a list of sentences, each with a remedy.

    error: the approximation's estimated error in posterior sds, at the worst end of a 95% interval.

    >>> import inlavb
    >>> inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).check().ok
    True
    """

    def __init__(self, findings: Iterable[str], error: float, basis: str) -> None:
        super().__init__(findings)
        self.error, self._basis = error, basis

    @property
    def ok(self) -> bool:
        """Whether nothing was found: `assert fit.check().ok`."""
        return not self

    def _lines(self) -> list[str]:
        verdict = f"{len(self)} finding{'s' * (len(self) > 1)}." if self else "No problems found."
        size = f"about {self.error:.2f} posterior sd" if np.isfinite(self.error) else "unknown"
        return [f"{verdict} The computation's error is {size}, {self._basis}.", *self]

    def __repr__(self) -> str:
        head, *findings = map(printable, self._lines())
        items = (textwrap.fill(finding, 100, initial_indent="- ", subsequent_indent="  ") for finding in findings)
        return "\n".join([textwrap.fill(head, 100), *items])

    def _repr_html_(self) -> str:
        head, *findings = map(escape, self._lines())
        items = "".join(f"<li>{finding}</li>" for finding in findings)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p><ul>{items}</ul></div>'


def check(state: FitState) -> Check:
    error, basis, finding = _error(state)
    # A fit that an earlier release saved has no findings of its terms.
    findings = list(dict.fromkeys([*state.posterior.findings, *_term_findings(state), *_prior_findings(state)]))
    if error > _NOTABLE:
        findings.append(finding)
    return Check(findings, float(error), basis)


def urgent_findings(state: FitState) -> list[str]:
    """Those that every fit looks for, since they are cheap and its numbers mislead without them."""
    singular = state.assembly.covariance_findings(state.posterior.coordinate)
    return [*_separation_findings(state), *_improper_findings(state), *singular, *_term_findings(state)]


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
        hyper = hypers.all[f"{term}.{name}"]
        if not hyper.size:
            return hyper.held
        middle = state.posterior.coordinate(hypers.places[hyper.name].start).quantile([0.5])
        return hyper.value(middle[:, None]).item()

    effects = state.assembly.effects.items()
    return [finding for name, effect in effects for finding in effect.findings(partial(median, name))]


def _prior_findings(state: FitState) -> list[str]:
    hypers, findings = state.assembly.model.hypers, []
    for hyper in (hyper for hyper in hypers.free if hyper.size == 1):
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
def _error(state: FitState) -> tuple[float, str, str]:
    posterior = state.posterior
    if np.isfinite(posterior.error):
        remedy = "Refit with method='mcmc', with more draws if it was the method."
        finding = f"Intervals may be off by {posterior.error:.2f} posterior sd. {remedy}"
        return posterior.error, "by the method's own estimate", finding
    if (count := posterior.model.hypers.size) > _MOST_TO_REFIT:
        finding = (
            f"The error was not measured, since method='auto' is slow for {count:,} hyperparameters. The intervals "
            "may be too narrow. Refit with method='auto' to compare, perhaps on fewer responses at a time."
        )
        return np.inf, "since no better fit was tried", finding
    try:
        with one_blas_thread(), Runner(seed=state.call.seed) as runner:
            better = FitState(state.call, state.assembly, automatic(state.assembly.model, runner))
    except InlavbError as error:
        return np.inf, "since no better fit was found", f"The error could not be measured. {error}"
    gaps: dict[str, float] = {}
    for own, other in ((state.fixed, better.fixed), (state.hyper, better.hyper)):
        gaps |= dict(zip(map(repr, own.index), _gaps(own.to_numpy(), other.loc[own.index].to_numpy())))
    for part in (part for part in state.assembly.model.components if not part.labels):
        nodes = np.arange(part.first, part.nodes.stop)
        tables = (some.nodes(nodes).summary() for some in (posterior, better.posterior))
        gaps[f"the term {part.name!r}"] = float(np.sqrt(np.mean(_gaps(*tables) ** 2)))
    worst = max(gaps, key=gaps.__getitem__)
    finding = (
        f"method={state.call.method.name!r} is not accurate for this model: the interval of {worst} is off by "
        f"{gaps[worst]:.2f} posterior sd. Refit with method='auto', which corrects it, or with method='mcmc'."
    )
    return float(gaps[worst]), "against method='auto'", finding


def _gaps(own: Array, better: Array) -> Array:
    """The largest gap in a quantile, in units of the better interval, since a long tail's sd is unstable."""
    width = (better[:, 4] - better[:, 2]) / 3.92
    return np.abs(own - better)[:, 2:5].max(axis=1, initial=0) / np.where(width > 0, width, np.inf)
