"""A log density as a spline through its values on a lattice, and where that lattice falls short."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from pymc_cs.engine.integration.lattice import Lattice, along, outer
from pymc_cs.engine.integration.modes import DEPTH

_DEGREE = 5
# Depths beyond about this are compressed, so that a cliff far out does not make the spline ring.
_SOFT_DEPTH = 50.0


class _Basis:
    """The not-a-knot splines of one axis."""

    def __init__(self, knots: np.ndarray, degree: int) -> None:
        from scipy.interpolate import BSpline  # slow to import, and one grouping never needs it

        inner = knots[(degree + 1) // 2 : -(degree + 1) // 2]
        self.breaks = np.concatenate([[knots[0]] * (degree + 1), inner, [knots[-1]] * (degree + 1)])
        self.at = BSpline.construct_fast(self.breaks, np.eye(len(knots)), degree)
        self.from_values = np.linalg.inv(self.at(knots))

    def interpolation(self, points: np.ndarray) -> np.ndarray:
        return self.at(points) @ self.from_values


class Surface:
    """The lattice's first output is the log density, here less ``peak``; others are carried."""

    def __init__(self, lattice: Lattice) -> None:
        self.knots, self._values = lattice.knots, lattice.values
        self.peak = float(self._values[..., 0].max())
        self._logs = np.maximum(self._values[..., 0] - self.peak, -1e5)
        self._soft = np.arcsinh(self._logs / _SOFT_DEPTH)
        self._bases = [_Basis(knots, _DEGREE) for knots in self.knots]

    def on_mesh(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """The log density at every combination."""
        return _hard(self._spread(self._soft, axes))

    def carried_on_mesh(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        return self._spread(self._values[..., 1:], axes)

    def _spread(self, values: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        if not values.size:
            return np.zeros((*map(len, axes), 0))
        for axis in np.argsort([len(points) for points in axes]):
            values = along(self._bases[axis].interpolation(axes[axis]), values, int(axis))
        return values

    def on_lines(
        self, axis: int, through: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log density and what is carried, at positions on parallel lines through points."""
        shares = np.ones((len(through), 1))
        for other, basis in enumerate(self._bases):
            if other != axis:
                own = basis.interpolation(through[:, other])
                shares = (shares[:, :, None] * own[:, None]).reshape(len(through), -1)
        values = np.concatenate([self._soft[..., None], self._values[..., 1:]], axis=-1)
        by_knot = shares @ np.moveaxis(values, axis, -1).reshape(shares.shape[1], -1)
        found = (
            by_knot.reshape(-1, values.shape[axis]) @ self._bases[axis].interpolation(positions).T
        )
        found = found.reshape(len(through), -1, len(positions))
        return _hard(found[:, 0]), np.swapaxes(found[:, 1:], 1, 2)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The log density at scattered points."""
        return _hard(self._spline(points))

    def carried_at(self, points: np.ndarray) -> np.ndarray:
        carried = self._values[..., 1:]
        return self._through(carried)(points) if carried.size else np.zeros((len(points), 0))

    @cached_property
    def _spline(self) -> Any:
        return self._through(self._soft)

    def _through(self, values: np.ndarray) -> Any:
        from scipy.interpolate import NdBSpline

        for axis, basis in enumerate(self._bases):
            values = along(basis.from_values, values, axis)
        return NdBSpline(tuple(basis.breaks for basis in self._bases), values, _DEGREE)

    def wanted_knots(self, tolerance: float) -> list[np.ndarray]:
        """For each axis: beyond an edge that still has mass, and inside each doubtful interval."""
        widths = [np.gradient(knots) for knots in self.knots]
        total = np.sum(np.exp(self._logs) * outer(widths))
        wanted = []
        for axis, knots in enumerate(self.knots):
            across = outer([np.ones(1), *widths[:axis], *widths[axis + 1 :]]).ravel() / total
            logs = np.moveaxis(self._logs, axis, 0).reshape(len(knots), -1)
            errors = self._errors(axis, logs) @ across * np.diff(knots)
            coarse = (errors > tolerance / len(errors)) & (errors.sum() > tolerance)
            masses = np.log(np.exp(logs) @ across * widths[axis] + 1e-300)
            ends = [_beyond(knots[end], masses[end]) for end in ([1, 0], [-2, -1])]
            wanted.append(np.concatenate([(knots[1:] + knots[:-1])[coarse] / 2, *ends]))
        return wanted

    def _errors(self, axis: int, logs: np.ndarray) -> np.ndarray:
        """In the density at the middle of each interval: how far a cubic spline is from ours."""
        knots, soft = self.knots[axis], np.arcsinh(logs / _SOFT_DEPTH)
        middles = (knots[1:] + knots[:-1]) / 2
        fine = _hard(self._bases[axis].interpolation(middles) @ soft)
        rough = _hard(_Basis(knots, 3).interpolation(middles) @ soft)
        # A sharp bend is interpolated well, but a few Gauss nodes do not integrate it.
        bend = np.minimum(np.abs(fine - (logs[1:] + logs[:-1]) / 2), 5)
        return np.abs(np.exp(fine) - np.exp(rough)) + 0.01 * np.exp(fine) * bend**3


def _hard(soft: np.ndarray) -> np.ndarray:
    return _SOFT_DEPTH * np.sinh(np.clip(soft, -3, 0.5))


def _beyond(knots: np.ndarray, log_masses: np.ndarray) -> np.ndarray:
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
