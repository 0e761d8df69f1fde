"""The model of a saved fit, in the reading of its formula that gives the saved fingerprints."""

from contextlib import suppress
from typing import Any

from inlavb._assembly.assemble import Assembly
from inlavb._errors import InlavbError
from inlavb._storage.description import rebuild_model
from inlavb._storage.fingerprints import check_fingerprints
from inlavb._storage.keys import Keys
from inlavb._storage.shared_states import possible_readings


def reassemble(
    model: dict[str, Any], defaults: str, trusted: bool, layout: Any, fingerprints: dict[str, Any]
) -> tuple[Assembly, Keys]:
    def checked(assembly: Assembly) -> tuple[Assembly, Keys]:
        keys = Keys(assembly.model, layout)
        check_fingerprints(assembly, fingerprints, keys)
        return assembly, keys

    assembly = rebuild_model(model, defaults, trusted)
    try:
        return checked(assembly)
    except InlavbError:
        for reading in possible_readings(model):
            with suppress(InlavbError):
                found = checked(rebuild_model(model, defaults, trusted, reading))
                reading.warn()
                return found
        raise
