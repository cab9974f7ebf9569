"""Random terms, nested or crossed, integrated out of a normal likelihood.

In units of the residual variance, the covariance is V = diag(1 / row weight) + Σ ρ·Z·Zᵀ, with a
*ratio* ρ for each term. A ratio may be negative only if all the terms are nested. The chain of
nested terms is absorbed level by level. The others become dummy columns with a normal prior, and
are eliminated by one Cholesky decomposition.

Rounding grows as ρ × the rows in a group, and reaches 1e-4 of a log density where that is 1e12.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import sparse

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.data.sums import GroupSums, dummy_starts, weighted_cross_products
from pymc_cs.engine.linalg import blocks, overwriting_cholesky
from pymc_cs.engine.solver.chain import Chain, inflation

_NUMBERS_AT_ONCE = 2**19


class Progress(Protocol):
    def __call__(self, count: int, at_least_left: int = 0) -> object:
        """Be told that ``count`` more points are done and, if it is known, how many will follow."""


def eliminate_dummies(joint: np.ndarray, q: int) -> tuple[np.ndarray | float, np.ndarray]:
    """What the first q columns add to log |V|, and z's cross products then. ``joint`` is lost."""
    if not q:
        return 0.0, joint
    # Any large enough corner gives the factor's other blocks, though z be singular.
    of_z, corner = joint[:, q:, q:].copy(), np.arange(q, joint.shape[1])
    joint[:, corner, corner] += 1e-100 + len(corner) * joint[:, corner, corner]
    lower = overwriting_cholesky(joint)
    gained = 2 * np.log(np.diagonal(lower, 0, 1, 2)[:, :q]).sum(axis=1)
    return gained, of_z - lower[:, q:, :q] @ lower[:, q:, :q].mT


