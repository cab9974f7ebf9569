"""The statistics of z = [X Y] for q outcomes that share a design, in well-scaled coordinates."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.whitening import ROUNDING, Whitened
from pymc_cs.engine.linalg import cholesky_of_rows

# Beyond this, a covariance matrix of doubles is singular to all but its last few digits.
_LEAST_OWN_SHARE = 1e-6


class BlockData:
    """X made orthonormal and rotated to be orthogonal in each stratum, and Y less its OLS fit.

    Attributes
    ----------
    design
        X with the first outcome, for whatever depends on X alone.
    within, between
        Rows of [X Y] in the new coordinates: a root of the scatter within groups, and √size·mean.
        Only the first ``within_rank`` columns of X vary within groups.
    ols, to_coefficients
        The coefficients, p × q, are ``ols`` + ``to_coefficients`` @ those of the new X.
    within_residual
        A triangle of the residual scatter of Y on X and one dummy per group.
    """

    def __init__(self, statistics: Statistics, n_outcomes: int) -> None:
        self._statistics, self.sizes, self.n_rows = statistics, statistics.sizes, statistics.n_rows
        self.n_outcomes = n_outcomes
        self.n_coefficients = p = len(statistics.within) - n_outcomes
        self.design = self.outcome(0)
        self.within_rank = rank = self.design.within_stratum.rank

        between = np.sqrt(self.sizes)[:, None] * statistics.means
        triangle = cholesky_of_rows(statistics.within, between)
        self.ols = solve_triangular(triangle[:p, :p], triangle[:p, p:])
        left, _, right = np.linalg.svd(statistics.within[:, :p] @ self.design.to_coefficients)
        self.to_coefficients = self.design.to_coefficients @ right.T
        transform = np.eye(len(triangle))
        transform[:p] = np.hstack([self.to_coefficients, -self.ols])
        self.within, self.between = statistics.within @ transform, between @ transform
        self.within[:, rank:p] = 0
        self.within_residual = cholesky_of_rows(left[:, rank:].T @ self.within[:, p:])
        self._noise = ROUNDING * np.linalg.norm(triangle, axis=0) @ np.abs(transform[:, p:])

    @property
    def between_dof(self) -> int:
        """The groups, less the columns of X that are constant within them."""
        return len(self.sizes) - (self.n_coefficients - self.within_rank)

    def outcome(self, index: int) -> Whitened:
        """The data of one outcome alone."""
        whole, kept = self._statistics, [*range(self.n_coefficients), self.n_coefficients + index]
        within = cholesky_of_rows(whole.within[:, kept])
        return Whitened(replace(whole, within=within, means=whole.means[:, kept]))

    def collinear_outcomes(self, residuals: np.ndarray) -> list[int]:
        """The first outcome that earlier ones determine in these rows, after those; or none."""
        triangle = cholesky_of_rows(residuals)
        norms = np.linalg.norm(triangle, axis=0)
        for index in range(self.n_outcomes):
            weights = np.abs(solve_triangular(triangle[:index, :index], triangle[:index, index]))
            floor = _LEAST_OWN_SHARE * norms[index] + self._noise[: index + 1] @ [*weights, 1]
            if abs(triangle[index, index]) <= floor:
                return [*np.flatnonzero(weights * norms[:index] > floor).tolist(), index]
        return []
