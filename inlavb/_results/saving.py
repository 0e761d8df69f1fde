"""`fit.save` and `inlavb.load`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from inlavb._errors import InlavbError, listing
from inlavb._machine import one_blas_thread
from inlavb._results.core import Call, checked_seed
from inlavb._results.tables import Tables
from inlavb._types import Array

if TYPE_CHECKING:
    from inlavb._results.fit import Fit


class Saving(Tables):
    def save(self, path: Any) -> None:
        """Write the fit, with the columns that it read, to one file that `inlavb.load` opens: `fit.save("a.inlavb")`.

        The file holds no pickle. An earlier file at `path` is replaced only once the new one is whole.
        """
        from inlavb._storage import archive

        archive.write(archive.as_path(path), *self._stored()[:2])

    def __reduce__(self) -> tuple:
        """A fit holds modules and compiled objects, which do not pickle, so it travels in its saved form."""
        return _restore, (*self._stored(), True)

    def _stored(self) -> tuple[dict[str, Any], list[Array], dict[str, Any]]:
        """The document, its arrays, and the objects that neither can hold."""
        from inlavb import __version__
        from inlavb._storage import archive
        from inlavb._storage.description import describe_model
        from inlavb._storage.fingerprints import take_fingerprints
        from inlavb._storage.keys import Keys, layout_of
        from inlavb._storage.posteriors import describe_posterior
        from inlavb._storage.values import Writer

        call, assembly, write = self._call, self._assembly, Writer()
        layout = layout_of(assembly.model)
        keys = Keys(assembly.model, layout)
        with one_blas_thread():
            parts = {
                "call": {"method": call.method, "defaults": call.defaults, "seed": call.seed},
                "model": describe_model(assembly, call.formula, call.priors),
                "layout": layout,
                "fingerprints": take_fingerprints(assembly, self._posterior, keys),
                "posterior": describe_posterior(self._posterior, keys),
                "tables": {"fixed": self._fixed, "hyper": self._hyper, "random": dict(self._random)},
            }
        body = write(parts)
        head = {"format": archive.FORMAT, "version": archive.VERSION, "release": __version__}
        head |= {"arrays": len(write.arrays), "context": {name: _kind(one) for name, one in write.context.items()}}
        return head | body, write.arrays, write.context


def _kind(value: Any) -> str:
    if isinstance(value, type):
        return "a class"
    return "a function" if hasattr(value, "__name__") else f"a {type(value).__name__} object"


def load(path: Any, *, context: Mapping[str, Any] | None = None, trusted: bool = False) -> "Fit":
    """Open a fit that `fit.save` wrote. It needs none of the original data or files, and repeats no inference.

    context: your own functions, families and latent models, which a file cannot hold, by the names that the error
        for their absence gives.
    trusted: a formula is code, and loading runs it. Without this, one that goes beyond columns, literals, operators
        and common mathematical functions is refused.

    >>> import inlavb, tempfile
    >>> fit = inlavb.fit("CRIME ~ log(INC)", inlavb.datasets.load("columbus"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/crime.inlavb")
    ...     inlavb.load(f"{folder}/crime.inlavb").fixed.equals(fit.fixed)
    True
    """
    from inlavb._storage import archive

    if not isinstance(context, Mapping | None):
        raise InlavbError(f"context= is a {type(context).__name__}. Give a dict, such as {{'bend': bend}}.")
    if not isinstance(trusted, bool):
        raise InlavbError(f"trusted={trusted!r} must be True or False.")
    path = archive.as_path(path)
    document, arrays = archive.read(path)
    try:
        return _restore(document, arrays, context or {}, trusted)
    except ImportError as error:
        raise InlavbError(f"The saved fit needs a module that cannot be imported ({error}). Install it.") from error
    except (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, InlavbError):
            raise
        cause = f"{type(error).__name__}: {error}"
        if context:
            raise InlavbError(f"The saved fit could not be rebuilt ({cause}). Check what context= holds.") from error
        raise archive.damaged(path, cause) from error


def _restore(document: dict[str, Any], arrays: list[Array], context: Mapping[str, Any], trusted: bool) -> "Fit":
    from inlavb._results.fit import Fit
    from inlavb._storage.description import rebuild_model
    from inlavb._storage.fingerprints import check_fingerprints
    from inlavb._storage.keys import Keys
    from inlavb._storage.posteriors import rebuild_posterior
    from inlavb._storage.values import Reader

    if absent := {name: kind for name, kind in document["context"].items() if name not in context}:
        needs = " and ".join(f"{name!r} ({kind})" for name, kind in absent.items())
        raise InlavbError(
            f"The saved fit uses {needs}, which a file cannot hold. Define the same again, and pass "
            f"context={{{listing(list(absent)[:1])}: ...}}."
        )
    read = Reader(arrays, context, trusted)
    call, model, tables = (read(document[part]) for part in ("call", "model", "tables"))
    with one_blas_thread():
        assembly = rebuild_model(model, call["defaults"], trusted)
        keys = Keys(assembly.model, read(document["layout"]))
        check_fingerprints(assembly, read(document["fingerprints"]), keys)
        posterior = rebuild_posterior(read(document["posterior"]), keys)
    texts, families = ([entry[part] for entry in model["formulas"]] for part in ("text", "family"))
    formula = {"text": texts[0], "list": texts, "dict": dict(zip(assembly.predictors, texts))}[model["form"]]
    family, seed = families[0] if model["form"] == "text" else families, checked_seed(call["seed"])
    fit = Fit(Call(formula, family, {}, model["priors"], call["defaults"], call["method"], seed), assembly, posterior)
    vars(fit).update(_fixed=tables["fixed"], _hyper=tables["hyper"])
    fit._random._tables.update(tables["random"])
    return fit
