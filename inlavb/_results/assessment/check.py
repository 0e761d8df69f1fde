"""Whether to trust a fit."""

import textwrap
from collections.abc import Iterable
from functools import cached_property
from html import escape
from typing import Any

import numpy as np

from inlavb._errors import InlavbError, listing
from inlavb._inference.automatic import automatic
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.separation import separated
from inlavb._machine import one_blas_thread
from inlavb._results.tables import Tables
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
        head, *findings = self._lines()
        items = (textwrap.fill(finding, 100, initial_indent="- ", subsequent_indent="  ") for finding in findings)
        return "\n".join([textwrap.fill(head, 100), *items])

    def _repr_html_(self) -> str:
        head, *findings = map(escape, self._lines())
        items = "".join(f"<li>{finding}</li>" for finding in findings)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p><ul>{items}</ul></div>'


class Checking(Tables):
    def check(self) -> Check:
        """Reasons to distrust the fit, in plain words with remedies: `print(fit.check())`, or `fit.check().ok`.

        It covers convergence, mass at the edge of the integration, separation, a mesh too coarse for the range, a
        hyperparameter that its prior alone decides, and the approximation's error. For a method other than "auto"
        or "mcmc" that error is measured against "auto", which takes as long as a fit. With more than 60
        hyperparameters it is reported as unknown instead.
        """
        error, basis, finding = self._error
        findings = [*self._posterior.findings, *self._term_findings(), *self._prior_findings()]
        return Check(findings + [finding] * (error > _NOTABLE), error, basis)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The method's own figures, such as `fit.diagnostics["elbo"]` for MFVB, or R-hat for MCMC."""
        return dict(self._posterior.diagnostics)

    def _urgent_findings(self) -> list[str]:
        """Those that every fit looks for, since they are cheap and its numbers mislead without them."""
        singular = self._assembly.covariance_findings(self._posterior.coordinate)
        return [*self._separation_findings(), *self._improper_findings(), *singular]

    def _improper_findings(self) -> list[str]:
        hypers = self._assembly.model.hypers
        return [
            f"The posterior of {hyper.name!r} spans many orders of magnitude under a flat prior, and may be improper. "
            "Give it a proper prior, such as PCSd or HalfCauchy."
            for hyper in hypers.free
            if isinstance(hyper.prior, Flat)
            and hyper.range.high == np.inf > -hyper.range.low
            and np.ptp(self._posterior.coordinate(hypers.places[hyper.name].start).quantile([0.025, 0.975])) > 8
        ]

    def _separation_findings(self) -> list[str]:
        names = {node: name for name, (node, _) in self._coefficients.items() if node >= 0}
        found = separated(self._posterior)
        if not len(found):
            return []
        return [
            f"The data bound {listing([names[node] for node in found], 10)} on one side only, as when a group has no "
            "events or a covariate separates the outcomes. The other end of the interval comes from the prior. "
            "Merge levels, or choose a prior that you can defend, such as Normal(0, 2.5)."
        ]

    def _term_findings(self) -> list[str]:
        medians, hypers, findings = self._hyper["q0.5"].to_dict(), self._assembly.model.hypers.all, []
        medians |= {name: hyper.held for name, hyper in hypers.items() if not hyper.size}
        for name, effect in self._assembly.effects.items():
            own = {key.removeprefix(f"{name}."): value for key, value in medians.items() if key.startswith(f"{name}.")}
            findings += effect.findings(own)
        return findings

    def _prior_findings(self) -> list[str]:
        hypers, findings = self._assembly.model.hypers, []
        for hyper in (hyper for hyper in hypers.free if hyper.size == 1):
            marginal = self._posterior.coordinate(hypers.places[hyper.name].start)
            low, high = marginal.quantile([1e-4, 1 - 1e-4])
            grid = np.linspace(low, high, 400)
            with np.errstate(all="ignore"):
                prior = np.nan_to_num(np.exp(hyper.log_prior(grid[:, None])))
            # An improper prior has no scale to compare on.
            overlap = (
                np.trapezoid(np.minimum(prior, marginal.pdf(grid)), grid) if np.trapezoid(prior, grid) < 1.02 else 0
            )
            if overlap > _PRIOR_OVERLAP and not isinstance(hyper.prior, Flat):
                findings.append(
                    f"The prior alone decides {hyper.name!r}: its posterior shares {overlap:.0%} of its mass with the "
                    f"prior, {hyper.prior!r}. Do not report it as an estimate. Refit under another prior to see what "
                    "depends on it, or choose a simpler model."
                )
        return findings

    @cached_property
    def _error(self) -> tuple[float, str, str]:
        posterior = self._posterior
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
            with one_blas_thread(), Runner(seed=self._call.seed) as runner:
                better = Tables(self._call, self._assembly, automatic(self._assembly.model, runner))
        except InlavbError as error:
            return np.inf, "since no better fit was found", f"The error could not be measured. {error}"
        gaps: dict[str, float] = {}
        for own, other in ((self._fixed, better._fixed), (self._hyper, better._hyper)):
            gaps |= dict(zip(map(repr, own.index), _gaps(own.to_numpy(), other.loc[own.index].to_numpy())))
        for part in (part for part in self._assembly.model.components if not part.labels):
            nodes = np.arange(part.first, part.nodes.stop)
            tables = (some.nodes(nodes).summary() for some in (posterior, better._posterior))
            gaps[f"the term {part.name!r}"] = float(np.sqrt(np.mean(_gaps(*tables) ** 2)))
        worst = max(gaps, key=gaps.__getitem__)
        finding = (
            f"method={self._call.method.name!r} is not accurate for this model: the interval of {worst} is off by "
            f"{gaps[worst]:.2f} posterior sd. Refit with method='auto', which corrects it, or with method='mcmc'."
        )
        return float(gaps[worst]), "against method='auto'", finding


def _gaps(own: Array, better: Array) -> Array:
    """The largest gap in a quantile, in units of the better interval, since a long tail's sd is unstable."""
    width = (better[:, 4] - better[:, 2]) / 3.92
    return np.abs(own - better)[:, 2:5].max(axis=1, initial=0) / np.where(width > 0, width, np.inf)
