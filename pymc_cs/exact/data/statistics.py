"""Sufficient statistics of a linear model with compound-symmetric errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqrf

# Numbers per block: small enough to stay in cache, large enough to hide Python's overhead.
BLOCK = 2**16


def blocks(length: int, width: int, numbers: int = BLOCK) -> Iterator[slice]:
    """Cut ``length`` items of ``width`` numbers each into slices of about ``numbers`` numbers."""
    step = max(1, numbers // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def triangle_of(*parts: np.ndarray) -> np.ndarray:
    """A square upper triangle R with RᵀR = Σ partᵀ·part, by QR, so that nothing is squared."""
    width = parts[0].shape[1]
    triangle = np.zeros((width, width))
    for part in parts:
        for rows in blocks(len(part), width, max(BLOCK, 8 * width**2)):
            stacked = np.empty((width + rows.stop - rows.start, width), order="F")
            stacked[:width], stacked[width:] = triangle, part[rows]
            triangle = np.triu(dgeqrf(stacked, lwork=64 * width, overwrite_a=True)[0][:width])
    return triangle


@dataclass(frozen=True)
class Statistics:
    """All that the likelihood needs of z = [X y].

    Attributes
    ----------
    within
        A triangle of the scatter of z about its group means.
    sizes, means
        Each group's size and mean of z.
    n_rows
        The number of normal variables behind them.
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
        cls,
        columns: Sequence[np.ndarray],
        codes: np.ndarray,
        n_groups: int,
        weights: np.ndarray | None = None,
    ) -> "Statistics":
        """Summarise rows whose groups are numbered by ``codes``; a weight repeats its row."""
        width = len(columns)
        sizes = np.bincount(codes, weights, n_groups)
        sizes = sizes.astype(int if weights is None else weights.dtype)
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
            offsets[:, index] = np.bincount(codes, deviations, n_groups) / sizes

        within = np.zeros((width, width))
        for rows in blocks(len(codes), width, max(BLOCK, 8 * width**2)):
            centred = np.stack([column[rows] for column in columns], axis=1)
            centred -= origins.take(codes[rows], axis=0)
            centred -= offsets.take(codes[rows], axis=0)
            if weights is not None:
                centred *= np.sqrt(weights[rows, None])
            within = triangle_of(np.vstack([within, centred]))
        return cls(within, sizes, origins + offsets, int(sizes.sum()))

    @classmethod
    def stack(cls, parts: Sequence["Statistics"]) -> "Statistics":
        """The statistics of several sets of groups, all of them distinct."""
        return cls(
            triangle_of(*(part.within for part in parts)),
            np.concatenate([part.sizes for part in parts]),
            np.concatenate([part.means for part in parts]),
            sum(part.n_rows for part in parts),
        )

    def pooled(self, codes: np.ndarray, n_groups: int) -> "Statistics":
        """Merge the groups that share a code: they were pieces of one group."""
        merged = Statistics.of_columns(list(self.means.T), codes, n_groups, self.sizes)
        within = triangle_of(self.within, merged.within)
        return Statistics(within, merged.sizes, merged.means, self.n_rows)

    def divided_by(self, divisor: float) -> "Statistics":
        """The statistics of z / ``divisor``."""
        return Statistics(self.within / divisor, self.sizes, self.means / divisor, self.n_rows)
