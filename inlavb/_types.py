"""Type names shared across the package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Values = dict[str, Array]  # Hyperparameters by name, on their natural scale, with one value for each batch member.
