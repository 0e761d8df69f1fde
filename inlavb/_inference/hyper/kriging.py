"""A smooth function from its values and gradients at a few points, as a Gaussian process (Morris and others 1993).

Far from the points it returns to a constant, where a polynomial would run away, and it says how unsure it is.
"""

import numpy as np
from scipy import linalg

from inlavb._types import Array

_LENGTH = 3.0  # Of the squared exponential correlation, in the points' units.


class Kriging:
    """`noise` is each point's error, in its value and its slopes, over the process's own sd."""

    def __init__(self, points: Array, values: Array, gradients: Array, noise: Array) -> None:
        self._points = points / _LENGTH
        count, size = points.shape
        gaps = self._points[:, None] - self._points
        near = _correlations(self._points, self._points)
        slopes = (np.eye(size) - gaps[..., None] * gaps[..., None, :]) * near[..., None, None]
        first = self._with_data(self._points)
        rest = np.c_[first[:, count:].T, slopes.transpose(0, 2, 1, 3).reshape(count * size, -1)]
        matrix = np.r_[first, rest] + np.diag(np.r_[noise, np.repeat(noise * _LENGTH, size)] ** 2)
        self._root = linalg.cholesky(matrix, lower=True)

        observed = self._whitened(np.r_[values, _LENGTH * gradients.ravel()])
        ones = self._whitened(np.r_[np.ones(count), np.zeros(count * size)])
        self._level = ones @ observed / (ones @ ones)
        residuals = observed - self._level * ones
        self._variance = np.mean(residuals**2)
        self._weights = linalg.solve_triangular(self._root, residuals, lower=True, trans="T")

    def __call__(self, places: Array) -> Array:
        places = places / _LENGTH
        count = len(self._points)
        along = self._weights[count:].reshape(count, -1)
        factors = self._weights[:count] + places @ along.T - np.vecdot(self._points, along)
        return self._level + np.vecdot(_correlations(places, self._points), factors)

    def errors(self, places: Array, weights: Array) -> Array:
        """The sd of each row of `weights` times the function at these places."""
        places = places / _LENGTH
        before = np.vecdot(weights @ _correlations(places, places), weights)
        explained = np.sum(self._whitened((weights @ self._with_data(places)).T) ** 2, axis=0)
        return np.sqrt(self._variance * np.maximum(before - explained, 0))

    def _with_data(self, places: Array) -> Array:
        """The correlations of the function at some places with its values at the points, then with its slopes."""
        near = _correlations(places, self._points)
        slopes = (places[:, None] - self._points) * near[..., None]
        return np.c_[near, slopes.reshape(len(places), -1)]

    def _whitened(self, right: Array) -> Array:
        return linalg.solve_triangular(self._root, right, lower=True)


def _correlations(one: Array, other: Array) -> Array:
    return np.exp(one @ other.T - np.vecdot(one, one)[:, None] / 2 - np.vecdot(other, other) / 2)
