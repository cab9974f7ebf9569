"""Coordinates in which the columns of z = [X y] are orthonormal, and the ranks found in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.errors import CollinearColumns
from pymc_cs.engine.linalg import cholesky_of_rows

# What rounding can leave of a combination of columns that is really zero, relative to their norms.
ROUNDING = 64 * np.finfo(float).eps
# Looser, because a coefficient that rests on the last five digits of its column is noise too.
COLLINEAR = 1e-11


@dataclass(frozen=True)
class Stratum:
    """Some of the whitened rows, in the rotation that makes their cross products diagonal.

    Attributes
    ----------
    rotation, strength
        The eigenvectors and eigenvalues of the cross products. What is only rounding is exactly 0.
    rank
        The rank of X in these rows. The last p − rank directions span the rest of X.
    has_residual
        Whether X fails to fit y exactly in these rows.
    """

    rotation: np.ndarray
    strength: np.ndarray
    rank: int
    has_residual: bool


class Whitened:
    """The statistics after X is made orthonormal and y is replaced by its scaled OLS residual.

    Attributes
    ----------
    within, between
        A root of the within-group cross products, and the rows √size·mean, in the new coordinates.
    ols, residual_norm
        The least-squares fit. The norm is exactly 0 when X fits y to rounding.
    to_whitened, to_coefficients
        Map changes in the original coefficients to whitened ones, and back.
    transform, cholesky
        z times the first is the whitened z, and that times the second is z again.
    log_determinant
        log |XᵀX|.
    """

    def __init__(self, statistics: Statistics) -> None:
        p = statistics.n_coefficients
        self.sizes, self.n_rows, self.n_coefficients = statistics.sizes, statistics.n_rows, p
        between = np.sqrt(statistics.sizes)[:, None] * statistics.means
        cholesky = cholesky_of_rows(statistics.within, between)
        norms = np.linalg.norm(cholesky, axis=0)
        require_full_rank(cholesky[:p, :p], norms[:p])

        self.to_whitened = cholesky[:p, :p]
        transform = np.zeros((p + 1, p + 1))
        # This comes to back substitution. SciPy's solver would wake a second pool of BLAS threads.
        transform[:p, :p] = self.to_coefficients = np.linalg.inv(cholesky[:p, :p])
        self.ols = np.linalg.solve(cholesky[:p, :p], cholesky[:p, p])
        self.log_determinant = 2 * float(np.log(np.abs(np.diag(cholesky)[:p])).sum())
        to_residual = np.append(-self.ols, 1.0)
        self.residual_norm = abs(float(cholesky[p, p]))
        if self.residual_norm > ROUNDING * norms @ np.abs(to_residual):
            transform[:, p] = to_residual / self.residual_norm
        else:
            self.residual_norm = 0.0
        cholesky[p, p] = self.residual_norm
        self.transform, self.cholesky = transform, cholesky
        self.within, self.between = statistics.within @ transform, between @ transform
        self._noise = ROUNDING * norms @ np.abs(transform)
        self._by_size: dict[int, Stratum] = {}

    @cached_property
    def within_stratum(self) -> Stratum:
        return self.stratum(self.within)

    def stratum_of_size(self, size: int) -> Stratum:
        """Of the means of the groups that have this size."""
        if size not in self._by_size:
            self._by_size[size] = self.stratum(self.between[self.sizes == size])
        return self._by_size[size]

    @property
    def within_dof(self) -> int:
        """The residual degrees of freedom of y on X and one dummy per group."""
        return self.n_rows - len(self.sizes) - self.within_stratum.rank

    def within_mean_square(self) -> float:
        """The residual mean square of y on X and one dummy per group; 0 if it fits exactly."""
        stratum = self.within_stratum
        if not stratum.has_residual or self.within_dof <= 0:
            return 0.0
        seen = stratum.strength > 0
        precision = np.sum(stratum.rotation[-1, seen] ** 2 / stratum.strength[seen])
        return float(self.residual_norm**2 / precision / self.within_dof)

    def stratum(self, rows: np.ndarray) -> Stratum:
        """The ranks and the principal axes of some whitened rows."""
        p = self.n_coefficients
        cholesky = cholesky_of_rows(rows)
        # X goes first and alone, so that the directions that it lacks here have no trace of y.
        _, singular, right = np.linalg.svd(cholesky[:, :p], full_matrices=False)
        directions = np.eye(p + 1)
        directions[:p, :p] = right.T
        seen = np.append(singular > self._noise[:p] @ np.abs(right.T), True)
        _, singular, right = np.linalg.svd(cholesky @ directions[:, seen], full_matrices=False)
        rotated = directions[:, seen] @ right.T
        has_residual = bool(singular[-1] > self._noise @ np.abs(rotated[:, -1]))
        strength = np.zeros(p + 1)
        strength[: len(singular)] = singular**2
        strength[len(singular) - 1] *= has_residual
        rotation = np.hstack([rotated, directions[:, ~seen]])
        return Stratum(rotation, strength, len(singular) - 1, has_residual)

    def loadings(self, stratum: Stratum) -> np.ndarray:
        """The original coefficients per unit of each of the stratum's directions."""
        loadings = self.to_coefficients @ stratum.rotation[:-1]
        # These directions' variance has no bound, and would blow a rounding error up with it.
        unseen = loadings[:, stratum.rank + 1 :]
        unseen[np.abs(unseen) < COLLINEAR * np.linalg.norm(loadings, axis=1, keepdims=True)] = 0
        return loadings

    def grams_by_size(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct group sizes, their counts, and the between-group cross products of each."""
        sizes, counts = np.unique(self.sizes, return_counts=True)
        order = np.argsort(self.sizes, kind="stable")
        grams = np.empty((len(sizes), *self.within.shape))
        for index, (stop, count) in enumerate(zip(np.cumsum(counts), counts, strict=True)):
            rows = self.between[order[stop - count : stop]]
            grams[index] = rows.T @ rows
        return sizes, counts, grams


def require_full_rank(cholesky: np.ndarray, norms: np.ndarray) -> None:
    """Name the first column that is a combination of earlier ones, and those earlier ones."""
    with np.errstate(all="ignore"):
        pivots = np.diag(cholesky)
        if pivots.all():  # every column's weights at once, which usually clears them all
            unit = np.abs(np.linalg.inv(cholesky / pivots[:, None]))
            if np.all(np.abs(pivots) > COLLINEAR * norms + ROUNDING * norms @ unit):
                return
    for column in range(len(norms)):
        weights = solve_triangular(
            cholesky[:column, :column], cholesky[:column, column], check_finite=False
        )
        shares = np.abs(weights) * norms[:column]
        if abs(cholesky[column, column]) <= COLLINEAR * norms[column] + ROUNDING * shares.sum():
            involved = np.flatnonzero(shares > 1e-8 * norms[column])
            raise CollinearColumns([*involved.tolist(), column])
