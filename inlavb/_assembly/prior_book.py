"""The user's `priors=`, handed out by name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from inlavb._errors import InlavbError, suggestion
from inlavb._model.hyperparameters import Hyperparameters, View
from inlavb.priors._anisotropy import APART, Anisotropy, AnisotropyParameter
from inlavb.priors._base import Parameter, Prior, as_saved
from inlavb.priors._covariance import Covariance, CovarianceParameter
from inlavb.priors._hyper import Hyper, addresses
from inlavb.priors._penalised import PCSd
from inlavb.priors._standard import Fixed, Flat, HalfCauchy, Normal


class SavedPriors(dict[str, Prior]):
    """The priors of a saved fit. `own` describes, by key, the defaults that have no public form to be stored in."""

    def __init__(self, stored: Mapping[str, Prior], own: Mapping[str, str]) -> None:
        super().__init__(stored)
        self.own = own


class InheritedPriors(dict[str, Prior]):
    """The priors of an earlier fit. Those for parts that the new model lacks are dropped, and are no error."""


class PriorBook:
    """`used` lists every prior in force, under the name of the quantity that it is on."""

    def __init__(self, given: Any, conjugate: bool = False) -> None:
        self._conjugate = conjugate
        if not isinstance(given, Mapping | None):
            raise InlavbError("priors= must be a dict, such as {'time.sd': priors.PCSd(1, 0.01)}.")
        self._given: dict[str, Prior] = dict(given or {})
        for key, prior in self._given.items():
            if not isinstance(prior, Prior):
                raise InlavbError(
                    f"The prior for {key!r} is {prior!r}. Give one from inlavb.priors, such as Normal(0, 1), or "
                    "Fixed(value) to hold a value."
                )
        self._saved = given.own if isinstance(given, SavedPriors) else None
        self._valid = ["*"]
        self._inherited = given if isinstance(given, InheritedPriors) else None
        self.used: dict[str, Prior] = {}
        self.hypers = Hyperparameters()

    @property
    def chooses_freely(self) -> bool:
        """Whether the model may gain hyperparameters of its own choice. A saved fit and mean field have theirs."""
        return self._saved is None and not self._conjugate

    def take(self, key: str) -> Prior | None:
        """The user's prior under a key, which hereby becomes valid."""
        self._valid.append(key)
        return self._given.get(key)

    def given(self, name: str) -> Prior | None:
        """The user's prior for a coefficient that the model may turn out not to have."""
        return self._given.get(name, self._given.get("*"))

    def coefficient(self, name: str, default: Prior) -> Prior:
        prior = self.take(name) or self._given.get("*", default)
        if prior is not default and not isinstance(prior, Normal | Flat | Fixed):
            raise InlavbError(f"The coefficient {name!r} has the prior {prior!r}. Give it Normal, Flat or Fixed.")
        self.used[name] = prior
        return prior

    def view(self, owner: str, parameters: Sequence[Parameter]) -> View:
        """The hyperparameters of a term or family, which the user knows as `<owner>.<name>`."""
        parameters = [part for one in parameters for part in self._parts(owner, one)]
        return self.hypers.view({one.name: self._hyper(f"{owner}.{one.name}", one) for one in parameters})

    def _parts(self, owner: str, parameter: Parameter) -> Sequence[Parameter]:
        """With a prior for its angle, an anisotropy is two numbers that each have their own."""
        if not isinstance(parameter, AnisotropyParameter):
            return [parameter]
        if self.take(f"{owner}.angle") is not None:
            return APART
        if self.take(f"{owner}.ratio") is not None:
            raise InlavbError(
                f"A prior for '{owner}.ratio' needs one for '{owner}.angle' too, such as Fixed(30) or Uniform(10, 60). "
                f"If the direction is unknown, give '{owner}.anisotropy' the prior Normal(0, s): the log ratio then "
                "passes 3 s with a probability of 1%."
            )
        return [parameter]

    def _hyper(self, name: str, parameter: Parameter) -> Hyper:
        if name in self.hypers.all:
            raise InlavbError(f"Two hyperparameters are named {name!r}. Give the term another name=.")
        keys = addresses(name)
        given = {key: prior for key in keys if (prior := self.take(key)) is not None}
        if len(given) > 1:
            raise InlavbError(f"The priors {' and '.join(map(repr, given))} address one hyperparameter. Keep one.")
        key = next(iter(given), name)
        if self._saved is not None:
            parameter = as_saved(parameter, self._saved.get(name))
        if self._conjugate and isinstance(parameter.prior, PCSd):  # The weak default is PCSd(3 s, 0.01).
            parameter = replace(parameter, prior=HalfCauchy(parameter.prior.u / 3))
        if isinstance(parameter, CovarianceParameter):
            hyper: Hyper = Covariance(name, parameter, given.get(key))
        elif isinstance(parameter, AnisotropyParameter):
            hyper = Anisotropy(name, parameter, given.get(key))
        else:
            hyper = Hyper(name, parameter, given.get(key), keys[key])
        self.used[hyper.key] = hyper.prior
        return hyper

    def refuse_unknown(self) -> None:
        for key in self._given:
            if key not in self._valid and self._inherited is not None:
                del self._inherited[key]
            elif key not in self._valid:
                hint = suggestion(key, self._valid, 80)
                if (intercept := re.sub(r"\w+\.(\w+)$", r"\1:Intercept", str(key))) in self._valid:
                    hint = f"That parameter has a formula, so give priors to its coefficients, such as {intercept!r}."
                raise InlavbError(f"The model has nothing named {key!r} in priors=. {hint}")
