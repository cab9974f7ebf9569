"""Several linear functions of the coefficients together: a mixture of multivariate t's."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.solutions.solution import Mixture, Solution

# Of a pivot, once the rows have unit length and X is orthonormal.
_RANK = 1e-10


class JointStudent(NamedTuple):
    """With probability ``weights[k]``: centres[k] + choleskys[k]·N(0, I) / √Gamma(shape)."""

    weights: np.ndarray
    centres: np.ndarray
    choleskys: np.ndarray
    shape: float

    @classmethod
    def of(cls, mixture: Mixture, matrix: np.ndarray, shape: float) -> "JointStudent":
        """The posterior of matrix·β, whose rows must be linearly independent."""
        count, size = len(mixture.weights), len(matrix)
        what = f"The joint posterior of {size:,} combinations"
        require_memory(3 * count * size**2, what, "Ask about fewer levels at once.")
        centres, choleskys = np.empty((count, size)), np.empty((count, size, size))
        for at, (scale, estimate, root) in mixture.parts():
            centres[at] = estimate @ matrix.T
            # By QR, because the variances of two strata may be many powers of ten apart.
            upper = np.linalg.qr(np.swapaxes(matrix @ root, 1, 2), mode="r")
            upper *= np.sign(np.diagonal(upper, axis1=1, axis2=2))[:, :, None]
            choleskys[at] = np.swapaxes(upper, 1, 2) * np.sqrt(scale)[:, None, None]
        return cls(mixture.weights / mixture.weights.sum(), centres, choleskys, shape)

    def values(self, parts: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """centres + choleskys·noise, for each row of ``noise`` in the part that it belongs to."""
        values = self.centres[parts]
        for part in np.unique(parts):
            rows = np.flatnonzero(parts == part)
            values[rows] += noise[rows] @ self.choleskys[part].T
        return values


def spanning_rows(solution: Solution, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Linearly independent rows of the matrix that span it, and every row's loadings on them."""
    whitened = matrix @ solution.data.to_coefficients
    # Earlier rows are made a little longer, so that rounding does not choose among equal pivots.
    norms = np.linalg.norm(whitened, axis=1) * np.linspace(1, 1 + 1e-4, len(matrix))
    upper, order = qr((whitened / norms[:, None]).T, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(upper)) > _RANK))
    loadings = np.empty((len(matrix), rank))
    loadings[order] = solve_triangular(upper[:rank, :rank], upper[:rank]).T
    chosen = order[:rank]
    return matrix[chosen], loadings * norms[:, None] / norms[chosen]
