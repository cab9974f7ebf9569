"""Generalised least squares at any point of several groupings.

Where a variance is more than e^24 times w, the scatter has lost too many digits. The logs of its
pivots are straight lines in the coordinate by then, and are continued as such.
"""

from collections.abc import Callable

import numpy as np

from pymc_cs.exact.data.grouped_data import GroupedData
from pymc_cs.exact.data.statistics import blocks
from pymc_cs.exact.strata import Strata

REACH = 24.0
# Nor can a stratum variance be told from zero if it is this far below the largest.
_RANGE = 29.0


class GroupedProfile:
    """The likelihood with the coefficients integrated out. ``report`` hears of points done."""

    def __init__(
        self, data: GroupedData, strata: Strata, report: Callable[[int], object] | None = None
    ) -> None:
        self._data, self._strata, self.report = data, strata, report

    def ratios(self, points: np.ndarray) -> np.ndarray:
        """At the nearest points that are within reach."""
        points = np.minimum(points, REACH)
        if not self._strata.positive:
            lowest = np.maximum(points.max(axis=1, keepdims=True) - _RANGE, -REACH)
            points = np.maximum(points, lowest)
        return self._strata.ratios(points)

    def _decomposed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log |V| beside the logs of the pivots of zᵀV⁻¹z, and its Cholesky triangle."""
        log_determinant, scatter = self._data.likelihood.scatter(self.ratios(points), self.report)
        scatter[:, -1, -1] += self._data.whitened.residual_norm == 0
        lower = cholesky_or_nan(scatter)
        pivots = np.log(np.diagonal(lower, axis1=1, axis2=2))
        return np.column_stack([log_determinant, pivots]), lower

    def _continued(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, axes = np.nonzero(points > REACH)
        back = np.minimum(points[rows], REACH) - np.eye(points.shape[1])[axes]
        logs, lower = self._decomposed(np.vstack([points, back]))
        rises = (logs[rows] - logs[len(points) :]) * (points[rows, axes, None] - REACH)
        np.add.at(logs, rows, rises)
        return logs[: len(points)], lower[: len(points)]

    def log_terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log |V| + log |XᵀV⁻¹X|, and the residual sum of squares."""
        data = self._data.whitened
        parts = blocks(len(points), len(data.transform) ** 2, 2**23)
        logs = np.vstack([self._continued(points[part])[0] for part in parts])
        log_determinant = logs[:, 0] + 2 * logs[:, 1:-1].sum(axis=1) + data.log_determinant
        return log_determinant, data.residual_norm**2 * np.exp(2 * logs[:, -1])

    def coefficients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual sum of squares, β̂, and a root of (XᵀV⁻¹X)⁻¹."""
        data = self._data.whitened
        logs, lower = self._continued(points)
        directions = unit_directions(lower)[:, :-1]
        estimate = data.ols - data.residual_norm * directions[:, :, -1] @ data.to_coefficients.T
        root = data.to_coefficients @ (directions[:, :, :-1] * np.exp(-logs[:, None, 1:-1]))
        return data.residual_norm**2 * np.exp(2 * logs[:, -1]), estimate, root


def unit_directions(lower: np.ndarray) -> np.ndarray:
    """From Cholesky triangles of a scatter: each column less its regression on those before it."""
    pivots = np.diagonal(lower, axis1=-2, axis2=-1)
    return np.linalg.inv(np.swapaxes(lower, -1, -2) / pivots[..., None])


def cholesky_or_nan(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([*map(cholesky_or_nan, np.array_split(matrices, 2))])