class Absorber(ABC):
    """Absorbs the chain of nested groupings, which leaves the dummies of the others, and z."""

    groupings: Groupings
    n_dummies: int
    #: The number of dummies and of z's columns.
    n_top: int
    #: How many of them ``cross_products`` factors at every point, if not all.
    n_factored: int | None = None

    @property
    def cost_of_residuals(self) -> float:
        """Roughly, the operations that their covariance takes at each point."""
        return 0.0

    @abstractmethod
    def mixed_model_equations(
        self, ratios: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In blocks of points: their positions, log |V| so far, and Henderson's matrices.

        Those are the cross products of the dummies and z once the chain is absorbed, with the
        crossed effects' prior precisions added.
        """

    def cross_products(
        self, ratios: np.ndarray, progress: Progress | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """log |V|, leaving out the row weights' part, and zᵀV⁻¹z: n, and n × columns × columns."""
        q, m = self.n_dummies, self.n_top - self.n_dummies
        log_determinant, cross_products = np.empty(len(ratios)), np.empty((len(ratios), m, m))
        for at, so_far, joint in self.mixed_model_equations(ratios):
            gained, cross_products[at] = eliminate_dummies(joint, q)
            log_determinant[at] = so_far + gained
            if progress is not None:
                progress(len(at))
        return log_determinant, cross_products


class Absorption(Absorber):
    """Ratios are n × terms. Points that share their ratios on the chain share most of the work."""

    def __init__(self, sums: GroupSums) -> None:
        self.sums, self.groupings = sums, sums.groupings
        self.n_dummies, self.n_top = sums.n_dummies, len(sums.within)
        self.chain = Chain.of(sums.groupings, sums.weights)
        self.dummy_starts = dummy_starts(sums.groupings)

    def mixed_model_equations(
        self, ratios: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        crossed, diagonal = list(self.groupings.crossed), np.arange(self.sums.n_dummies)
        for at, log_determinant, joint in self._chain_absorbed(ratios[:, self.groupings.chain]):
            if crossed:
                variances = np.maximum(ratios[at][:, crossed], 1e-100)
                variances = np.repeat(variances, np.diff(self.dummy_starts), axis=1)
                joint[:, diagonal, diagonal] += np.maximum(1 / variances, self._least_precision)
                log_determinant += np.log(variances).sum(axis=1)
            yield at, log_determinant, joint

    @property
    def _least_precision(self) -> np.ndarray:
        """A smaller one would be lost beside the data's, and leave a singular matrix."""
        return 1e-14 * np.bincount(self.sums.dummy_sums.indices, self.sums.dummy_sums.data)

    def _chain_absorbed(
        self, ratios: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        size, is_deep = self.sums.within.size, ratios.shape[1] > 1
        finest, which = np.unique(ratios[:, 0], return_inverse=True)
        order = np.argsort(which, kind="stable")
        ends = np.append(0, np.cumsum(np.bincount(which)))
        width = size + len(self.sums.within) * len(self.sums.weights) * is_deep
        for block in blocks(len(finest), width, 4 * _NUMBERS_AT_ONCE):
            shared_determinants, shared_products = self._finest_absorbed(finest[block])
            above = self._second_level(finest[block]) if is_deep else None
            chosen = order[ends[block.start] : ends[block.stop]]
            width = size if above is None else size + above[0].shape[1] * len(self.sums.within)
            for part in blocks(len(chosen), width, _NUMBERS_AT_ONCE):
                at = chosen[part]
                shared = which[at] - block.start
                log_determinant, joint = shared_determinants[shared], shared_products[shared]
                if above is not None:
                    weights, sums = above[0][shared], [above[1][index] for index in shared]
                    log_determinant += self._absorb_above(ratios[at], joint, weights, sums)
                yield at, log_determinant, joint

    def _finest_absorbed(self, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log |V| and the cross products at each ratio, if V had only the finest term."""
        weights, _, counts = self.sums.distinct_weights
        inflated = inflation(ratios[:, None], weights)
        cross_products = self.sums.between(1 / (weights * inflated))
        cross_products += self.sums.within
        return np.log(inflated) @ counts, cross_products

    def _second_level(self, finest: np.ndarray) -> tuple[np.ndarray, list]:
        """H and S of the second level's groups, for each ratio of the first."""
        summer, weights = self.chain.summers[0], self.sums.weights
        shares = 1 / inflation(finest[:, None], weights)
        if len(weights) * self.n_top <= 2**12:
            spread = (self.sums.dense_sums[:, None] * shares.T[..., None]).reshape(len(weights), -1)
            sums = list((summer @ spread).reshape(summer.shape[0], len(finest), -1).swapaxes(0, 1))
        else:
            layout = (summer.indices, summer.indptr)
            gathers = (
                sparse.csr_array((row[summer.indices], *layout), summer.shape) for row in shares
            )
            sums = [self.sums.gathered(gather) for gather in gathers]
        return (summer @ (weights * shares).T).T, sums

    def _absorb_above(
        self, ratios: np.ndarray, cross_products: np.ndarray, weights: np.ndarray, sums: list
    ) -> np.ndarray:
        """Take the upper levels out of ``cross_products``, and return what they add to log |V|."""
        log_determinant, is_sparse = np.zeros(len(ratios)), sparse.issparse(sums[0])
        for level in range(1, ratios.shape[1]):
            inflated = inflation(ratios[:, level, None], weights)
            log_determinant += np.log(inflated).sum(axis=1)
            shares = ratios[:, level, None] / inflated
            if is_sparse:
                cross_products -= np.array([*map(weighted_cross_products, sums, shares)])
            else:
                stacked = np.asarray(sums)
                cross_products -= (stacked * shares[..., None]).mT @ stacked
            if level < len(self.chain.summers):
                summer = self.chain.summers[level]
                weights = (summer @ (weights / inflated).T).T
                if is_sparse:
                    pairs = zip(inflated, sums, strict=True)
                    sums = [summer.multiply(1 / row).tocsr() @ below for row, below in pairs]
                else:
                    by_group = np.swapaxes(stacked / inflated[..., None], 0, 1)
                    summed = summer @ by_group.reshape(len(by_group), -1)
                    sums = np.swapaxes(summed.reshape(len(summed), len(ratios), -1), 0, 1)
        return log_determinant
