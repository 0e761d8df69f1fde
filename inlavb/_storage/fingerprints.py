"""Numbers that depend on the whole model but not on how it is computed, to tell whether two are the same."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._inference.posteriors.base import Posterior
from inlavb._storage.keys import Keys, different
from inlavb._types import Array

_TOLERANCE = 1e-7  # Another machine rounds differently.


def take_fingerprints(assembly: Assembly, posterior: Posterior, keys: Keys) -> dict[str, Any]:
    draws = posterior.draw(2, np.random.default_rng(0))
    probes = {"theta": keys.split_theta(draws.theta), "fields": keys.split_field(draws.fields)}
    return probes | {"labels": _labels(assembly), "numbers": _numbers(assembly, draws.theta, draws.fields)}


def check_fingerprints(assembly: Assembly, stored: dict[str, Any], keys: Keys) -> None:
    for name, labels in _labels(assembly).items():
        if name not in stored["labels"] or not _same_labels(labels, stored["labels"][name]):
            raise different(f"the labels of {name!r} differ")
    found = _numbers(assembly, keys.join_theta(stored["theta"], 2), keys.join_field(stored["fields"], 2, finite=False))
    for kind, table in found.items():
        for name, values in table.items():
            saved = stored["numbers"][kind][name]
            if kind == "likelihood":  # Its constants may move between releases, so only the change counts.
                slack = _TOLERANCE + 1e-11 * np.abs(saved).max()
                same = np.allclose(np.diff(values), np.diff(saved), _TOLERANCE, slack, equal_nan=True)
            else:
                same = np.allclose(values, saved, _TOLERANCE, 0, equal_nan=True)
            if not same:
                raise different("the likelihood differs" if kind == "likelihood" else f"the {kind} {name!r} differs")


def _labels(assembly: Assembly) -> dict[str, pd.Index]:
    found = {part.name: pd.Index(part.labels) for part in assembly.model.components if part.labels}
    effects = assembly.effects.items()
    return found | {name + suffix: table.labels for name, effect in effects for suffix, table in effect.tables.items()}


def _same_labels(own: pd.Index, saved: pd.Index) -> bool:
    if len(own) != len(saved) or own.nlevels != saved.nlevels:
        return False
    for level in range(own.nlevels):
        one, other = own.get_level_values(level), saved.get_level_values(level)
        if one.dtype.kind == other.dtype.kind == "f":
            if not np.allclose(one, other, 1e-12, 1e-9 * np.ptp(other)):
                return False
        elif not one.astype(object).equals(other.astype(object)):
            return False
    return True


@np.errstate(all="ignore")
def _numbers(assembly: Assembly, theta: Array, fields: Array) -> dict[str, dict[str, Array]]:
    """At two draws: the hyperparameters; and at the first one's θ, each prior and both fields' log-likelihood."""
    model, hypers = assembly.model, assembly.model.hypers
    natural = {hyper.name: hyper.value(theta[:, hypers.places[hyper.name]]) for hyper in hypers.free}
    priors = {}
    for part in model.components:
        # A rough vector, since a smooth one would lose its digits in an intrinsic prior.
        probe, structure = np.cos(np.arange(part.structure.size) ** 2 % 1009), part.structure
        centred = probe - structure.mean
        squares = centred @ (structure.matrix(part.view.values(theta[:1])) @ centred)
        priors[part.name] = np.array([squares, structure.constraints.shape[0]])
    setting = model.at(theta[[0, 0]])
    total = sum(block.expand(values, fields).value for block, values in zip(setting.blocks, setting.values))
    return {"hyperparameter": natural, "prior of": priors, "likelihood": {"total": np.asarray(total)}}
