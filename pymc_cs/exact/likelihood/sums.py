"""What the likelihood of several groupings needs of the rows.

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

from pymc_cs.exact.data.groupings import Groupings
from pymc_cs.exact.data.statistics import Statistics
from pymc_cs.exact.likelihood.chain import inflation

#: The most groups outside the chain. Time grows with the cube of this, and memory with its square.
MOST_CROSSED_GROUPS = 4000
# The most numbers to keep in scatter matrices that are computed ahead.
_MOST_STORED = 2**23


@dataclass(frozen=True)
class GroupedSums:
    """Sums over the finest groups of the chain.

    Attributes
    ----------
    weights
        Each group's total row weight: its size, if rows have none.
    dummy_sums, sums
        Each group's weighted sums of the dummies (sparse) and of z.
    within
        The weighted scatter of the dummies and z about the groups' means.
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
    ) -> "GroupedSums":
        """Of z = columns·transform. A row's error has the variance w / its weight.

        ``statistics`` are the columns' in the finest groups of the chain, if already known. Columns
        far from orthogonal, such as a Unix time beside an intercept, need a ``transform``.
        """
        finest = groupings.chain[0]
        codes, count = groupings.codes[finest], groupings.counts[finest]
        if statistics is None:
            statistics = Statistics.of_columns(columns, codes, count, row_weights)
        transform = np.eye(len(columns)) if transform is None else transform
        weights, triangle = statistics.sizes.astype(float), statistics.within @ transform
        sums = weights[:, None] * (statistics.means @ transform)
        if not groupings.crossed:
            return cls(groupings, weights, None, sums, triangle.T @ triangle)

        row_weights = np.ones(len(codes)) if row_weights is None else row_weights
        starts = dummy_starts(groupings)
        q, positions = starts[-1], np.column_stack([groupings.codes[i] for i in groupings.crossed])
        positions = positions + starts[:-1]
        dummies = _indicators(positions, np.ones(len(codes)), q)
        weighted = _indicators(positions, row_weights, q).T
        dummy_sums = (weighted @ _indicators(codes[:, None], np.ones(len(codes)), count)).T.tocsr()
        cross = np.empty((q, len(columns)))
        for index, (column, means) in enumerate(zip(columns, statistics.means.T, strict=True)):
            centred = column - means.take(codes)
            # Once more, because a large offset leaves the means rounded.
            centred -= (np.bincount(codes, row_weights * centred) / weights).take(codes)
            cross[:, index] = weighted @ centred
        cross = cross @ transform
        own = (weighted @ dummies).toarray() - _sparse_scatter(dummy_sums, 1 / weights)
        within = np.block([[own, cross], [cross.T, triangle.T @ triangle]])
        return cls(groupings, weights, dummy_sums, sums, within)

    @property
    def n_dummies(self) -> int:
        return len(self.within) - self.sums.shape[1]

    def times(self, directions: np.ndarray) -> np.ndarray:
        """Each group's sums of the dummies and z, times a matrix with a row for each of those."""
        q = self.n_dummies
        result = self.sums @ directions[q:]
        return result + self.dummy_sums @ directions[:q] if q else result

    def scatter(self, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log |V| and the scatter in V⁻¹ at each ratio, if V had only the finest grouping."""
        weights, counts, stored = self._by_weight
        inflated = inflation(ratios[:, None], weights)
        if stored is not None:
            between = (1 / (weights * inflated) @ stored).reshape(-1, *self.within.shape)
        else:
            shares = (1 / (self.weights * inflation(ratio, self.weights)) for ratio in ratios)
            between = np.array([self._between(slice(None), share) for share in shares])
        between += self.within
        return np.log(inflated) @ counts, between

    @cached_property
    def _by_weight(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The distinct weights, their counts and, where that is worth it, each one's scatter."""
        weights, counts = np.unique(self.weights, return_counts=True)
        if len(weights) * self.within.size > _MOST_STORED or len(weights) > 500:
            return weights, counts, None
        order, ends = np.argsort(self.weights, kind="stable"), np.append(0, np.cumsum(counts))
        if self.n_dummies and len(order) * len(self.within) > _MOST_STORED:
            stored = [self._between(order[a:b], np.ones(b - a)) for a, b in pairwise(ends)]
        else:
            rows = self.dense[order]
            stored = [rows[a:b].T @ rows[a:b] for a, b in pairwise(ends)]
        return weights, counts, np.reshape(stored, (len(weights), -1))

    @property
    def dense(self) -> np.ndarray:
        return np.hstack([self.dummy_sums.toarray(), self.sums]) if self.n_dummies else self.sums

    def _between(self, groups: Any, shares: np.ndarray) -> np.ndarray:
        sums = self.sums[groups]
        scaled = shares[:, None] * sums
        if not self.n_dummies:
            return sums.T @ scaled
        dummies = self.dummy_sums[groups]
        cross = dummies.T @ scaled
        return np.block([[_sparse_scatter(dummies, shares), cross], [cross.T, sums.T @ scaled]])

    def gathered(self, gather: Any) -> Any:
        """``gather`` (sparse) times the groups' sums. It stays sparse if it is large."""
        if not self.n_dummies:
            return gather @ self.sums
        if gather.shape[0] * len(self.within) <= _MOST_STORED:
            return np.hstack([(gather @ self.dummy_sums).toarray(), gather @ self.sums])
        return sparse.hstack([gather @ self.dummy_sums, gather @ self.sums], format="csr")


def dummy_starts(groupings: Groupings) -> np.ndarray:
    """Where each crossed grouping's dummies start, and then where the last one's end."""
    return np.cumsum([0, *(groupings.counts[index] for index in groupings.crossed)])


def _indicators(positions: np.ndarray, values: np.ndarray, width: int) -> Any:
    """A sparse matrix with each row's value at each of that row's positions."""
    n_rows, each = positions.shape
    pointers = np.arange(0, n_rows * each + 1, each)
    return sparse.csr_array((np.repeat(values, each), positions.ravel(), pointers), (n_rows, width))


def scatter_of(rows: Any, shares: np.ndarray) -> np.ndarray:
    """Σ share·rowᵀrow, for dense or sparse rows."""
    return _sparse_scatter(rows, shares) if sparse.issparse(rows) else rows.T * shares @ rows


def _sparse_scatter(rows: Any, shares: np.ndarray) -> np.ndarray:
    scaled = rows.copy()
    scaled.data *= np.repeat(shares, np.diff(rows.indptr))
    return (rows.T @ scaled).toarray()
