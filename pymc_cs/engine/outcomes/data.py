"""The statistics of z = [X Y] for q outcomes that share a design, in well-scaled coordinates."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtr

from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.whitening import COLLINEAR, ROUNDING, Whitened
from pymc_cs.engine.linalg import cholesky_of_rows

# Beyond this, a covariance matrix of doubles is singular to all but its last few digits.
_LEAST_UNEXPLAINED = 1e-6
_SMALL_F, _P_VALUE, _MEDIAN_CHI_SQUARE = 0.25, 1e-3, 0.455


class BlockData:
    """X made orthonormal and rotated to be orthogonal in each stratum, and Y less its OLS fit.

    Attributes
    ----------
    design
        X with the first outcome, for whatever depends on X alone.
    within, between
        Rows of the new [X Y]: a root of the cross products within groups, and √size·mean.
        Only the first ``within_rank`` columns of X vary within groups.
    ols, to_coefficients
        The coefficients, p × q, are ``ols`` + ``to_coefficients`` @ those of the new X.
    within_residual
        The Cholesky factor of the residual cross products of Y on X and one dummy per group.
    """

    def __init__(self, statistics: Statistics, n_outcomes: int) -> None:
        self._statistics, self.sizes, self.n_rows = statistics, statistics.sizes, statistics.n_rows
        self.n_outcomes = n_outcomes
        self.n_coefficients = p = len(statistics.within) - n_outcomes
        self.design = self.outcome(0)
        self.within_rank = rank = self.design.within_stratum.rank

        between = np.sqrt(self.sizes)[:, None] * statistics.means
        cholesky = cholesky_of_rows(statistics.within, between)
        self.ols = solve_triangular(cholesky[:p, :p], cholesky[:p, p:])
        left, _, right = np.linalg.svd(statistics.within[:, :p] @ self.design.to_coefficients)
        self.to_coefficients = self.design.to_coefficients @ right.T
        transform = np.eye(len(cholesky))
        transform[:p] = np.hstack([self.to_coefficients, -self.ols])
        self.within, self.between = statistics.within @ transform, between @ transform
        self.within[:, rank:p] = 0
        self.within_residual = cholesky_of_rows(left[:, rank:].T @ self.within[:, p:])
        self._noise = ROUNDING * np.linalg.norm(cholesky, axis=0) @ np.abs(transform[:, p:])

    @property
    def between_dof(self) -> int:
        """The groups, less the columns of X that are constant within them."""
        return len(self.sizes) - (self.n_coefficients - self.within_rank)

    def outcome(self, index: int) -> Whitened:
        """The data of one outcome alone."""
        p = self.n_coefficients
        return Whitened(self._statistics.select([*range(p), p + index]))

    def full_groups_tie(self, d: int) -> bool:
        """Whether the means of the groups of d leave a posterior at the mean size improper.

        If their k residual degrees of freedom span r < q outcomes, the likelihood grows as
        λ^((r − k)/2) where an eigenvalue λ of ``between`` vanishes, and that prior is flat there.
        """
        p, rows = self.n_coefficients, self.between[self.sizes == d]
        norms = np.linalg.norm(np.vstack([self.within, self.between]), axis=0)
        tolerance = COLLINEAR + np.max(self._noise / norms[p:])
        rank_x, rank = (
            np.sum(np.linalg.svdvals(part) > tolerance) for part in (rows[:, :p], rows / norms)
        )
        return bool(rank - rank_x < self.n_outcomes and len(rows) - rank >= 2)

    def collinear_outcomes(self, residuals: np.ndarray) -> list[int]:
        """The first set of outcomes that are collinear in these rows; empty if there is none."""
        cholesky = cholesky_of_rows(residuals)
        norms = np.linalg.norm(cholesky, axis=0)
        for index in range(self.n_outcomes):
            weights = np.abs(solve_triangular(cholesky[:index, :index], cholesky[:index, index]))
            floor = _LEAST_UNEXPLAINED * norms[index] + self._noise[: index + 1] @ [*weights, 1]
            if abs(cholesky[index, index]) <= floor:
                return [*np.flatnonzero(weights * norms[:index] > floor).tolist(), index]
        return []

    def has_equal_means(self) -> np.ndarray:
        """For each outcome, whether its group means differ far less than chance would make them.

        The median is looked at too, since a few groups that dropped out can inflate the F ratio.
        """
        between_dof, within_dof = self.between_dof, self.design.within_dof
        within = np.sum(self.within_residual**2, axis=0) / within_dof
        squares = self.between[:, self.n_coefficients :] ** 2
        ratios = squares / within * len(self.sizes) / between_dof
        f_ratio, robust_ratio = ratios.mean(axis=0), np.median(ratios, axis=0) / _MEDIAN_CHI_SQUARE
        is_significant = fdtr(between_dof, within_dof, f_ratio) < _P_VALUE
        return is_significant & (np.minimum(f_ratio, robust_ratio) < _SMALL_F)
