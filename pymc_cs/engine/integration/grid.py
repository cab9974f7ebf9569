"""Densities in one to four dimensions, integrated on a lattice that refines and checks itself.

The modes are found first, by climbing and by a wide scan. Knots are laid along each axis at even
steps of the root of the log density's fall, and a spline is put through the lattice. Knots are
added until its edges are empty and a rougher spline agrees with it; it is then held against the
true density at points that it did not use. Integrals and draws are those of the spline.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import product

import numpy as np

from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.cutting import LineCutter
from pymc_cs.engine.integration.gauss import GaussRules
from pymc_cs.engine.integration.lattice import Lattice, mesh, outer
from pymc_cs.engine.integration.modes import Mode, Section, find_modes
from pymc_cs.engine.integration.pushforward import Bends, Function, Space
from pymc_cs.engine.integration.surface import Surface, first_knots, legendre, subdivided

#: The most that the spline's log density may be off, on average over the distribution.
TOLERANCE = 2e-4
_MOST_POINTS = 600_000
_MOST_KNOTS = 250
_STRONG_CORRELATION = 0.8
# The distances past an edge at which a tail's rate is measured.
_BEYOND = np.array([2.0, 4.0])
# By the number of dimensions: in each interval, Gauss nodes, and cells to draw from.
_ORDER = {1: 6, 2: 4, 3: 3, 4: 3}
_CELLS = {1: 8, 2: 4, 3: 2, 4: 1}


class TooRough(UnresolvedError):
    """No lattice of the allowed size follows the density."""


class GridDensity(Space):
    """A normalised density. It raises ``UnresolvedError`` if it cannot vouch for itself.

    Parameters
    ----------
    log_density
        Maps n × k points to n values, −∞ or NaN where there is no mass. If it gives n × columns,
        the further columns are smooth, finite *extras*. They are interpolated too, and follow the
        coordinates in every point that this class returns or passes on.
    start
        One point, or several, to climb from. Any mode that a scan of some 30 units (or sds, where
        those are larger) around the others could miss should have its own.
    thorough
        False for a costly density: the scan keeps to the axes, and the lattice starts coarser.
    may_shear
        Whether strongly correlated coordinates may be turned into uncorrelated ones. If not, the
        points of each call share few values on each axis.
    """

    def __init__(
        self,
        log_density: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
        *,
        thorough: bool = True,
        may_shear: bool = True,
    ) -> None:
        self._log_density, self._thorough = log_density, thorough
        starts = np.atleast_2d(np.asarray(start, dtype=float))
        self.k = starts.shape[1]
        self._shear = np.eye(self.k)
        self._past_edges: dict[tuple[int, int], list[tuple[np.ndarray, np.ndarray]]] = {}
        modes = find_modes(self._log_densities, starts, thorough)
        mode = modes[0][0]
        self.mode = mode.point
        if may_shear and len(modes) == 1 and mode.independence.min() < 1 - _STRONG_CORRELATION**2:
            lower = np.linalg.cholesky(mode.covariance)
            self._shear = lower / np.diag(lower)
            start = np.linalg.solve(self._shear, mode.point)[None]
            with suppress(UnresolvedError):  # a ridge that bends, or long tails along the old axes
                self._refine(find_modes(self._log_densities, start, thorough))
                return
            self._shear = np.eye(self.k)
        self._refine(modes)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.array(self._log_density(points @ self._shear.T)).reshape(len(points), -1)
        if np.isposinf(values[:, 0]).any():
            raise UnresolvedError("the density is infinite somewhere")
        values[np.isnan(values[:, 0]), 0] = -np.inf
        return values

    def _log_densities(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points)[:, 0]

    def _refine(self, modes: list[tuple[Mode, list[Section]]]) -> None:
        """Add knots until the spline is within ``TOLERANCE`` at points that it did not use."""
        step = 0.8 if self._thorough and self.k < 4 else 1.1 if self._thorough else 1.5
        knots = [first_knots(modes, axis, step) for axis in range(self.k)]
        lattice, tolerance = Lattice(self._evaluate), 5 * TOLERANCE
        while max(map(len, knots)) <= _MOST_KNOTS and np.prod([*map(len, knots)]) <= _MOST_POINTS:
            lattice.set_knots(knots)
            self._surface = Surface(lattice)
            while not any(map(len, wanted := self._surface.wanted_knots(tolerance))):
                self._cells = self._envelope()
                points = self._draw(128 if self._thorough else 12, np.random.default_rng(0))
                errors = self._log_densities(points) - self._surface.peak - self._surface.at(points)
                if np.abs(errors).mean() < TOLERANCE:
                    return
                if (tolerance := tolerance / 4) < 1e-3 * TOLERANCE:
                    raise TooRough("the density is too rough to interpolate")
            knots = [np.union1d(*pair) for pair in zip(knots, wanted, strict=True)]
        raise TooRough("the density has a sharp ridge or edge, or a tail that does not end")

    def _with_extras(self, points: np.ndarray, extras: np.ndarray) -> np.ndarray:
        return np.concatenate([points @ self._shear.T, extras], axis=-1)

    def _masses(self, rules: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The unnormalised mass at each combination of the axes' (nodes, weights)."""
        nodes, weights = zip(*rules, strict=True)
        return np.exp(self._surface.on_mesh(nodes)) * outer(weights)

    def _points(self, axes: list[np.ndarray]) -> np.ndarray:
        return self._with_extras(mesh(axes), self._surface.extras_on_mesh(axes))

    @cached_property
    def _rules(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [legendre(knots, _ORDER[self.k]) for knots in self._surface.knots]

    @cached_property
    def _node_masses(self) -> np.ndarray:
        return self._masses(self._rules)

    @cached_property
    def _total(self) -> float:
        return float(self._node_masses.sum())

    @property
    def log_mass(self) -> float:
        """The log of the integral of the density that was given."""
        return self._surface.peak + float(np.log(self._total))

    def _weighted(
        self, rules: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        points = self._points([nodes for nodes, _ in rules])
        return points.reshape(-1, points.shape[-1]), self._masses(rules).ravel() / self._total

    @cached_property
    def weighted_points(self) -> tuple[np.ndarray, np.ndarray]:
        return self._weighted(self._rules)

    def mean_of(self, function: Function) -> np.ndarray:
        """The mean of a function with values n × columns; infinite if its tails are too heavy.

        Past each edge, function × density is continued at the exponential rate that it has there.
        """
        points, weights = self.weighted_points
        values = function(points)
        mean, size = weights @ values, weights @ np.abs(values)
        for (axis, end), (points, weights) in self._edges.items():
            at_edge, length = weights @ function(points), np.ptp(self._surface.knots[axis])
            if (matters := np.abs(at_edge) * length > 1e-3 * size).any():
                near, far = (w @ np.abs(function(x)) for x, w in self._beyond(axis, end))
                with np.errstate(all="ignore"):
                    rates = np.nan_to_num(np.log(near / far) / np.ptp(_BEYOND), nan=np.inf)
                    mean += np.where(matters, at_edge / np.where(rates > 0.02, rates, 0), 0)
        return mean

    @cached_property
    def _edges(self) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
        """Weighted points on each face of the lattice, by its axis and its knot, 0 or −1."""
        edges = {}
        for axis, end in product(range(self.k), (0, -1)):
            rules = list(self._rules)
            rules[axis] = self._surface.knots[axis][[end]], np.ones(1)
            edges[axis, end] = self._weighted(rules)
        return edges

    def _beyond(self, axis: int, end: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Points at two distances past a face, weighted by the true density."""
        if (axis, end) not in self._past_edges:
            axes = list(self._surface.knots)
            widths = [np.gradient(knots) for knots in axes]
            axes[axis], widths[axis] = axes[axis][end] + _BEYOND * (1 if end else -1), np.ones(2)
            points = np.moveaxis(mesh(axes), axis, 0).reshape(-1, self.k)
            found = self._evaluate(points)
            weights = np.moveaxis(outer(widths), axis, 0).ravel()
            weights = weights * np.exp(found[:, 0] - self._surface.peak)
            halves = np.split(self._with_extras(points, found[:, 1:]), 2), np.split(weights, 2)
            self._past_edges[axis, end] = list(zip(*halves, strict=True))
        return self._past_edges[axis, end]

    def rule(self, bends: Bends | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each axis has the Gauss rule of its distribution, given the nodes of those before it."""
        points, weights = np.zeros((1, 0)), np.ones(1)
        for _ in range(self.k):
            longer, shares = [], []
            for point, weight in zip(points, weights, strict=True):
                nodes, given = self._next_rule(point, np.sort(bends(point) if bends else []))
                kept = weight * given > 1e-8
                longer.append(np.column_stack([np.tile(point, (kept.sum(), 1)), nodes[kept]]))
                shares.append(weight * given[kept])
            points, weights = np.vstack(longer), np.concatenate(shares)
        return self._with_extras(points, self._surface.extras_at(points)), weights / weights.sum()

    def _next_rule(self, point: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gauss nodes and weights for the next axis given these coordinates, split at each bend."""
        axis, knots = len(point), self._surface.knots[len(point)]
        breaks = np.union1d(knots, np.clip(bends, knots[0], knots[-1]))
        positions, widths = legendre(breaks, _ORDER[self.k])
        fixed = [(value[None], np.ones(1)) for value in point]
        masses = self._masses([*fixed, (positions, widths), *self._rules[axis + 1 :]])
        masses = masses.reshape(len(positions), -1).sum(axis=1) / masses.sum()
        sides, parts = np.searchsorted(bends, positions), []
        for side in range(len(bends) + 1):
            if (share := masses[sides == side].sum()) > 1e-8:
                rules = GaussRules(positions[sides == side], masses[sides == side])
                nodes, weights = rules.rule(int(min(4.5 + 6 * rules.sd, 16)))
                parts.append([nodes, share * weights])
        nodes, weights = np.hstack(parts)
        return nodes, weights

    def interpolated(self, points: np.ndarray) -> np.ndarray:
        """The spline's log density, which draws follow; −∞ outside the lattice."""
        sheared = np.linalg.solve(self._shear, points.T).T
        low, high = np.transpose([knots[[0, -1]] for knots in self._surface.knots])
        heights = self._surface.peak + self._surface.at(np.clip(sheared, low, high))
        return np.where(((sheared >= low) & (sheared <= high)).all(axis=1), heights, -np.inf)

    def share_cut_off(self) -> float:
        """The mass beyond where the density stops, if it went on for ten times as far again."""
        knots, logs = self._surface.knots, self._surface.values[..., 0] - self.log_mass
        centre, total = np.linalg.solve(self._shear, self.mode), 0.0
        for axis, positions in enumerate(knots):
            widths = [np.gradient(item) for item in knots]
            widths[axis] = 10 * np.abs(positions - centre[axis])
            masses = np.moveaxis(np.exp(logs) * outer(widths), axis, 0)
            stops = np.moveaxis(np.isneginf(logs), axis, 0)
            total += masses[1:][stops[:-1]].sum() + masses[:-1][stops[1:]].sum()
        return float(total)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws of the k coordinates."""
        return self._draw(count, rng) @ self._shear.T

    def _envelope(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Small cells: their edges, the log density at their highest corner, and running masses."""
        edges = [subdivided(knots, _CELLS[self.k]) for knots in self._surface.knots]
        tops = self._surface.on_mesh(edges)
        for axis in range(self.k):
            before = (slice(None),) * axis
            tops = np.maximum(tops[(*before, slice(1, None))], tops[(*before, slice(-1))])
        return edges, tops, np.cumsum(np.exp(tops) * outer([np.diff(edge) for edge in edges]))

    def _draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rejection draws on the lattice's axes. The envelope is lifted if the spline tops it."""
        edges, tops, running = self._cells
        slack, rate = 0.1 * self.k / _CELLS[self.k] ** 2, 0.7 if self.k < 3 else 0.3
        points, margins = np.zeros((0, self.k)), np.zeros(0)
        while (missing := count - np.sum(margins > slack)) > 0:
            size = min(int(missing / rate) + 16, 2**18)
            cells = np.searchsorted(running, running[-1] * rng.random(size))
            new = rng.random((size, self.k))
            for axis, index in enumerate(np.unravel_index(cells, tops.shape)):
                new[:, axis] = edges[axis][index] + np.diff(edges[axis])[index] * new[:, axis]
            excess = self._surface.at(new) - tops.ravel()[cells]
            slack = max(slack, excess.max())
            points = np.vstack([points, new])
            margins = np.append(margins, excess + rng.standard_exponential(size))
            rate = max(np.mean(margins > slack), 0.01)
        return points[margins > slack][:count]

    @cached_property
    def _probes(self) -> np.ndarray:
        points = self._draw(256, np.random.default_rng(0))
        moved = points + np.eye(self.k + 1, self.k, -1)[:, None] * 0.3 * points.std(axis=0)
        flat = np.minimum(moved, [knots[-1] for knots in self._surface.knots]).reshape(-1, self.k)
        return self._with_extras(flat, self._surface.extras_at(flat)).reshape(self.k + 1, 256, -1)

    def _lines(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        return self._cutter.lines(axis)

    @cached_property
    def _cutter(self) -> LineCutter:
        sds = self.typical_points[:, : self.k].std(axis=0)
        return LineCutter(self._surface, self._shear, self._node_masses, sds)
