"""A log density as a spline through its values on a lattice, and where that lattice falls short."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from pymc_cs.engine.integration.hyperbolic import sinh
from pymc_cs.engine.integration.lattice import Lattice, along, outer
from pymc_cs.engine.integration.modes import DEPTH, Mode, Section

_DEGREE = 5
# Depths beyond about this are compressed, so that a cliff far out does not make the spline ring.
_COMPRESSION_DEPTH = 50.0


class _Basis:
    """The not-a-knot splines of one axis. ``at`` evaluates them."""

    def __init__(self, knots: np.ndarray, degree: int) -> None:
        from scipy.interpolate import BSpline  # slow to import, and one grouping never needs it

        inner = knots[(degree + 1) // 2 : -(degree + 1) // 2]
        self.breaks = np.concatenate([[knots[0]] * (degree + 1), inner, [knots[-1]] * (degree + 1)])
        self.at = BSpline.construct_fast(self.breaks, np.eye(len(knots)), degree)
        self.from_values = np.linalg.inv(self.at(knots))

    def interpolation(self, points: np.ndarray) -> np.ndarray:
        return self.at(points) @ self.from_values


class Surface:
    """Splines through a lattice's outputs: the log density, less ``peak``, and then any extras."""

    def __init__(self, lattice: Lattice) -> None:
        self.knots, self.values = lattice.knots, lattice.values
        self.peak = float(self.values[..., 0].max())
        self._logs = np.maximum(self.values[..., 0] - self.peak, -1e5)
        self._compressed = np.arcsinh(self._logs / _COMPRESSION_DEPTH)
        self._bases = [_Basis(knots, _DEGREE) for knots in self.knots]

    def on_mesh(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """The log density at every combination of the axes' positions."""
        return _expanded(self._interpolated(self._compressed, axes))

    def extras_on_mesh(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        return self._interpolated(self.values[..., 1:], axes)

    def _interpolated(self, values: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        if not values.size:
            return np.zeros((*map(len, axes), 0))
        for axis in np.argsort([len(points) for points in axes]):
            values = along(self._bases[axis].interpolation(axes[axis]), values, int(axis))
        return values

    def on_lines(self, axis: int, through: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The log density at positions on parallel lines through points: lines × positions."""
        return _expanded(self._on_lines(self._compressed[..., None], axis, through, positions)[0])

    def extras_on_lines(self, axis: int, through: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Extras × lines × positions."""
        return self._on_lines(self.values[..., 1:], axis, through, positions)

    def _on_lines(
        self, values: np.ndarray, axis: int, through: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        shares = np.ones((len(through), 1))
        for other, basis in enumerate(self._bases):
            if other != axis:
                weights = basis.interpolation(through[:, other])
                shares = (shares[:, :, None] * weights[:, None]).reshape(len(through), -1)
        shape = values.shape[-1], shares.shape[1], values.shape[axis]
        by_knot = shares @ np.moveaxis(values, (-1, axis), (0, -1)).reshape(shape)
        return by_knot @ self._bases[axis].interpolation(positions).T

    def at(self, points: np.ndarray) -> np.ndarray:
        """The log density at any points."""
        return _expanded(self._spline(points))

    def extras_at(self, points: np.ndarray) -> np.ndarray:
        extras = self.values[..., 1:]
        return self._spline_through(extras)(points) if extras.size else np.zeros((len(points), 0))

    @cached_property
    def _spline(self) -> Any:
        return self._spline_through(self._compressed)

    def _spline_through(self, values: np.ndarray) -> Any:
        from scipy.interpolate import NdBSpline

        for axis, basis in enumerate(self._bases):
            values = along(basis.from_values, values, axis)
        return NdBSpline(tuple(basis.breaks for basis in self._bases), values, _DEGREE)

    def wanted_knots(self, tolerance: float) -> list[np.ndarray]:
        """Each axis's new knots: beyond an edge that has mass, and in each inaccurate interval."""
        widths = [np.gradient(knots) for knots in self.knots]
        total = np.sum(np.exp(self._logs) * outer(widths))
        wanted = []
        for axis, knots in enumerate(self.knots):
            across = outer([np.ones(1), *widths[:axis], *widths[axis + 1 :]]).ravel() / total
            logs = np.moveaxis(self._logs, axis, 0).reshape(len(knots), -1)
            errors = self._errors(axis, logs) @ across * np.diff(knots)
            coarse = (errors > tolerance / len(errors)) & (errors.sum() > tolerance)
            masses = np.log(np.exp(logs) @ across * widths[axis] + 1e-300)
            ends = [_knots_beyond(knots[end], masses[end]) for end in ([1, 0], [-2, -1])]
            wanted.append(np.concatenate([(knots[1:] + knots[:-1])[coarse] / 2, *ends]))
        return wanted

    def _errors(self, axis: int, logs: np.ndarray) -> np.ndarray:
        """The density's error in the middle of each interval, judged against a cubic spline."""
        knots, compressed = self.knots[axis], np.arcsinh(logs / _COMPRESSION_DEPTH)
        middles = (knots[1:] + knots[:-1]) / 2
        fine = _expanded(self._bases[axis].interpolation(middles) @ compressed)
        rough = _expanded(_Basis(knots, 3).interpolation(middles) @ compressed)
        # A sharp bend is interpolated well, but a few Gauss nodes do not integrate it.
        bend = np.minimum(np.abs(fine - (logs[1:] + logs[:-1]) / 2), 5)
        return np.abs(np.exp(fine) - np.exp(rough)) + 0.01 * np.exp(fine) * bend**3


def _expanded(compressed: np.ndarray) -> np.ndarray:
    return _COMPRESSION_DEPTH * sinh(np.clip(compressed, -3, 0.5))


def first_knots(modes: list[tuple[Mode, list[Section]]], axis: int, step: float) -> np.ndarray:
    """Knots along one axis: around each mode, at even steps of √(2 × the log density's fall)."""
    roots = np.arange(step, np.sqrt(2 * DEPTH) + step, step)
    knots = np.zeros(0)
    for mode, sections in modes:
        offsets, heights = sections[axis].offsets, sections[axis].heights
        # A section is narrower than the marginal where the coordinates are correlated.
        stretch = mode.sd[axis] / mode.conditional_sd[axis]
        around_mode = [np.zeros(1)]
        for side in (slice(len(offsets) // 2, None), slice(len(offsets) // 2, None, -1)):
            falls = np.maximum.accumulate(np.minimum(heights[side][0] - heights[side], 1e4))
            found = np.interp(
                roots, np.sqrt(2 * falls) + 1e-6 * np.arange(len(falls)), offsets[side]
            )
            around_mode.append(
                found + (stretch - 1) / stretch * mode.sd[axis] * roots * np.sign(found)
            )
        knots = _merged(knots, np.unique(mode.point[axis] + np.concatenate(around_mode)))
    while len(knots) < 9:
        knots = subdivided(knots, 2)
    return knots


def _merged(knots: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Both sets of knots, less any new one so near an old one that it would upset a spline."""
    if not len(knots):
        return more
    return np.union1d(
        knots, more[np.abs(more[:, None] - knots).min(axis=1) > np.gradient(more) / 2]
    )


def _knots_beyond(knots: np.ndarray, log_masses: np.ndarray) -> np.ndarray:
    """Further knots, in growing steps, to where the mass should end if it keeps falling so."""
    excess = log_masses[1] + DEPTH - 2.5
    if excess < 0:
        return np.zeros(0)
    steps = np.cumsum(1.25 ** np.arange(1, 5))
    needed = np.searchsorted(steps * max(log_masses[0] - log_masses[1], 0), excess + 1) + 1
    return knots[1] + (knots[1] - knots[0]) * steps[:needed]


def subdivided(knots: np.ndarray, pieces: int) -> np.ndarray:
    """The knots, with each interval cut into equal pieces."""
    return np.interp(np.arange((len(knots) - 1) * pieces + 1) / pieces, range(len(knots)), knots)


def legendre(knots: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes in each interval, and their weights."""
    nodes, weights = _legendre(order)
    half = np.diff(knots)[:, None] / 2
    return (knots[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


_legendre = cache(np.polynomial.legendre.leggauss)
