"""Where a lattice begins: knots along each axis, around every mode."""

import numpy as np

from pymc_cs.engine.integration.modes import DEPTH, Mode, Section
from pymc_cs.engine.integration.surface import subdivided


def first_knots(modes: list[tuple[Mode, list[Section]]], axis: int, step: float) -> np.ndarray:
    """Around each mode, at even steps of √(2 × the fall of the log density)."""
    roots = np.arange(step, np.sqrt(2 * DEPTH) + step, step)
    knots = np.zeros(0)
    for mode, sections in modes:
        offsets, heights = sections[axis].offsets, sections[axis].heights
        # A section is narrower than the marginal where the coordinates are correlated.
        stretch = mode.sd[axis] * np.sqrt(np.linalg.inv(mode.covariance)[axis, axis])
        own = [np.zeros(1)]
        for side in (slice(len(offsets) // 2, None), slice(len(offsets) // 2, None, -1)):
            falls = np.maximum.accumulate(np.minimum(heights[side][0] - heights[side], 1e4))
            found = np.interp(
                roots, np.sqrt(2 * falls) + 1e-6 * np.arange(len(falls)), offsets[side]
            )
            own.append(found + (stretch - 1) / stretch * mode.sd[axis] * roots * np.sign(found))
        knots = _merged(knots, np.unique(mode.point[axis] + np.concatenate(own)))
    while len(knots) < 9:
        knots = subdivided(knots, 2)
    return knots


def _merged(knots: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Without those that would nearly coincide with a knot, which a spline does not bear."""
    if not len(knots):
        return more
    return np.union1d(
        knots, more[np.abs(more[:, None] - knots).min(axis=1) > np.gradient(more) / 2]
    )
