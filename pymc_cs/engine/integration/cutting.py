"""A lattice's density, cut into the parallel lines and segments that ``pushforward.py`` sums."""

import numpy as np

from pymc_cs.engine.integration.surface import Surface, subdivided

# By the number of dimensions: the lines, and their segments between two knots.
_RESOLUTION = {1: (1, 32), 2: (377, 24), 3: (2584, 10), 4: (6765, 4)}
# Functions bend on a scale of one, so two coordinates with sds below this need far fewer.
_NARROW_SD, _NARROW_RESOLUTION = 0.75, (89, 10)


class LineCutter:
    """``masses`` are at equally many nodes between each two knots, and ``sds`` need only be rough.

    Points are ``shear`` times the lattice's coordinates, followed by the surface's extras.
    """

    def __init__(
        self, surface: Surface, shear: np.ndarray, masses: np.ndarray, sds: np.ndarray
    ) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import

        self._surface, self._shear, self._k = surface, shear, len(sds)
        is_narrow = self._k == 2 and sds.max() < _NARROW_SD
        self._count, self._n_segments = _NARROW_RESOLUTION if is_narrow else _RESOLUTION[self._k]
        # For each axis, the quantile function of something a little wider than its marginal.
        self._spreads = []
        for axis, knots in enumerate(surface.knots if self._k > 1 else ()):
            marginal = np.moveaxis(masses, axis, 0).reshape(len(knots) - 1, -1).sum(axis=1)
            shares = np.sqrt(np.maximum(marginal / marginal.sum(), 1e-14))
            levels = np.append(0, np.cumsum(shares)) / shares.sum()
            self._spreads.append(PchipInterpolator(levels, knots))

    def lines(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the segments along an axis (lines × ends × coordinates), and their masses."""
        # No two lines share a coordinate, so a function of one alone does not rise in few steps.
        count, others = self._count, [other for other in range(self._k) if other != axis]
        levels = np.outer([1 / count, (5**0.5 - 1) / 2, 2**0.5], np.arange(count) + 0.5) % 1
        across, weights = np.zeros((count, self._k)), np.ones(count)
        for other, axis_levels in zip(others, levels, strict=False):
            across[:, other] = self._spreads[other](axis_levels)
            weights *= self._spreads[other](axis_levels, 1)
        fine = subdivided(self._surface.knots[axis], 2 * self._n_segments)
        heights = np.exp(self._surface.on_lines(axis, across, fine)) * weights[:, None]
        masses = (heights[:, :-1:2] + 4 * heights[:, 1::2] + heights[:, 2::2]) * np.diff(fine[::2])
        if self._k != 2:
            return self._points(axis, across, fine[::2]), masses
        # With one other axis there are too few lines for that, so each zigzags over its own strip.
        half_strips = np.outer(weights / (2 * count), np.arange(2) != axis)
        points = self._points(axis, across - half_strips, fine[::2])
        points[:, 1::2] = self._points(axis, across + half_strips, fine[2::4])
        return points, masses

    def _points(self, axis: int, through: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Lines × positions × coordinates. ``through`` is zero on the lines' own axis."""
        along_line = np.outer(self._shear[:, axis], positions)[:, None]
        points = (self._shear @ through.T)[..., None] + along_line
        extras = self._surface.extras_on_lines(axis, through, positions)
        return np.moveaxis(np.concatenate([points, extras]), 0, -1)
