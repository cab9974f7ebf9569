"""A costly smooth function at many points, from its values at a few."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from pymc_cs.engine.integration.lattice import Lattice, along

Function = Callable[[np.ndarray], np.ndarray]


class Interpolant:
    """A Chebyshev series on a box. ``series`` is terms × outputs."""

    def __init__(self, low: np.ndarray, high: np.ndarray, series: np.ndarray) -> None:
        self._low, self._width, self._lengths = low, high - low, series.shape[:-1]
        self.series = series.reshape(-1, series.shape[-1])

    def _along_axes(self, points: np.ndarray) -> list[np.ndarray]:
        local = 2 * (points - self._low) / self._width - 1
        pairs = zip(local.T, self._lengths, strict=True)
        return [chebyshev.chebvander(column, length - 1).T for column, length in pairs]

    def basis(self, points: np.ndarray) -> np.ndarray:
        """The value of each term's polynomial: points × terms."""
        basis, *others = self._along_axes(points)
        for factor in others:
            basis = (basis[:, None] * factor).reshape(-1, len(points))
        return basis.T

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self.series.shape[1] >= self._lengths[0]:
            return self.basis(points) @ self.series
        # With few outputs, one axis at a time takes less memory than the whole basis.
        first, *others = self._along_axes(points)
        values = self.series.reshape(len(first), -1).T @ first
        for factor in others:
            values = np.einsum("ijn,in->jn", values.reshape(len(factor), -1, len(points)), factor)
        return values.T


def interpolant(
    function: Function, points: np.ndarray, tolerance: float, most: int
) -> Interpolant | None:
    """A stand-in for ``function`` (n × k → n × outputs) on the box that holds the points.

    Each axis gains nodes until its last terms are below ``tolerance`` in every output, so outputs
    should be on a scale of one. None if that takes more than ``most`` evaluations.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    high = np.maximum(high, low + 1e-6)
    effort = (high - low) * (3 if tolerance < 1e-5 else 1)
    lengths = np.where(effort < 0.7, 5, np.where(effort < 3, 9, 17))
    lattice = Lattice(function)
    while lengths.prod() <= most:
        axes = zip(low, high, lengths, strict=True)
        lattice.set_knots([start + (stop - start) * _nodes(n) for start, stop, n in axes])
        series = lattice.values
        for axis, length in enumerate(lengths):
            series = along(_to_series(length), series, axis)
        last = np.array([_last_terms(series, axis) for axis in range(len(lengths))])
        if np.all(last < tolerance):
            return Interpolant(low, high, series)
        lengths = np.where(last < tolerance, lengths, 2 * lengths - 1)
    return None


def _last_terms(series: np.ndarray, axis: int) -> float:
    """The size of the first term that is missing, judged from the last three."""
    third, second, last = (np.abs(series.take(index, axis)).max() for index in (-3, -2, -1))
    rate = min(1.0, np.sqrt(last / max(third, 1e-300)))
    return float(max(last, second * rate) * max(rate, 0.1))


def _nodes(length: int) -> np.ndarray:
    """Chebyshev nodes on [0, 1], computed so that those of a shorter length recur exactly."""
    return (1 - np.cos(np.pi * (np.arange(length) / (length - 1)))) / 2


@cache
def _to_series(length: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(2 * _nodes(length) - 1, length - 1))
