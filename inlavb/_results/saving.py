"""`inlavb.load`. What a file holds is in `saved_form`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from inlavb._errors import InlavbError
from inlavb._machine import memory_errors
from inlavb._results.fit import Fit, restore

_restore = restore  # Pickles of release 0.1.0 name it here.


def load(path: Any, *, context: Mapping[str, Any] | None = None, trusted: bool = False) -> Fit:
    """Open a fit that `fit.save` wrote. It needs none of the original data or files, and repeats no inference.

    Parameters
    ----------
    path : str or Path
        The file.
    context : dict, optional
        Your own functions, families and latent models, which a file cannot hold, by the names that the error for their
        absence gives.
    trusted : bool
        A formula is code, and loading runs it. Without this, one that goes beyond columns, literals, operators and
        common mathematical functions is refused.

    Returns
    -------
    Fit


    Examples
    --------
    >>> import tempfile
    >>> import inlavb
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
    with memory_errors():
        document, arrays = archive.read(path)
        try:
            with np.errstate(all="ignore"):
                return restore(document, arrays, context or {}, trusted)
        except (InlavbError, MemoryError):
            raise
        except ImportError as error:
            raise InlavbError(f"The saved fit needs a module that cannot be imported ({error}). Install it.") from error
        except Exception as error:  # An edited file can make any library raise any kind.
            cause = f"{type(error).__name__}: {error!s:.200}"
            if context:
                message = f"The saved fit could not be rebuilt ({cause}). Check what context= holds."
                raise InlavbError(message) from error
            raise archive.damaged(path, cause) from error
