"""The classes of a categorical response that the data declare but do not hold."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import listing, warn
from inlavb.families._response import Response


def warn_of_empty_classes(given: Any, response: Response, ordered: bool) -> None:
    """`given` is the response as the user holds it, with the categories that reading it dropped."""
    levels = response.levels or ()
    dtype = getattr(given, "dtype", None)
    declared = dtype.categories if isinstance(dtype, pd.CategoricalDtype) else levels
    present = {levels[int(code)] for code in np.unique(response.y)}
    estimates = "cut points" if ordered else "coefficients"
    if dropped := [level for level in declared if level not in levels]:
        warn(
            f"The response {response.name!r} has no row of the class {listing(dropped)}, which is therefore not "
            f"identified, and the model leaves it out: the {estimates} and predicted probabilities are for "
            f"{listing(levels, 20)}. Merge it with a neighbour, or drop it with .cat.remove_unused_categories()."
        )
    if unweighted := [level for level in levels if level not in present]:
        warn(
            f"The response {response.name!r} has the class {listing(unweighted)} only in rows with no weight, so the "
            f"data cannot {'place its cut point' if ordered else 'identify its coefficients'}. "
            "Merge it with a neighbour, or drop those rows."
        )
