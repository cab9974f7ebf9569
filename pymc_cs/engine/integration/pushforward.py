"""The distribution of one function of several variables, without Monte Carlo error.

Space is covered by parallel lines, along the axis on which the function is least often level. Each
line is cut into short segments, and a segment's mass is spread evenly between the function's values
at its two ends. Summing over lines is then a quadrature of something smooth.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_cs.engine.linalg import blocks

Function = Callable[[np.ndarray], np.ndarray]
#: From a point's first coordinates to the values of the next at which a function has a corner.
Bends = Callable[[np.ndarray], list[float]]

_LEVELS = ndtr(np.linspace(-5, 5, 101))


@dataclass(frozen=True)
class Distribution:
    """A distribution on the line, tabulated as increasing values and their normal scores."""

    values: np.ndarray
    scores: np.ndarray

    def cdf(self, point: float) -> float:
        return float(ndtr(np.interp(point, self.values, self.scores, -np.inf, np.inf)))

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(ndtri(levels), self.scores, self.values)

    def density(self, points: np.ndarray) -> np.ndarray:
        """The density for a plot, smoothed over a quarter of a normal score."""
        centres = np.arange(self.scores[0] + 0.125, self.scores[-1] - 0.125, 0.05)
        low, middle, high = (
            np.interp(centres + s, self.scores, self.values) for s in (-0.125, 0, 0.125)
        )
        heights = np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi) * 0.25 / (high - low)
        return np.interp(points, middle, heights, 0, 0)


class Space(ABC):
    """A joint distribution that can be cut into lines. Functions take points along a last axis."""

    @property
    @abstractmethod
    def weighted_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Thousands of points, and weights that add up to one."""

    @abstractmethod
    def rule(self, bends: Bends | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Fewer points and weights, for functions that bend on a scale of one, or at ``bends``."""

    @abstractmethod
    def _lines(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the segments (lines × ends × coordinates), and their masses."""

    @property
    @abstractmethod
    def _probes(self) -> np.ndarray:
        """Typical points, and the same moved a little along each axis: (1 + axes) × n × coords."""

    @property
    def typical_points(self) -> np.ndarray:
        """A few hundred, of equal weight."""
        return self._probes[0]

    def distribution(self, function: Function) -> Distribution:
        """The distribution of a function with one value for each point."""
        probed = function(self._probes)
        changes = np.abs(probed[1:] - probed[0]) + 1e-200
        # Where the function is level along the lines, the sum over them is a staircase.
        axis = int(np.minimum(changes.sum(axis=0) / changes, 100).sum(axis=1).argmin())
        return _tabulate(*self._along(axis, function))

    def _along(self, axis: int, function: Function) -> tuple[np.ndarray, np.ndarray]:
        """The function at the ends of the segments, and the mass from each to the next."""
        if axis not in self._cut:
            self._cut[axis] = _segments(*self._lines(axis))
        points, masses = self._cut[axis]
        return function(points), masses

    @cached_property
    def _cut(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {}


def _segments(points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the segments that have mass, in one list, and the mass from each to the next."""
    masses = masses * (masses > 1e-4 * masses.mean())
    kept = np.column_stack([masses, np.zeros(len(masses))]).ravel()
    is_end = (kept > 0) | np.roll(kept > 0, 1)
    # Each coordinate's values stay side by side in memory, on which NumPy is far quicker.
    ends = points.reshape(len(kept), *points.shape[2:]).T.compress(is_end, -1)
    return ends.T, kept[is_end][:-1] / kept.sum()


def _tabulate(values: np.ndarray, masses: np.ndarray) -> Distribution:
    """The mixture of uniform distributions on these segments, at near-even normal scores."""
    step = 1 if len(masses) < 3000 else 7
    middles = (values[:-1:step] + values[1::step]) / 2
    order = np.argsort(middles)
    running = np.cumsum(masses[::step][order])
    cuts = np.interp(_LEVELS * running[-1], running, middles[order])
    # Zero is where a sign's probability is read, and where a variance's distribution may bend.
    cuts = np.append(cuts, min(max(0.0, cuts[0]), cuts[-1]))
    cuts.sort()
    cuts = np.unique(np.append(cuts, (cuts[1:] + cuts[:-1]) / 2))
    places = np.searchsorted(cuts, values)
    past = np.maximum(places[:-1], places[1:])
    below = np.cumsum(np.bincount(past, masses, len(cuts) + 1))[:-1]
    # Each cut that falls inside a segment has a share of its mass below it.
    counts = np.abs(np.diff(places)) * (masses > 0)
    owner = np.repeat(np.arange(len(masses)), counts)
    cut = np.arange(len(owner)) + (past - np.cumsum(counts))[owner]
    start, end = values[owner], values[owner + 1]
    shares = (cuts[cut] - np.minimum(start, end)) / np.abs(end - start)
    below += np.bincount(cut, masses[owner] * shares, len(cuts))
    return Distribution(cuts, ndtri(np.maximum.accumulate(np.clip(below, 1e-12, 1 - 1e-12))))


class Independent(Space):
    """Independent variables, each given by its quantile function; ``to_points`` may map them."""

    def __init__(self, quantiles: Sequence[Function], to_points: Function = np.asarray) -> None:
        self._quantiles, self._to_points = quantiles, to_points

    @cached_property
    def weighted_points(self) -> tuple[np.ndarray, np.ndarray]:
        return self._sobol_points(2**14)

    def rule(self, bends: Bends | None = None) -> tuple[np.ndarray, np.ndarray]:
        return self._sobol_points(2**12)

    def _sobol_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        values = self._values(even_levels(len(self._quantiles), count))
        return self._to_points(values), np.full(count, 1 / count)

    def _values(self, levels: np.ndarray) -> np.ndarray:
        columns = zip(self._quantiles, np.moveaxis(levels, -1, 0), strict=True)
        return np.stack([quantile(column) for quantile, column in columns], axis=-1)

    @cached_property
    def _probes(self) -> np.ndarray:
        k = len(self._quantiles)
        scores = ndtri(even_levels(k, 128)) + 0.3 * np.eye(k + 1, k, -1)[:, None]
        return self._to_points(self._values(ndtr(scores)))

    @cached_property
    def _across(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the lines are, and their weights. One other axis needs no Sobol points."""
        if len(self._quantiles) > 2:
            return self._values(even_levels(len(self._quantiles), 8192)), np.ones(8192)
        scores = np.linspace(-4.8, 4.8, 25)
        return self._values(ndtr(np.column_stack([scores, scores]))), np.exp(-(scores**2) / 2)

    def _lines(self, axis: int, chosen: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        across, weights = self._across
        levels = ndtr(np.linspace(-4.8, 4.8, 321 if len(weights) < 100 else 129))
        points = np.repeat(across[chosen, None], len(levels), axis=1)
        points[..., axis] = self._quantiles[axis](levels)
        return self._to_points(points), np.outer(weights[chosen], np.diff(levels))

    def _along(self, axis: int, function: Function) -> tuple[np.ndarray, np.ndarray]:
        """A few lines at a time: kept for every axis, they would take 8 MB × the axes squared."""
        parts = blocks(len(self._across[1]), len(self._quantiles), 2**10)
        lines = (self._lines(axis, part) for part in parts)
        values, masses = zip(*((function(points), mass) for points, mass in lines), strict=True)
        return _segments(np.vstack(values), np.vstack(masses))


@lru_cache(maxsize=8)
def even_levels(dimensions: int, count: int) -> np.ndarray:
    """The same Sobol points in the unit cube on every call; ``count`` is a power of two."""
    from scipy.stats import qmc  # slow to import

    levels = qmc.Sobol(dimensions, rng=np.random.default_rng(0)).random(count)
    return np.clip(levels, 1e-12, 1 - 1e-12)
