"""The normal distribution's log probability and its slope as one kernel, for probits and censored normal values.

Φ(−a) = M(a) exp(−a² / 2) for a ≥ 0, and (a + c) M(a) is nearly a polynomial in (a − c) / (a + c) on the whole half line
(Schonfelder 1978).
"""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.elementary import scalar, scalar_exp, scalar_log, scalar_log1p
from inlavb._types import Array

_CENTRE = 4.0  # The c at which the series is shortest.
_DEGREE = 20  # Enough for fourteen digits.
_PEAK = 1 / math.sqrt(2 * math.pi)


def _scaled_tail(place: Array) -> Array:
    size = _CENTRE * (1 + place) / (1 - place)
    return (size + _CENTRE) * special.erfcx(size / math.sqrt(2)) / 2


_SERIES = chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_tail, _DEGREE))  # type: ignore[type-var, arg-type]
_series = scalar(lambda place: place.series(_SERIES.tolist()))


def normal_tail(z: Array) -> tuple[Array, Array]:
    """log Φ(z), and its derivative φ(z) / Φ(z)."""
    z = np.asarray(z)
    value = np.empty(z.shape)
    slope = np.empty(z.shape)
    _fill(packed(z).reshape(-1), value.reshape(-1), slope.reshape(-1))
    return value, slope


@kernel
def _fill(z: Array, value: Array, slope: Array) -> None:
    given, values, slopes = pointer(z, 0), pointer(value, 0), pointer(slope, 0)
    for place in range(len(z)):
        inverse = 1 / (abs(given[place]) + _CENTRE)
        slopes[place] = inverse * _series(1 - 2 * _CENTRE * inverse)
    for place in range(len(z)):
        own, scaled = given[place], slopes[place]
        bell = scalar_exp(-own * own / 2)
        values[place] = scalar_log(scaled) - own * own / 2 if own < 0 else scalar_log1p(-scaled * bell)
        slopes[place] = _PEAK / scaled if own < 0 else _PEAK * bell / (1 - scaled * bell)
