"""Generalised least squares as a function of log t, accurate at either edge of the cone.

A group of k has eigenvalues w and w·g_k(t), so z = [X y] enters through M(t) = W + Σ B_k / g_k(t).
Cholesky's error does not depend on a diagonal scaling. So for t ≥ 1 we rotate until W is diagonal,
and for t < 1 until B_d is: in both cases the part that comes to dominate is diagonal, and the
scaled condition number stays below d. The residual sum of squares is then 1/(M⁻¹)_yy, a sum of
positive terms, in place of the difference M_yy − M_xyᵀβ̂.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtrs

from pymc_cs.engine.cone import between_of_size
from pymc_cs.engine.data.whitening import Stratum, Whitened
from pymc_cs.engine.linalg import blocks


@dataclass(frozen=True)
class _Side:
    """The cross products W and B_k, in the rotation that suits one side of t = 1."""

    grams: np.ndarray
    response: np.ndarray
    loadings: np.ndarray


@dataclass(frozen=True)
class _Decomposed:
    """M = lower·lowerᵀ at some values of t, with lower⁻¹·e_y as a direction and a length."""

    at: np.ndarray
    side: _Side
    lower: np.ndarray
    direction: np.ndarray
    length: np.ndarray
    inflation: np.ndarray


class Profile:
    """The likelihood with the coefficients integrated out, along log t."""

    def __init__(self, data: Whitened, d: int) -> None:
        self.data, self.d = data, d
        self.sizes, self.counts, between = data.grams_by_size()
        self.largest = data.stratum_of_size(d)
        grams = np.concatenate([[data.within.T @ data.within], between])
        self._high = self._side(grams, data.within_stratum, 0)
        self._low = self._side(grams, self.largest, -1) if d in self.sizes else self._high

    def _side(self, grams: np.ndarray, stratum: Stratum, dominant: int) -> _Side:
        rotated = stratum.rotation.T @ grams @ stratum.rotation
        rotated[dominant] = np.diag(stratum.strength)
        response = stratum.rotation[-1]
        if self.data.residual_norm == 0:
            # A stand-in for the missing residual keeps M invertible and changes nothing else.
            rotated[0] += np.outer(response, response)
        return _Side(rotated, response, self.data.loadings(stratum))

    def inflation(self, log_ratio: np.ndarray) -> np.ndarray:
        """g_k(t): values of t × distinct sizes."""
        return between_of_size(self.sizes, np.exp(log_ratio)[:, None], 1.0, self.d)

    def _decomposed(self, log_ratio: np.ndarray) -> Iterator[_Decomposed]:
        width = self.data.n_coefficients + 1
        for side, chosen in ((self._low, log_ratio < 0), (self._high, log_ratio >= 0)):
            positions = np.flatnonzero(chosen)
            between = side.grams[1:].reshape(len(self.sizes), width**2)
            for block in blocks(len(positions), width**2 + len(self.sizes), 2**18):
                at = positions[block]
                inflation = self.inflation(log_ratio[at])
                of_means = ((1 / inflation) @ between).reshape(-1, width, width)
                lower = np.linalg.cholesky(of_means + side.grams[0])
                solved = _solve_lower(lower, side.response)
                length = np.sqrt(np.einsum("ij,ij->i", solved, solved))
                yield _Decomposed(at, side, lower, solved / length[:, None], length, inflation)

    def log_terms(self, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ J_k·log g_k + log |M_xx|, and the residual sum of squares Q."""
        log_determinant, rss = np.empty((2, len(log_ratio)))
        for part in self._decomposed(log_ratio):
            pivots = np.diagonal(part.lower, axis1=1, axis2=2)
            log_determinant[part.at] = (
                2 * (np.log(pivots).sum(axis=1) + np.log(part.length))
                + np.log(part.inflation) @ self.counts
            )
            rss[part.at] = (self.data.residual_norm / part.length) ** 2
        return log_determinant + self.data.log_determinant, rss

    def _estimate(self, part: _Decomposed) -> np.ndarray:
        step = _solve_upper(part.lower, part.direction) / part.length[:, None]
        return self.data.ols - self.data.residual_norm * step @ part.side.loadings.T

    def coefficients(self, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Q, β̂(t), and a root of M_xx(t)⁻¹: the covariance of β is w·root·rootᵀ."""
        count, p = len(log_ratio), self.data.n_coefficients
        rss, estimate, root = np.empty(count), np.empty((count, p)), np.empty((count, p, p + 1))
        for part in self._decomposed(log_ratio):
            rss[part.at] = (self.data.residual_norm / part.length) ** 2
            estimate[part.at] = self._estimate(part)
            joint = _solve_lower(part.lower[:, None], part.side.loadings)
            direction = part.direction[:, None, :]
            root[part.at] = joint - np.sum(joint * direction, axis=2, keepdims=True) * direction
        return rss, estimate, root

    def fit_with_noise(
        self, log_ratio: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Q, β̂, and root·noise, without ever holding a matrix for every value of t."""
        rss = np.empty(len(log_ratio))
        estimate, spread = np.empty((2, len(log_ratio), self.data.n_coefficients))
        for part in self._decomposed(log_ratio):
            rss[part.at] = (self.data.residual_norm / part.length) ** 2
            estimate[part.at] = self._estimate(part)
            scores = noise[part.at]
            scores -= np.einsum("ij,ij->i", scores, part.direction)[:, None] * part.direction
            spread[part.at] = _solve_upper(part.lower, scores) @ part.side.loadings.T
        return rss, estimate, spread


# NumPy has no batched triangular solve, and its general one pivots, which spoils the scaling.
def _solve_lower(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """lower⁻¹·right, over the leading axes."""
    solution = np.empty(np.broadcast_shapes(lower.shape[:-1], right.shape))
    if len(lower) < lower.shape[-1]:  # a loop over the matrices is then the shorter
        rights = np.broadcast_to(right, solution.shape)
        for index, matrix in enumerate(lower.reshape(-1, *lower.shape[-2:])):
            solution[index] = dtrtrs(matrix.T, rights[index].T, trans=1)[0].T
        return solution
    for row in range(lower.shape[-1]):
        known = np.einsum("...j,...j->...", lower[..., row, :row], solution[..., :row])
        solution[..., row] = (right[..., row] - known) / lower[..., row, row]
    return solution


def _solve_upper(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """lower⁻ᵀ·right, over the leading axes."""
    flipped = np.swapaxes(lower, -1, -2)[..., ::-1, ::-1]
    return _solve_lower(flipped, right[..., ::-1])[..., ::-1]
