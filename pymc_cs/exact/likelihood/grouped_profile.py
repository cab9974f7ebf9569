"""Generalised least squares at any point of several groupings.

Where a variance is more than e^24 times w, the scatter has lost too many digits. By then each term
has its limiting form in that variance, and is continued as such: the log determinant is linear in
its log, the residual sum of squares in its reciprocal, and a coefficient's variance in itself.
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

    def _within_reach(self, points: np.ndarray) -> np.ndarray:
        points = np.minimum(points, REACH)
        if self._strata.positive:
            return points
        return np.maximum(points, np.maximum(points.max(axis=1, keepdims=True) - _RANGE, -REACH))

    def ratios(self, points: np.ndarray) -> np.ndarray:
        """At the nearest points that are within reach."""
        return self._strata.ratios(self._within_reach(points))

    def _decomposed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log |V| + log |XᵀV⁻¹X|, and the squared pivots and Cholesky triangle of zᵀV⁻¹z."""
        rows, axes = np.nonzero(points > REACH)
        count, near = len(points), self._within_reach(points)
        ratios = self._strata.ratios(np.vstack([near, near[rows] - np.eye(near.shape[1])[axes]]))
        log_determinant, scatter = self._data.likelihood.scatter(ratios, self.report)
        scatter[:, -1, -1] += self._data.whitened.residual_norm == 0
        lower = cholesky_or_nan(scatter)
        squares = np.diagonal(lower, axis1=1, axis2=2) ** 2
        log_determinant += np.log(squares[:, :-1]).sum(axis=1)
        if len(rows):
            beyond = np.minimum(points[rows, axes] - REACH, 500)
            slopes = log_determinant[rows] - log_determinant[count:]
            np.add.at(log_determinant, rows, slopes * (points[rows, axes] - REACH))
            squares[:count] *= _changes(squares[count:] / squares[rows], beyond, rows, count)
        return log_determinant[:count], squares[:count], lower[:count]

    def log_terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log |V| + log |XᵀV⁻¹X|, and the residual sum of squares."""
        data = self._data.whitened
        log_determinant, rss = np.empty((2, len(points)))
        for part in blocks(len(points), len(data.transform) ** 2, 2**23):
            log_determinant[part], squares, _ = self._decomposed(points[part])
            rss[part] = data.residual_norm**2 * squares[:, -1]
        return log_determinant + data.log_determinant, rss

    def coefficients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual sum of squares, β̂, and a root of (XᵀV⁻¹X)⁻¹."""
        data = self._data.whitened
        _, squares, lower = self._decomposed(points)
        directions = unit_directions(lower)[:, :-1]
        estimate = data.ols - data.residual_norm * directions[:, :, -1] @ data.to_coefficients.T
        root = data.to_coefficients @ (directions[:, :, :-1] / np.sqrt(squares[:, None, :-1]))
        return data.residual_norm**2 * squares[:, -1], estimate, root


def _changes(steps: np.ndarray, beyond: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """What the squared pivots are multiplied by, from their ``steps`` one unit short of reach."""
    shares = (1 - 1 / steps[:, :-1]) / (1 - 1 / np.e)
    growth = np.where(shares > 1e-3, shares, 0) * np.expm1(beyond)[:, None]  # else it is rounding
    loss = np.clip((steps[:, -1] - 1) / (np.e - 1), 0, 1) * np.expm1(-beyond)
    totals = np.ones((count, steps.shape[1]))
    np.add.at(totals, rows, np.column_stack([growth, loss]))
    return np.column_stack([1 / totals[:, :-1], np.maximum(totals[:, -1], 1e-6)])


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
