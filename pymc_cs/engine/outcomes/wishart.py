"""The prior of several outcomes: independent inverse Wisharts on the two q×q eigenblocks.

With covariance Σ0 within a member and Σ1 between two, the eigenblocks of a group of d are
between = Σ0 + (d − 1)·Σ1 and within = Σ0 − Σ1. ``cone``'s functions apply to them entry by entry.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import multigammaln

from pymc_cs.engine.linalg import cholesky_of_rows
from pymc_cs.engine.prior import CSPrior, MeanSizePrior

# Relative to the diagonal: far above what rounding leaves, and far below a slip of the hand.
ASYMMETRY = 1e-6


@dataclass(frozen=True, eq=False)
class InverseWishart:
    """Density ∝ |Σ|^(−(ν + q + 1)/2)·exp(−tr(SΣ⁻¹)/2), for ν = ``dof`` and S = RᵀR.

    R is ``cholesky``. S is never formed, so nearly collinear outcomes keep their digits.
    """

    dof: float
    cholesky: np.ndarray

    @classmethod
    def of_shape(cls, shape: float, root: np.ndarray) -> "InverseWishart":
        """The one whose diagonal entries are InverseGamma(shape, the diagonal of rootᵀ·root)."""
        return cls(2 * shape + len(root) - 1, np.sqrt(2) * root)

    @property
    def shape(self) -> float:
        """The shape of each diagonal entry's inverse gamma."""
        return (self.dof - len(self.cholesky) + 1) / 2

    @property
    def scale(self) -> np.ndarray:
        """S/2, whose diagonal has the scales of those inverse gammas."""
        return self.cholesky.T @ self.cholesky / 2

    @property
    def proper(self) -> bool:
        return self.shape > 0 and bool(np.diag(self.cholesky).all())

    def updated(self, dof: float, residuals: np.ndarray) -> "InverseWishart":
        """The posterior, given residuals that have ``dof`` degrees of freedom."""
        return InverseWishart(self.dof + dof, cholesky_of_rows(self.cholesky, residuals))

    def log_kernel_integral(self) -> float:
        q = len(self.cholesky)
        log_determinant = 2 * np.log(np.abs(np.diag(self.cholesky))).sum() - q * np.log(2)
        return float(multigammaln(self.dof / 2, q) - self.dof / 2 * log_determinant)

    def draw_roots(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Matrices F, count × q × q, such that each Fᵀ·F is a draw."""
        q = len(self.cholesky)
        inverses = inverse_bartlett(self.dof, q, count, rng)
        return (inverses.reshape(-1, q) @ self.cholesky).reshape(count, q, q)


def inverse_bartlett(dof: float, q: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """The inverses of lower triangular A for which A·Aᵀ is Wishart(dof, I): count × q × q."""
    # Forward substitution with the draws on the last axis, as NumPy has no batched one.
    inverse = np.zeros((q, q, count))
    for row in range(q):
        below = rng.standard_normal((row, count))
        inverse[row, :row] = np.einsum("kn,kjn->jn", below, inverse[:row, :row])
        inverse[row, row] = 1
        inverse[row, : row + 1] /= np.sqrt(rng.chisquare(dof - row, count))
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


@dataclass(frozen=True, eq=False)
class BlockPrior:
    """With a ``mean_size`` n, ``between`` is the prior of Σ0 + (n − 1)·Σ1 instead.

    That prior is restricted to the pairs that are positive definite at d, and is not conjugate.
    """

    between: InverseWishart
    within: InverseWishart
    mean_size: float | None = None

    @classmethod
    def of_each_outcome(cls, prior: CSPrior, root: np.ndarray) -> "BlockPrior":
        """``prior``, with each of its scales multiplied by the matrix rootᵀ·root."""
        parts = (prior.between, prior.within)
        between, within = (InverseWishart.of_shape(a, np.sqrt(scale) * root) for a, scale in parts)
        return cls(between, within)

    @property
    def proper(self) -> bool:
        return self.between.proper and self.within.proper

    def of_outcome(self, index: int, d: int) -> CSPrior:
        """The prior of one outcome fitted alone. Without a ``mean_size`` it is the marginal."""
        between, within = (
            (part.shape, part.scale[index, index]) for part in (self.between, self.within)
        )
        if self.mean_size is None:
            return CSPrior(between, within, d)
        return MeanSizePrior(between, within, d, self.mean_size)

    def log_kernel_integral(self) -> float:
        return self.between.log_kernel_integral() + self.within.log_kernel_integral()


def is_positive_definite(matrices: np.ndarray) -> bool:
    """Whether all are symmetric and positive definite, whatever the units of each outcome."""
    variances = np.einsum("...ii->...i", matrices).astype(float)
    if not (np.isfinite(matrices).all() and (variances > 0).all()):
        return False
    scaled = matrices / np.sqrt(variances[..., :, None]) / np.sqrt(variances[..., None, :])
    symmetric = np.all(np.abs(scaled - scaled.mT) <= ASYMMETRY)
    return bool(symmetric and np.all(np.linalg.eigvalsh(scaled) > 0))
