"""The interface of a method."""

from functools import partial
from typing import ClassVar

from inlavb._errors import InlavbError
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.centring import run_centred
from inlavb._model.model import Model


class Method:
    name: ClassVar[str]
    _conjugate_defaults: ClassVar[bool] = False  # Whether it wants a half-Cauchy default for a residual sd.

    def _run(self, model: Model, runner: Runner) -> Posterior:
        raise NotImplementedError

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({options})"


def run_method(method: Method, model: Model, runner: Runner) -> Posterior:
    if method.name not in ("auto", "mcmc") and any(block.steep for block in model.blocks):
        raise InlavbError(
            f"method={method.name!r} would be far off for a likelihood that is a step, as the classical spatial "
            "probit's is. Use method='auto' or 'mcmc'."
        )
    return run_centred(partial(method._run, runner=runner), model)


def wants_conjugate_defaults(method: Method) -> bool:
    return method._conjugate_defaults
