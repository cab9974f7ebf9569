"""The solver's results, continued to the far tails that a posterior with few groups has.

Where a variance is more than e^24 times w, the cross products have lost too many digits. By then
each result has its limiting form in that variance, and is continued as such: the log determinant is
linear in its log, the residual sum of squares in its reciprocal, and a coefficient's variance in
the variance itself.
"""

import numpy as np

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.mixed_model import REACH, MixedModel, RelativeStructure
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.engine.solver.solver import Solver


class ExtrapolatedSolver:
    """Generalised least squares at any point."""

    def __init__(self, rows: Rows, structure: RelativeStructure) -> None:
        self._solver, self._structure = Solver(MixedModel([rows], structure)), structure
        self._width = len(rows.whitened.cholesky) ** 2

    def _decomposed(
        self, points: np.ndarray, progress: Progress | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log |V| + log |XᵀV⁻¹X|, the pivots of zᵀV⁻¹z, and its nearest known Cholesky factor."""
        rows, axes = np.nonzero(points > REACH)
        count, near = len(points), self._structure.within_reach(points)
        one_back = near[rows] - np.eye(near.shape[1])[axes]
        decomposition = self._solver.decompose(np.vstack([near, one_back]), progress)
        pivots = decomposition.pivots
        log_determinant = decomposition.log_determinant + np.log(pivots[:, :-1]).sum(axis=1)
        if len(rows):
            beyond = points[rows, axes] - REACH
            slopes = log_determinant[rows] - log_determinant[count:]
            np.add.at(log_determinant, rows, slopes * beyond)
            before, at_reach = pivots[count:], pivots[rows]
            steps = np.divide(before, at_reach, np.ones_like(before), where=at_reach != 0)
            pivots[:count] *= _pivot_factors(steps, np.minimum(beyond, 500), rows, count)
        return log_determinant[:count], pivots[:count], decomposition.cholesky[:count]

    def log_terms(
        self, points: np.ndarray, progress: Progress | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """log |V| + log |XᵀV⁻¹X|, and the residual sum of squares."""
        log_determinant, rss = np.empty((2, len(points)))
        for part in blocks(len(points), self._width, 2**23):
            log_determinant[part], pivots, _ = self._decomposed(points[part], progress)
            rss[part] = pivots[:, -1]
        return log_determinant, rss

    def coefficients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual sum of squares, β̂, and a root of (XᵀV⁻¹X)⁻¹."""
        _, pivots, cholesky = self._decomposed(points)
        diagonal = np.diagonal(cholesky, 0, 1, 2)[:, :-1]
        unit = cholesky[:, :-1] / diagonal[..., None]
        inverse = np.linalg.inv(unit[..., :-1])
        root = inverse / np.copysign(np.sqrt(pivots[:, :-1]), diagonal)[:, None]
        return pivots[:, -1], (inverse @ unit[..., -1:])[..., 0], root


def _pivot_factors(
    steps: np.ndarray, beyond: np.ndarray, rows: np.ndarray, count: int
) -> np.ndarray:
    """What the pivots are multiplied by. ``steps`` are their ratios one unit short of the reach."""
    shares = (1 - 1 / steps[:, :-1]) / (1 - 1 / np.e)
    growth = np.where(shares > 1e-3, shares, 0) * np.expm1(beyond)[:, None]  # else it is rounding
    loss = np.clip((steps[:, -1] - 1) / (np.e - 1), 0, 1) * np.expm1(-beyond)
    totals = np.ones((count, steps.shape[1]))
    np.add.at(totals, rows, np.column_stack([growth, loss]))
    return np.column_stack([1 / totals[:, :-1], np.maximum(totals[:, -1], 1e-6)])
