"""Coordinates in which a density is nearer to a normal, for an importance sampler to work in.

The log of an sd has an exponential tail towards zero. So such a coordinate is read as a logit about
some centre, and replaced by the matching probit. It may also have a second peak or a long plateau,
as the sd of a group with two nearly equal rows has. A further map flattens those, by making the
density normal along the lines through its modes.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtr, ndtri_exp, softmax

from pymc_cs.engine.integration.modes import Mode
from pymc_cs.engine.normal import LOG_2PI

_KNOTS = np.linspace(-4, 4, 17)
# A line stands for a marginal only if it has this share of the marginal's variance.
_LEAST_INDEPENDENCE = 0.5


class AxisLine(NamedTuple):
    """The log density at increasing positions along one axis, through a mode."""

    mode: Mode
    positions: np.ndarray
    heights: np.ndarray


class Probits:
    """``lines`` has, for each coordinate that is a log or a logit, a line through each mode."""

    def __init__(self, centre: np.ndarray, lines: dict[int, list[AxisLine]]) -> None:
        self.axes = list(lines)
        self._centre = centre[self.axes]
        self._maps = {
            axis: _normalising_map(axis, centre[axis], through)
            for axis, through in lines.items()
            if min(line.mode.independence[axis] for line in through) >= _LEAST_INDEPENDENCE
        }

    def of(self, points: np.ndarray) -> np.ndarray:
        """About the inverse of ``to_points``."""
        probits = points.copy()
        probits[:, self.axes] = _probit_of(points[:, self.axes] - self._centre)
        for axis, spline in self._maps.items():
            probits[:, axis] = np.interp(probits[:, axis], spline(spline.x), spline.x)
        return probits

    def to_points(self, probits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the density's own coordinates, and the log Jacobians."""
        points, log_jacobian = probits.copy(), np.zeros(len(probits))
        for axis, spline in self._maps.items():
            points[:, axis] = spline(probits[:, axis])
            log_jacobian += np.log(spline(probits[:, axis], 1))
        scores = points[:, self.axes]
        below, above = log_ndtr(scores), log_ndtr(-scores)
        points[:, self.axes] = self._centre + below - above
        return points, log_jacobian - np.sum((scores**2 + LOG_2PI) / 2 + below + above, axis=1)


def _probit_of(logits: np.ndarray) -> np.ndarray:
    return np.copysign(ndtri_exp(log_expit(-np.abs(logits))), logits)


def _normalising_map(axis: int, centre: float, lines: list[AxisLine]) -> Any:
    """From a normal score to the probit of the quantile that the lines have there."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    positions = np.unique(np.concatenate([line.positions for line in lines]))
    levels = np.zeros(len(positions))
    for line, share in zip(lines, softmax([x.mode.log_mass for x in lines]), strict=True):
        # The power widens a line to about its marginal.
        density = softmax(line.heights * line.mode.independence[axis])
        running = np.cumsum(np.append(0, (density[1:] + density[:-1]) * np.diff(line.positions)))
        levels += share * np.interp(positions, line.positions, running / running[-1])
    steps = np.diff(probits := _probit_of(np.interp(ndtr(_KNOTS), levels, positions) - centre))
    # The marginal may go on where the lines end abruptly, so no step is far below the middle one.
    middle = len(steps) // 2
    rises = np.cumsum(np.append(0, np.maximum(steps, steps[middle - 1 : middle + 1].min() / 2)))
    probits = probits[middle] + rises - rises[middle]
    # Far out it is a straight line, so that it may be extrapolated.
    beyond = np.array([1.0, 100.0])
    slopes = np.diff(probits)[[0, -1]] / (_KNOTS[1] - _KNOTS[0])
    return PchipInterpolator(
        np.concatenate([_KNOTS[0] - beyond[::-1], _KNOTS, _KNOTS[-1] + beyond]),
        np.concatenate(
            [probits[0] - slopes[0] * beyond[::-1], probits, probits[-1] + slopes[1] * beyond]
        ),
    )
