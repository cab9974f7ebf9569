"""Regions of mass that no step along one axis leads to, in a posterior of many scales.

An outlying group is explained by its effect, or else by its own residual sd. To get from one
account to the other, the effects' sd and those of all the outliers must move together. Either one
may be a broad plateau with no mode at all, and still hold much of the mass.
"""

import numpy as np

from pymc_cs.engine.integration.modes import LogDensity, Mode, climb_given

_FEWEST_SCALES = 4
# Of the log of the scale that is held, and of the others where their climb starts.
_STEPS, _HEAD_START = (1.0, 2.0, 3.0, 4.0), 3.0
# No further step is taken once the log mass is this far below the mode's.
_HOPELESS = 50.0
# How far below the best a region's log mass may be. A normal understates a plateau's.
_DEPTH = 10.0
# In the mode's sds, how far some other coordinate must have moved.
_APART = 3.0


def rival_regions(log_density: LogDensity, mode: Mode, owners: np.ndarray) -> list[Mode]:
    """The best points with one variable's scales held far up or down, where those are new.

    ``owners`` numbers the variable of each coordinate that is the log of a scale, and is −1 for any
    other. The longest vector of scales is never held.
    """
    is_scale, found = owners >= 0, []
    if is_scale.sum() < _FEWEST_SCALES:
        return []
    variables, sizes = np.unique(owners[is_scale], return_counts=True)
    for variable in variables[(sizes < sizes.max()) | (np.sum(sizes == sizes.max()) > 1)]:
        is_held = owners == variable
        for sign in (1, -1):
            start = mode.point - sign * _HEAD_START * is_scale
            for step in _STEPS:
                best = climb_given(log_density, mode.point + sign * step, start, ~is_held)
                if best is None or best.log_mass < mode.log_mass - _HOPELESS:
                    break
                if _is_apart(best, mode, ~is_held):
                    found.append(best)
    return found


def regions_from(log_density: LogDensity, starts: np.ndarray, free: np.ndarray) -> list[Mode]:
    """The tops of climbs in the ``free`` coordinates that have mass; the best, if all are alike."""
    tops = filter(None, (climb_given(log_density, start, start, free) for start in starts))
    found: list[Mode] = []
    for top in sorted(tops, key=lambda top: -top.log_mass):
        if not any(other.is_near(top.point) for other in found):
            found.append(top)
    found = with_mass(found, found[0]) if found else []
    return found if any(_is_apart(top, found[0], free) for top in found) else found[:1]


def with_mass(regions: list[Mode], best: Mode) -> list[Mode]:
    return [region for region in regions if region.log_mass > best.log_mass - _DEPTH]


def _is_apart(region: Mode, mode: Mode, free: np.ndarray) -> bool:
    return bool(np.any((np.abs(region.point - mode.point) > _APART * mode.sd)[free]))
