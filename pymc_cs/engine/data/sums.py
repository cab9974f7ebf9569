"""The sums and cross products that the solver needs of the rows.

The chain of nested groupings is absorbed. Every other grouping has a dummy column for each of its
groups, held sparse; those come first, and then the columns of z.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.data.statistics import Statistics, split_by_group

# The most numbers to keep in cross products that are computed ahead.
_MOST_STORED = 2**23
# What rounding can leave of a whitened column's sum of squares, once the dummies are taken out.
_LEFT_BY_ROUNDING = 1e-13


@dataclass(frozen=True)
class GroupSums:
    """Sums over the finest groups of the chain.

    Attributes
    ----------
    weights
        Each group's total row weight: its size, if rows have none.
    dummy_sums, sums
        Each group's weighted sums of the dummies (sparse) and of z.
    within
        The weighted cross products of the dummies and z about the groups' means.
    """

    groupings: Groupings
    weights: np.ndarray
    dummy_sums: Any
    sums: np.ndarray
    within: np.ndarray

    @classmethod
    def of(
        cls,
        columns: Sequence[np.ndarray],
        groupings: Groupings,
        row_weights: np.ndarray | None = None,
        statistics: Statistics | None = None,
        transform: np.ndarray | None = None,
    ) -> "GroupSums":
        """The sums of z = columns·transform. ``row_weights`` are precisions.

        ``statistics`` spare a pass over rows that have no weights. Columns far from orthogonal,
        such as a Unix time beside an intercept, need a ``transform``.
        """
        finest = groupings.chain[0]
        codes, count = groupings.codes[finest], groupings.counts[finest]
        if statistics is None:
            cholesky, weights, means = split_by_group(columns, codes, count, row_weights)
        else:
            cholesky, weights, means = statistics.within, statistics.sizes, statistics.means
        transform = np.eye(len(cholesky)) if transform is None else transform
        weights, cholesky = weights.astype(float), cholesky @ transform
        sums = weights[:, None] * (means @ transform)
        if not groupings.crossed:
            return cls(groupings, weights, None, sums, cholesky.T @ cholesky)

        ones = np.ones(len(codes))
        row_weights, starts = ones if row_weights is None else row_weights, dummy_starts(groupings)
        positions = np.column_stack([groupings.codes[term] for term in groupings.crossed])
        positions = positions + starts[:-1]
        weighted = _indicators(positions, row_weights, starts[-1]).T
        dummy_sums = (weighted @ _indicators(codes[:, None], ones, count)).T.tocsr()
        mixed = np.empty((starts[-1], len(columns)))
        for index, (column, column_means) in enumerate(zip(columns, means.T, strict=True)):
            centred = column - column_means.take(codes)
            # Once more, because a large offset leaves the means rounded.
            centred -= (np.bincount(codes, row_weights * centred) / weights).take(codes)
            mixed[:, index] = weighted @ centred
        mixed = mixed @ transform
        of_dummies = (weighted @ _indicators(positions, ones, starts[-1])).toarray()
        of_dummies -= weighted_cross_products(dummy_sums, 1 / weights)
        within = np.block([[of_dummies, mixed], [mixed.T, cholesky.T @ cholesky]])
        return cls(groupings, weights, dummy_sums, sums, within)

    @property
    def n_dummies(self) -> int:
        return len(self.within) - self.sums.shape[1]

    @property
    def dense_sums(self) -> np.ndarray:
        """Each group's sums of the dummies and of z."""
        return np.hstack([self.dummy_sums.toarray(), self.sums]) if self.n_dummies else self.sums

    def within_least_squares(self) -> tuple[int, float]:
        """The rank of the dummies and X within groups, and y's residual sum of squares."""
        largest = max(sizes.max() for sizes in self.groupings.sizes)
        rest, dummy_rank = eliminated(self.within, self.n_dummies, 1e-11 * largest)
        rest, rank = eliminated(rest, len(rest) - 1, 100 * _LEFT_BY_ROUNDING)
        is_rounding = rest[0, 0] <= _LEFT_BY_ROUNDING * self.within[-1, -1]
        return dummy_rank + rank, 0.0 if is_rounding else float(rest[0, 0])

    def times(self, matrix: np.ndarray, groups: Any = slice(None)) -> np.ndarray:
        """These groups' sums of the dummies and z, times a matrix with a row for each of those."""
        q = self.n_dummies
        result = self.sums[groups] @ matrix[q:]
        if q:
            dummies = self.dummy_sums if isinstance(groups, slice) else self.dummy_sums[groups]
            result += dummies @ matrix[:q]
        return result

    @cached_property
    def distinct_weights(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The groups' different weights, which of them each group has, and how many have each."""
        return np.unique(self.weights, return_inverse=True, return_counts=True)

    def between(self, shares: np.ndarray) -> np.ndarray:
        """Σ share·sumsᵀ·sums over the groups, for each row of n × distinct weights of shares."""
        if self._by_weight is not None:
            return (shares @ self._by_weight).reshape(-1, *self.within.shape)
        which = self.distinct_weights[1]
        return np.array([self._between(slice(None), row[which]) for row in shares])

    @cached_property
    def _by_weight(self) -> np.ndarray | None:
        """The flat cross products of each distinct weight's groups, if they are worth keeping."""
        weights, which, counts = self.distinct_weights
        if len(weights) * self.within.size > _MOST_STORED or len(weights) > 500:
            return None
        order, ends = np.argsort(which, kind="stable"), np.append(0, np.cumsum(counts))
        if self.n_dummies and len(order) * len(self.within) > _MOST_STORED:
            stored = [self._between(order[a:b], np.ones(b - a)) for a, b in pairwise(ends)]
        else:
            rows = self.dense_sums[order]
            stored = [rows[a:b].T @ rows[a:b] for a, b in pairwise(ends)]
        return np.reshape(stored, (len(weights), -1))

    def _between(self, groups: Any, shares: np.ndarray) -> np.ndarray:
        sums = self.sums[groups]
        scaled = shares[:, None] * sums
        if not self.n_dummies:
            return sums.T @ scaled
        dummies = self.dummy_sums[groups]
        mixed, of_dummies = dummies.T @ scaled, weighted_cross_products(dummies, shares)
        return np.block([[of_dummies, mixed], [mixed.T, sums.T @ scaled]])

    def gathered(self, gather: Any) -> Any:
        """``gather`` (sparse) times the groups' sums. It stays sparse if it is large."""
        if not self.n_dummies:
            return gather @ self.sums
        if gather.shape[0] * len(self.within) <= _MOST_STORED:
            return np.hstack([(gather @ self.dummy_sums).toarray(), gather @ self.sums])
        return sparse.hstack([gather @ self.dummy_sums, gather @ self.sums], format="csr")


def eliminated(cross_products: np.ndarray, count: int, tolerance: float) -> tuple[np.ndarray, int]:
    """The later columns' cross products about the first ``count``, and the rank of those."""
    rest = cross_products[count:, count:]
    if not count or np.diag(cross_products)[:count].max() <= tolerance:
        return rest, 0
    lower, order, rank, _ = dpstrf(cross_products[:count, :count], tol=tolerance, lower=True)
    mixed = cross_products[order[:rank] - 1, count:]
    explained = solve_triangular(lower[:rank, :rank], mixed, lower=True, check_finite=False)
    return rest - explained.T @ explained, rank


def dummy_starts(groupings: Groupings) -> np.ndarray:
    """Where each crossed grouping's dummies start, and then where the last one's end."""
    counts, widths = groupings.counts, groupings.widths
    return np.cumsum([0, *(counts[term] * widths[term] for term in groupings.crossed)])


def _indicators(positions: np.ndarray, values: np.ndarray, width: int) -> Any:
    """A sparse matrix with each row's value at each of that row's positions."""
    n_rows, each = positions.shape
    pointers = np.arange(0, n_rows * each + 1, each)
    return sparse.csr_array((np.repeat(values, each), positions.ravel(), pointers), (n_rows, width))


def weighted_cross_products(rows: Any, weights: np.ndarray) -> np.ndarray:
    """Σ weight·rowᵀ·row over the rows of a sparse matrix, as a dense one."""
    scaled = rows.copy()
    scaled.data *= np.repeat(weights, np.diff(rows.indptr))
    return (rows.T @ scaled).toarray()
