"""Where on the line the mass of one grouping lies, from a few dozen decompositions.

As t rises the determinant can only rise, and the scale of w only fall. The density on an interval
is therefore below what the best of its two ends would give, so whole intervals can be ruled out.
"""

from collections.abc import Callable

import numpy as np

from pymc_cs.engine.integration.line import LIMIT

#: Maps values of log t to the log density's falling part and its rising part: n × 2.
Parts = Callable[[np.ndarray], np.ndarray]

_DEPTH = 45.0
_MOST_POINTS = 150


def live_range(parts: Parts, lowest: float, levels_off: bool) -> tuple[float, float] | None:
    """An interval outside which even t² or 1/t² times the density is negligible, if found.

    If the variances level off as t falls, the density alone need be negligible on that side.
    """
    points = np.unique(np.maximum([-LIMIT, -8, -2, 0, 2, 4, 8, LIMIT], lowest))
    values = parts(points)
    while len(points) < _MOST_POINTS:
        heights = values.sum(axis=1)
        peak, offsets = heights.max(), points - points[heights.argmax()]
        distances = np.maximum(offsets, 0) if levels_off else np.abs(offsets)
        growth = 2 * np.maximum(distances[1:], distances[:-1])
        live = np.flatnonzero(values[:-1, 0] + values[1:, 1] + growth > peak - _DEPTH)
        # An end that is as low as this, but only seems to hide mass, is worth a closer look.
        ends = {live[0]: live[0] + 1, live[-1]: live[-1]}
        doubtful = [index for index, inner in ends.items() if heights[inner] < peak - 2 * _DEPTH]
        doubtful += [index for index in ends if points[index + 1] - points[index] > 1]
        if not doubtful:
            low, high = points[live[0]], points[live[-1] + 1]
            return (low, high) if low > -LIMIT and high < LIMIT else None
        chosen = np.unique(doubtful)
        new = np.sinh((np.arcsinh(points[chosen]) + np.arcsinh(points[chosen + 1])) / 2)
        points, values = (
            np.insert(points, chosen + 1, new),
            np.insert(values, chosen + 1, parts(new), 0),
        )
    return None
