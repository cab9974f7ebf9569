"""Densities of one variable, such as a log variance ratio, log t, on adaptive Chebyshev panels.

The log densities here have all their singularities at negative t, so along log t they bend on a
scale of about one, however many data make them steep. A coarse scan of the whole line therefore
brackets every mode, and panels are then split wherever mass could be hiding. Past ``LIMIT`` the log
density is a straight line of known slope, and each tail is kept as a lump at its end.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

LIMIT = 160.0
_POSITIVE_EDGES = np.array([4, 8, 12, 16, 24, 32, 48, 64, 96, 128, LIMIT])
_EDGES = np.concatenate([-_POSITIVE_EDGES[::-1], [0], _POSITIVE_EDGES])
_TOLERANCE = 1e-9
_NEGLIGIBLE = 1e-11
_SPLIT = np.linspace(0, 1, 5)

_DEGREE = 16
# These nodes include both ends, so that no jump can fall between two panels.
NODES = chebyshev.chebpts2(_DEGREE + 1)
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, _DEGREE))
_TO_INTEGRAL = chebyshev.chebint(TO_SERIES, lbnd=-1)
_WEIGHTS = _TO_INTEGRAL.sum(axis=0)
TO_RUNNING_TOTAL = chebyshev.chebvander(NODES, _DEGREE + 1) @ _TO_INTEGRAL
_TO_POWERS = np.column_stack(
    [
        np.pad(chebyshev.cheb2poly(unit), (0, _DEGREE + 1 - n))
        for n, unit in enumerate(np.eye(_DEGREE + 2))
    ]
)

LogDensity = Callable[[np.ndarray], np.ndarray]


class Panels:
    """Log densities, one per column, tabulated on panels that tile an interval."""

    def __init__(self, left: np.ndarray, right: np.ndarray, logs: np.ndarray) -> None:
        self.left, self.right, self.logs = left, right, logs
        self.half_width = (right - left)[:, None] / 2
        self.peak = logs.max(axis=(0, 1))

    @classmethod
    def tabulate(cls, log_density: LogDensity, left: np.ndarray, right: np.ndarray) -> "Panels":
        nodes = _nodes(left, right)
        return cls(left, right, log_density(nodes.ravel()).reshape(*nodes.shape, -1))

    @property
    def nodes(self) -> np.ndarray:
        return _nodes(self.left, self.right)

    @cached_property
    def heights(self) -> np.ndarray:
        """The density relative to its peak: panels × nodes × columns."""
        return _exp(self.logs - self.peak)

    @cached_property
    def masses(self) -> np.ndarray:
        return self.half_width * (_WEIGHTS @ self.heights)

    def split(self, log_density: LogDensity, chosen: np.ndarray) -> "Panels":
        cuts = self.left[chosen, None] + 2 * self.half_width[chosen] * _SPLIT
        cuts[:, -1] = self.right[chosen]
        new = Panels.tabulate(log_density, cuts[:, :-1].ravel(), cuts[:, 1:].ravel())
        left = np.concatenate([self.left[~chosen], new.left])
        order = np.argsort(left)
        right = np.concatenate([self.right[~chosen], new.right])
        logs = np.concatenate([self.logs[~chosen], new.logs])
        return Panels(left[order], right[order], logs[order])

    def unresolved(self) -> np.ndarray:
        """The panels that may still hold more than the tolerated error, for any column."""
        top = self.logs.max(axis=1)
        # Between two nodes the log density cannot rise by more than its largest step.
        ceiling = top + np.abs(np.diff(self.logs, axis=1)).max(axis=1) - self.peak
        live = np.flatnonzero((ceiling > -50).any(axis=1))
        logs, half_width = self.logs[live] - top[live, None], self.half_width[live]
        shapes = _exp(logs)
        total = np.sum(half_width * (_WEIGHTS @ shapes) * _exp(top[live] - self.peak), axis=0)
        error = half_width * series_error(shapes) * _exp(np.minimum(ceiling[live], 0))
        # On a short and nearly level panel, what looks like error is rounding.
        level = (logs.min(axis=1) > -2) & (half_width < 0.5)
        chosen = np.zeros(len(top), dtype=bool)
        chosen[live] = ((error > _TOLERANCE * total) & ~level).any(axis=1)
        return chosen


class LineDensity:
    """One or more normalised densities on an interval of the line.

    Parameters
    ----------
    log_density
        Maps n points to n values, or to n × columns.
    decay
        The positive rates at which the log density falls towards −∞ and +∞.
    bounds
        Restricts the density to a range.
    """

    def __init__(
        self,
        log_density: LogDensity,
        decay: tuple[float, float],
        bounds: tuple[float, float] = (-np.inf, np.inf),
        panels: Panels | None = None,
    ) -> None:
        self._log_density, self._decay, self._bounds = log_density, decay, bounds
        if panels is None:
            edges = np.unique(np.clip(_EDGES, *bounds))
            panels = Panels.tabulate(log_density, edges[:-1], edges[1:])
        while (chosen := panels.unresolved()).any():
            panels = panels.split(log_density, chosen)
        self.panels = panels
        self._rates = np.where(np.isinf(bounds), decay, np.inf)[:, None]
        ends = panels.heights[[0, -1], [0, -1]] / self._rates
        self._cumulative = np.cumsum(np.vstack([ends[:1], panels.masses, ends[1:]]), axis=0)
        self._total = self._cumulative[-1]
        self.log_mass: np.ndarray = panels.peak + np.log(self._total)

    def split(self, chosen: np.ndarray) -> "LineDensity":
        """The same density, with more nodes in the chosen panels."""
        panels = self.panels.split(self._log_density, chosen)
        return LineDensity(self._log_density, self._decay, self._bounds, panels)

    def has_settled(self) -> np.ndarray:
        """For each column, whether each open end is on its asymptote, or falls and is empty."""
        nodes, logs = self.panels.nodes, self.panels.logs
        ends, inner = ([0, -1], [0, -1]), ([0, -1], [1, -2])
        rates = (logs[inner] - logs[ends]) / np.abs(nodes[inner] - nodes[ends])[:, None]
        empty = (logs[ends] < self.log_mass - 50) & (rates > 0)
        on_asymptote = np.abs(rates - self._rates) <= 1e-6 + 1e-4 * self._rates
        return np.all(empty | on_asymptote | np.isinf(self._rates), axis=0)

    @cached_property
    def nodes(self) -> np.ndarray:
        """Where to evaluate a function in order to average it with ``weights``."""
        return self.panels.nodes.ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        """Nodes × columns; each column adds up to one."""
        heights = self.panels.heights.reshape(len(self.nodes), -1)
        return heights * self._spacing(self._rates) / self._total

    @cached_property
    def significant(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions among the nodes that carry weight in the first column, and that weight."""
        kept = np.flatnonzero(self.weights[:, 0] > _NEGLIGIBLE)
        return kept, self.weights[kept, 0] / self.weights[kept, 0].sum()

    def _spacing(self, rates: np.ndarray) -> np.ndarray:
        spacing = (self.panels.half_width * _WEIGHTS).reshape(-1, 1)
        spacing[[0, -1]] += 1 / rates
        return spacing

    def mean_of(self, values: np.ndarray, power: float = 1) -> np.ndarray:
        """E[values^power], from values at the nodes; infinite where a tail outgrows the density.

        Far out, each column of ``values`` must behave like a whole power of t.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(np.abs(values))
            step = np.abs(self.nodes[[0, -1]] - self.nodes[[1, -2]])[:, None]
            growth = np.round((logs[[0, -1]] - logs[[1, -2]]) / step)
            growth = np.nan_to_num(growth, posinf=1e9, neginf=-1e9)
        rates = self._rates - power * growth
        diverges = rates < 1e-9
        # The peak goes first: beside its size, the other terms would lose their last digits.
        logs = power * logs + (self.panels.logs - self.panels.peak).reshape(len(self.nodes), -1)
        terms = _exp(logs) / self._total * (np.sign(values) if power == 1 else 1)
        inside = self._spacing(np.full((2, 1), np.inf))[:, 0] @ terms
        tails = np.where(diverges, np.inf, terms[[0, -1]] / np.where(diverges, 1, rates))
        return inside + tails.sum(axis=0)

    def cdf(self, point: float) -> np.ndarray:
        """P(log t ≤ point), for each column."""
        panels = self.panels
        if not panels.left[0] <= point <= panels.right[-1]:
            return np.full(self._total.shape, float(point > panels.left[0]))
        index = int(np.searchsorted(panels.right, point))
        local = (point - panels.left[index]) / panels.half_width[index, 0] - 1
        partial = chebyshev.chebval(local, _TO_INTEGRAL) @ panels.heights[index]
        mass = self._cumulative[index] + panels.half_width[index] * partial
        return np.clip(mass / self._total, 0, 1)

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles: levels × columns."""
        panels, columns = self.panels, np.arange(len(self._total))
        mass = levels[:, None] * self._total
        starts = self._cumulative[1:-2]
        if len(columns) == 1:
            index = np.searchsorted(starts[:, 0], mass)
        else:
            index = (starts[:, None] < mass).sum(axis=0)
        half_width = panels.half_width[index, 0]
        target = (mass - self._cumulative[index, columns]) / half_width
        # Thousands of draws share a dozen panels.
        flat = index * len(columns) + columns
        is_used = np.bincount(flat.ravel()) > 0
        used, which = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[flat]
        heights = panels.heights[used // len(columns), :, used % len(columns)].T
        local = _invert_integral(heights, which.ravel(), target.ravel()).reshape(index.shape)
        return panels.left[index] + half_width * (local + 1)


def series_error(values: np.ndarray) -> np.ndarray:
    """How far values on a panel's nodes (the second-last axis) are from being a polynomial."""
    return np.abs(TO_SERIES[-3:] @ values).max(axis=-2)


def _nodes(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, None] + (right - left)[:, None] * (NODES + 1) / 2


def _exp(logs: np.ndarray) -> np.ndarray:
    # Underflow is many times slower than a number that is merely negligible.
    return np.exp(np.maximum(logs, -600))


def _invert_integral(heights: np.ndarray, which: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Where in [−1, 1] the integral of column ``which`` of the heights reaches each target."""
    running = TO_RUNNING_TOTAL @ heights
    below = (running[1:-1].take(which, axis=1) < target).sum(axis=0, dtype=np.int8).astype(int)
    low, high = NODES[below], NODES[below + 1]
    start, rise = running[below, which], running[below + 1, which] - running[below, which]
    share = np.divide(target - start, rise, out=np.zeros_like(rise), where=rise > 0)
    point = low + (high - low) * np.clip(share, 0, 1)
    powers = (_TO_POWERS @ (_TO_INTEGRAL @ heights)).take(which, axis=1)
    for _ in range(20):
        integral, density = np.zeros((2, len(point)))
        for coefficient in powers[::-1]:  # Horner's rule, for the value and its slope at once
            density *= point
            density += integral
            integral *= point
            integral += coefficient
        step = np.divide(integral - target, density, out=np.zeros_like(point), where=density > 0)
        point, previous = np.clip(point - step, low, high), point
        if np.abs(point - previous).max(initial=0) < 1e-6:  # the error left is about its square
            break
    return point
