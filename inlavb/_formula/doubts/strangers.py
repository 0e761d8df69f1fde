"""Frames of a joint model whose ids do not meet."""

import pandas as pd

from inlavb._errors import listing, warn
from inlavb._labels import find_twin, spelt_apart
from inlavb._spatial.graphs.labels import distinct_labels


def warn_of_strangers(column: pd.Series, other: pd.Series, text: str) -> None:
    """`text` is the term that should join the two columns."""
    labels = distinct_labels(column)[1]
    known = distinct_labels(other)[1]
    absent = labels[~labels.isin(known)]
    if twins := find_twin(absent.tolist(), known.tolist()):
        here, there = spelt_apart(*twins)
        warn(
            f"The column {column.name!r} has {here} in one formula's rows and {there} in another's, and {text} counts "
            "them as different. If they are the same, spell the ids alike in all the frames."
        )
    elif len(absent) == len(labels):
        warn(
            f"The column {column.name!r} has no value in common between the formulas that {text} joins: one has "
            f"{listing(labels, 3)}, and the other {listing(known, 3)}. So nothing links them. Give each subject the "
            "same id in all the frames."
        )
