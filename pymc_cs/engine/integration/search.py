"""A posterior's integral, with a search for every place that has mass.

The lattice checks itself where it lies. What it cannot know is a mode elsewhere, so it is started
from those that a posterior is known to have: a prior's own, the data's against the prior's, and
the mirror images of a parameter whose sign the data do not see.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration import checks
from pymc_cs.engine.integration.grid import GridDensity
from pymc_cs.engine.integration.modes import LogDensity, Mode, climb_given, find_modes
from pymc_cs.engine.integration.prior_scan import local_maxima
from pymc_cs.engine.integration.probits import AxisLine, Probits
from pymc_cs.engine.integration.rivals import rival_regions, with_mass
from pymc_cs.engine.integration.sampled import SampledDensity

# A start this far below the best mode may still climb to one that matters.
_PROMISING = 200.0
_MOST_STARTS = 32


@dataclass(frozen=True)
class Axis:
    """What is known of one coordinate before the data are seen.

    Attributes
    ----------
    peaks
        Where to start: the prior's centre, or each of its peaks with the highest first.
    quantiles
        Points that resolve a prior of unusual shape. Otherwise there are none.
    parameter
        From points to the parameter's values, if it is an increasing function of this coordinate.
    has_an_end
        Whether the coordinate is a log or a logit, in which a tail falls only exponentially.
    variable
        A number that the entries of one vector share.
    """

    peaks: np.ndarray
    quantiles: np.ndarray
    parameter: Callable[[np.ndarray], np.ndarray] | None
    has_an_end: bool = False
    variable: int = 0


@dataclass(frozen=True)
class Target:
    """A posterior to integrate. Each function takes points × coordinates.

    Attributes
    ----------
    lost_to_rounding
        Whether rounding, in the data or in the arithmetic, may decide the density at each point.
    tempered
        The log density with next to no prior, if the data alone can have a mode of their own.
    proper
        Whether every prior is known to integrate to one.
    """

    log_density: LogDensity
    lost_to_rounding: Callable[[np.ndarray], np.ndarray]
    tempered: LogDensity | None
    axes: list[Axis]
    proper: bool


def integrate(target: Target) -> GridDensity:
    """The normalised posterior. Raises ``UnresolvedError`` unless it passes every check."""
    log_density, modes = target.log_density, _first_modes(target, True)
    starts, lines, heights = _around(target, modes)
    grid = GridDensity(log_density, starts)
    if not any(mode.is_near(grid.mode) for mode in modes):
        highest = find_modes(log_density, grid.mode[None], False)[0][0]
        lines = [*lines, *_axis_lines(highest, target.axes)]
        heights = _heights_along(log_density, lines)
    checks.require_mass_above_rounding(grid, target.lost_to_rounding)
    checks.require_agreement(grid, lines, heights)
    checks.require_no_cut(grid)
    if not target.proper:
        checks.require_falling_tails(grid, log_density)
    return grid


def sample(target: Target) -> SampledDensity:
    """As :func:`integrate`, in any number of dimensions."""
    log_density, axes = target.log_density, target.axes
    modes = _first_modes(target, False)
    owners = np.array([axis.variable if axis.has_an_end else -1 for axis in axes])
    if rivals := rival_regions(log_density, modes[0], owners):
        starts = np.array([mode.point for mode in modes + rivals])
        modes = [mode for mode, _ in find_modes(log_density, starts, False)]
        rivals = with_mass(rivals, modes[0])
    starts, lines, heights = _around(target, regions := modes + rivals)
    by_axis: dict[int, list[AxisLine]] = {}
    for index, (line, height) in enumerate(zip(lines, heights, strict=True)):
        region, axis = divmod(index, len(axes))
        if axes[axis].has_an_end:
            by_axis.setdefault(axis, []).append(AxisLine(regions[region], line[:, axis], height))
    density = SampledDensity(log_density, starts, Probits(modes[0].point, by_axis), rivals)
    checks.require_mass_above_rounding(density, target.lost_to_rounding)
    if not target.proper:
        checks.require_falling_tails(density, target.log_density)
    return density


def _first_modes(target: Target, thorough: bool) -> list[Mode]:
    starts = _starting_points(target, thorough)
    return [mode for mode, _ in find_modes(target.log_density, starts, False)]


def _around(
    target: Target, modes: list[Mode]
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """These and other points to start from; and each axis's line through each, with heights."""
    log_density = target.log_density
    lines = [line for mode in modes for line in _axis_lines(mode, target.axes)]
    heights = _heights_along(log_density, lines)
    for index, (line, height) in enumerate(zip(lines, heights, strict=True)):
        mode = modes[index // len(target.axes)]
        checks.require_no_exact_fit(log_density, target.lost_to_rounding, mode.point, line, height)
    maxima = [line[local_maxima(height)] for line, height in zip(lines, heights, strict=True)]
    others = np.vstack([*maxima, _mirror_images(modes[0], target.axes, lines)])
    others = others[[not any(mode.is_near(x) for mode in modes) for x in others]]
    if len(others):
        other_heights = log_density(others)
        best = np.argsort(-other_heights)[:_MOST_STARTS]
        others = others[best[other_heights[best] > modes[0].height - _PROMISING]]
    # A narrow mode goes first, because it would be taken for a wide one that it is near to.
    narrow_first = sorted(modes, key=lambda mode: np.linalg.det(mode.covariance))
    return np.vstack([*(mode.point for mode in narrow_first), others]), lines, heights


def _starting_points(target: Target, thorough: bool) -> np.ndarray:
    """Where the search for modes starts: the priors' peaks, the data's, and mixes of the two."""
    if (n_peaks := prod(len(axis.peaks) for axis in target.axes)) > _MOST_STARTS:
        raise UnresolvedError("the priors have too many modes")
    starts, k = np.array(list(product(*(axis.peaks for axis in target.axes)))), len(target.axes)
    if target.tempered:
        with suppress(UnresolvedError):
            modes = find_modes(target.tempered, starts[:1], False)
            starts = np.vstack([starts, *(mode.point for mode, _ in modes)])
    if not np.isfinite(target.log_density(starts)).any():  # they make some scale invalid
        steps = checks.directions(k, (0, 1, -1, 4, -4, 0.2, -0.2))
        starts = starts[:1] + steps[np.argmax(target.log_density(starts[0] + steps))]
    origins = [starts[0], *starts[n_peaks:]]
    if not thorough and len(origins) == 1:  # the data have no mode of their own to disagree from
        return starts
    return np.vstack([starts, *_conditional_modes(target.log_density, origins)])


def _conditional_modes(log_density: LogDensity, origins: list[np.ndarray]) -> list[np.ndarray]:
    """The best points with each set of coordinates held at the first origin, the priors' centre.

    Where a prior and the data disagree, each way of making up the difference is a mode.
    """
    centre, modes = origins[0], []
    choices = checks.directions(k := len(centre), (0, 1)).astype(bool)
    for free, origin in product(~choices if k > checks.FEW else choices, origins):
        if 0 < free.sum() < k and (mode := climb_given(log_density, centre, origin, free)):
            modes.append(mode.point)
    return modes


def _axis_lines(mode: Mode, axes: list[Axis]) -> list[np.ndarray]:
    """Points along each axis through a mode, at distances that grow by an eighth."""
    lines = []
    for index, sd in enumerate(mode.conditional_sd):
        centre = mode.point[index]
        reach = np.arcsinh(max(40 * max(sd, 1), 4 * abs(centre)) / sd)
        offsets = sd * np.sinh(np.arange(-reach, reach, 0.125))
        positions = np.union1d(centre + offsets, axes[index].quantiles)
        lines.append(np.tile(mode.point, (len(positions), 1)))
        lines[-1][:, index] = positions
    return lines


def _heights_along(log_density: LogDensity, lines: list[np.ndarray]) -> list[np.ndarray]:
    ends = np.cumsum([len(line) for line in lines])
    return np.split(log_density(np.vstack(lines)), ends[:-1])


def _mirror_images(mode: Mode, axes: list[Axis], lines: list[np.ndarray]) -> np.ndarray:
    """The mode with the signs of any of its parameters changed, where their supports allow."""
    choices = [[value] for value in mode.point]
    for index, (axis, line) in enumerate(zip(axes, lines, strict=False)):
        if axis.parameter:
            at_mode, *on_line = axis.parameter(np.vstack([mode.point, line]))
            if on_line[0] < -at_mode < on_line[-1]:
                choices[index].append(np.interp(-at_mode, on_line, line[:, index]))
    if prod(map(len, choices)) <= _MOST_STARTS:
        return np.array(list(product(*choices)))
    # Too many to try together: each alone, and all at once.
    images = np.array([values[-1] for values in choices])
    return np.where(checks.directions(len(choices), (0, 1)), images, mode.point)
