"""A fit's state as a document and arrays, and back. Files, pickles and copies all go through this form."""

from collections.abc import Mapping
from typing import Any

from inlavb._assembly.assemble import Assembly
from inlavb._errors import InlavbError, listing
from inlavb._machine import one_blas_thread
from inlavb._results.core import Call, checked_seed
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.methods._registry import find_method
from inlavb.priors._base import Prior


def save(state: FitState, path: Any) -> None:
    """Write the fit, with the columns that it read, to one file that `inlavb.load` opens. It holds no pickle.

    Parameters
    ----------
    path : str or Path
        An earlier file there is replaced only once the new one is whole.

    Examples
    --------
    >>> import tempfile
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/crime.inlavb")
    ...     inlavb.load(f"{folder}/crime.inlavb").fixed.equals(fit.fixed)
    True
    """
    from inlavb._storage import archive

    archive.write(archive.as_path(path), *describe(state)[:2])


def describe(state: FitState) -> tuple[dict[str, Any], list[Array], dict[str, Any]]:
    """The document, its arrays, and the objects that neither can hold."""
    from inlavb._storage import archive
    from inlavb._storage.description import describe_model
    from inlavb._storage.fingerprints import take_fingerprints
    from inlavb._storage.keys import Keys, layout_of
    from inlavb._storage.posteriors import describe_posterior
    from inlavb._storage.values import Writer
    from inlavb._version import __version__

    call, assembly, write = state.call, state.assembly, Writer()
    layout = layout_of(assembly.model)
    keys = Keys(assembly.model, layout)
    with one_blas_thread():
        parts = {
            "call": {"method": call.method, "defaults": call.defaults, "seed": call.seed, **_given(state)},
            "model": describe_model(assembly, call.formula, call.priors),
            "layout": layout,
            "fingerprints": take_fingerprints(assembly, state.posterior, keys),
            "posterior": describe_posterior(state.posterior, keys),
            "tables": {"fixed": state.fixed, "hyper": state.hyper, "random": dict(state.terms)},
        }
    body = write(parts)
    head = {"format": archive.FORMAT, "version": archive.VERSION, "release": __version__}
    head |= {"arrays": len(write.arrays), "context": {name: _kind(one) for name, one in write.context.items()}}
    return head | body, write.arrays, write.context


def _given(state: FitState) -> dict[str, Any]:
    """What the user chose, apart from what the data then settled, so that a loaded fit can be refitted to others."""
    predictors = state.assembly.predictors.values()
    families = [
        None if one.settled_family() is given else given for one, given in zip(predictors, state.given_families)
    ]
    return {"priors": dict(state.call.priors or {}), "families": families}


def with_priors(state: FitState, priors: Mapping[str, Prior]) -> Assembly:
    """The same model on the same nodes, with some priors replaced."""
    from inlavb._storage.description import describe_model, rebuild_model
    from inlavb._storage.values import Reader, Writer

    write = Writer()
    document = write(describe_model(state.assembly, state.call.formula, state.call.priors))
    model = Reader(write.arrays, write.context, True)(document)
    return rebuild_model(model | {"priors": model["priors"] | dict(priors)}, state.call.defaults, True)


def _kind(value: Any) -> str:
    if isinstance(value, type):
        return "a class"
    return "a function" if hasattr(value, "__name__") else f"a {type(value).__name__} object"


def rebuild(document: dict[str, Any], arrays: list[Array], context: Mapping[str, Any], trusted: bool) -> FitState:
    from inlavb._storage.posteriors import rebuild_posterior
    from inlavb._storage.reassembly import reassemble
    from inlavb._storage.values import Reader

    if absent := {name: kind for name, kind in sorted(document["context"].items()) if name not in context}:
        needs = " and ".join(f"{name!r} ({kind})" for name, kind in absent.items())
        raise InlavbError(
            f"The saved fit uses {needs}, which a file cannot hold. Define the same again, and pass "
            f"context={{{listing(list(absent)[:1])}: ...}}."
        )
    read = Reader(arrays, context, trusted)
    call, model, tables = (read(document[part]) for part in ("call", "model", "tables"))
    with one_blas_thread():
        layout, fingerprints = (read(document[part]) for part in ("layout", "fingerprints"))
        assembly, keys = reassemble(model, call["defaults"], trusted, layout, fingerprints)
        posterior = rebuild_posterior(read(document["posterior"]), keys)
    texts, families = ([entry[part] for entry in model["formulas"]] for part in ("text", "family"))
    formula = {"text": texts[0], "list": texts, "dict": dict(zip(assembly.predictors, texts))}[model["form"]]
    # The first release did not tell what was given from what was settled.
    families = [given or own for given, own in zip(call.get("families", families), families, strict=True)]
    priors = dict(call.get("priors", model["priors"]))
    family, seed = families[0] if model["form"] == "text" else families, checked_seed(call["seed"])
    method = find_method(call["method"])
    state = FitState(Call(formula, family, {}, priors, call["defaults"], method, seed), assembly, posterior)
    _adopt_tables(state, tables)
    return state


def _adopt_tables(state: FitState, tables: dict[str, Any]) -> None:
    """The stored tables stand in for computed ones, so that they keep their numbers in every release."""
    from inlavb._storage.checks import summary_table

    measured = state.assembly.measured
    hypers = [name for name in state.quantities(state.assembly.model.hypers.initial[None]) if name not in measured]
    fixed = summary_table(tables["fixed"], "fixed", [*state.coefficients, *measured])
    vars(state).update(fixed=fixed, hyper=summary_table(tables["hyper"], "hyper", hypers))
    for key in state.terms.keys() & tables["random"].keys():
        state.terms.computed[key] = summary_table(tables["random"][key], key)
