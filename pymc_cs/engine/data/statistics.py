"""Sufficient statistics of a linear model with compound-symmetric errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_cs.engine.linalg import BLOCK, blocks, cholesky_of_rows


def split_by_group(
    columns: Sequence[np.ndarray],
    codes: np.ndarray,
    n_groups: int,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Cholesky factor of the cross products within groups, their total weights, and their means.

    The cross products and the means are weighted. Without weights, each row counts as one.
    """
    width, totals = len(columns), np.bincount(codes, weights, n_groups)
    # Measuring from one member of each group makes a column that is constant in the group
    # centre to exactly zero, and spares the sums any large offset.
    member = np.zeros(n_groups, dtype=np.intp)
    member[codes] = np.arange(len(codes))
    origins = np.stack([column[member] for column in columns], axis=1)
    offsets = np.zeros((n_groups, width))
    for index, column in enumerate(columns):
        deviations = np.ascontiguousarray(origins[:, index]).take(codes)
        np.subtract(column, deviations, out=deviations)
        if weights is not None:
            deviations *= weights
        offsets[:, index] = np.bincount(codes, deviations, n_groups) / totals

    within = np.zeros((width, width))
    for rows in blocks(len(codes), width, max(BLOCK, 8 * width**2)):
        centred = np.stack([column[rows] for column in columns], axis=1)
        centred -= origins.take(codes[rows], axis=0)
        centred -= offsets.take(codes[rows], axis=0)
        if weights is not None:
            centred *= np.sqrt(weights[rows, None])
        within = cholesky_of_rows(np.vstack([within, centred]))
    return within, totals, origins + offsets


@dataclass(frozen=True)
class Statistics:
    """All that the likelihood of one grouping needs of z = [X y], whose rows have no weights.

    Attributes
    ----------
    within
        An upper Cholesky factor of the cross products of z about its group means.
    sizes, means
        Each group's number of rows, and its mean of z.
    n_rows
        The number of rows, with any that a prior on the coefficients adds.
    """

    within: np.ndarray
    sizes: np.ndarray
    means: np.ndarray
    n_rows: int

    @property
    def n_coefficients(self) -> int:
        return self.within.shape[1] - 1

    @classmethod
    def empty(cls, n_coefficients: int) -> "Statistics":
        width = n_coefficients + 1
        return cls(np.zeros((width, width)), np.zeros(0, dtype=int), np.zeros((0, width)), 0)

    @classmethod
    def of_columns(
        cls, columns: Sequence[np.ndarray], codes: np.ndarray, n_groups: int
    ) -> "Statistics":
        """Summarise rows whose groups are numbered by ``codes``."""
        return cls(*split_by_group(columns, codes, n_groups), len(codes))

    @classmethod
    def stack(cls, parts: Sequence["Statistics"]) -> "Statistics":
        """The statistics of several sets of groups, all of them distinct."""
        return cls(
            cholesky_of_rows(*(part.within for part in parts)),
            np.concatenate([part.sizes for part in parts]),
            np.concatenate([part.means for part in parts]),
            sum(part.n_rows for part in parts),
        )

    def pooled(self, codes: np.ndarray, n_groups: int) -> "Statistics":
        """Merge the groups that share a code: they were pieces of one group."""
        between, sizes, means = split_by_group(list(self.means.T), codes, n_groups, self.sizes)
        within = cholesky_of_rows(self.within, between)
        return Statistics(within, sizes.astype(int), means, self.n_rows)

    def select(self, columns: Sequence[int]) -> "Statistics":
        """The statistics of some of the columns of z."""
        within = cholesky_of_rows(self.within[:, columns])
        return Statistics(within, self.sizes, self.means[:, columns], self.n_rows)
