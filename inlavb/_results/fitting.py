"""The steps of a fit, from its arguments to its state. `inlavb.fit` and `Fit.update` both take them."""

from collections.abc import Callable, Mapping
from typing import Any

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.bounding import bound_terms
from inlavb._build import build_model
from inlavb._errors import warn
from inlavb._inference.parallel.runner import Runner
from inlavb._linalg.compiler import notice
from inlavb._machine import one_blas_thread
from inlavb._pilot import settle_resolution, shadow_plateaus
from inlavb._results.assessment.check import urgent_findings
from inlavb._results.core import Call, checked_executor
from inlavb._results.state import FitState
from inlavb.methods._base import run_method, wants_conjugate_defaults


def run_fit(
    call: Call,
    data: Any,
    scope: Mapping[str, Any],
    executor: Any,
    progress: bool | None,
    prepare: Callable[[Assembly], None] | None = None,
) -> FitState:
    """`prepare` sees the model before any search, and may say where that starts."""
    if progress is False:
        notice.withhold()
    conjugate = wants_conjugate_defaults(call.method)
    with one_blas_thread(), Runner(checked_executor(executor), progress, call.seed) as runner:
        assembly = build_model(
            call.formula, data, call.family, call.by_row, call.priors, call.defaults, scope, conjugate
        )
        assembly, unbounded = bound_terms(assembly)
        if prepare is not None:
            prepare(assembly)
        assembly = settle_resolution(assembly, runner)
        if call.method.name == "auto":
            assembly = shadow_plateaus(assembly, runner)
        state = FitState(call, assembly, run_method(call.method, assembly.model, runner))
        state.posterior.findings += unbounded + urgent_findings(state)
    for finding in state.posterior.findings:
        warn(finding)
    return state
