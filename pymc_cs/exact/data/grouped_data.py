"""Rows that have several groupings: their sums, and their analysis of variance."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from pymc_cs.exact.data.groupings import Groupings
from pymc_cs.exact.data.rows import Rows, group_summer
from pymc_cs.exact.data.statistics import Statistics
from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.likelihood.grouped import GroupedLikelihood
from pymc_cs.exact.likelihood.sums import GroupedSums
from pymc_cs.exact.normal import LOG_2PI

# What rounding can leave of a whitened column's sum of squares, once the dummies are taken out.
_LEFT_BY_ROUNDING = 1e-13


class GroupedData:
    """``columns`` are those of z = [X y]. It raises ``CollinearColumns``.

    ``whitened`` has the rows in the finest groups of the chain.
    """

    def __init__(self, columns: Sequence[np.ndarray], groupings: Groupings) -> None:
        self.columns, self.groupings = columns, groupings
        finest = groupings.chain[0]
        self.statistics = Statistics.of_columns(
            columns, groupings.codes[finest], groupings.counts[finest]
        )
        self.whitened = Whitened(self.statistics)

    @property
    def rows(self) -> Rows:
        """In the finest groups of the chain."""
        finest, (*design, response) = self.groupings.chain[0], self.columns
        return Rows(design, response, self.groupings.codes[finest], self.groupings.counts[finest])

    @cached_property
    def likelihood(self) -> GroupedLikelihood:
        """Of the whitened columns."""
        transform = self.whitened.transform
        return GroupedLikelihood(
            GroupedSums.of(self.columns, self.groupings, None, self.statistics, transform)
        )

    @cached_property
    def means(self) -> list[np.ndarray]:
        """For each grouping, its groups' means of the whitened z."""
        groupings, finest = self.groupings, self.groupings.chain[0]
        sums = np.sqrt(self.whitened.sizes)[:, None] * self.whitened.between
        found = []
        for index, (count, sizes) in enumerate(zip(groupings.counts, groupings.sizes, strict=True)):
            if index == finest:
                own = sums
            elif (finest, index) in groupings.parents:
                own = group_summer(groupings.parents[finest, index], count) @ sums
            else:
                raw = [np.bincount(groupings.codes[index], column) for column in self.columns]
                own = np.column_stack(raw) @ self.whitened.transform
            found.append(own / sizes[:, None])
        return found

    def outermost_log_likelihood(
        self, beta: np.ndarray, within: np.ndarray, components: np.ndarray
    ) -> np.ndarray:
        """Of a chain: draws × its outermost groups, which are independent."""
        groupings, chain = self.groupings, self.likelihood.chain
        ratios = (components / within[:, None])[:, list(groupings.chain)].T
        sizes = groupings.sizes[groupings.chain[-1]][:, None]
        result = np.empty((len(within), len(sizes)))
        for some, means, scatter in self.rows.residuals(beta):
            sums = chain.weights[:, None] * means
            log_determinant, distance = chain.outermost_terms(ratios[:, some], sums, scatter)
            log_determinant += sizes * (LOG_2PI + np.log(within[some]))
            result[some] = -(log_determinant + distance / within[some]).T / 2
        return result

    def is_absorbed(self, grouping: int) -> bool:
        """Whether X can fit any means of its groups."""
        means = self.means[grouping][:, :-1]
        return bool(self.groupings.sizes[grouping] @ np.sum(means**2, axis=1) > len(means) - 1e-6)

    def full_contrasts(self, spans: np.ndarray) -> dict[int, tuple[np.ndarray, int]]:
        """For each grouping of a chain: the rows whose variance is its λ alone, and their rank.

        They are its full groups' means, about those of the full groups with the same parent.
        """
        groupings, found = self.groupings, {}
        for index, above in pairwise([*groupings.chain, -1]):
            full = groupings.sizes[index] == spans[index]
            rows, rank = np.sqrt(spans[index]) * self.means[index][full], int(full.sum())
            if above >= 0 and rank:
                parents = np.unique(groupings.parents[index, above][full], return_inverse=True)[1]
                counts = np.bincount(parents)
                rows = rows - (group_summer(parents, len(counts)) @ rows / counts[:, None])[parents]
                rank -= len(counts)
            found[index] = rows, rank
        return found

    @property
    def within_dof(self) -> int:
        return self._within[0]

    def within_mean_square(self) -> float:
        return self._within[1]

    @cached_property
    def _within(self) -> tuple[int, float]:
        """The residual degrees of freedom and mean square of y on X and all the dummies."""
        data = self.whitened
        if not self.groupings.crossed:
            return data.within_dof, data.within_mean_square()
        sums = self.likelihood.sums
        q, largest = sums.n_dummies, max(sizes.max() for sizes in self.groupings.sizes)
        scatter, dummy_rank = _eliminated(sums.within, q, 1e-11 * largest)
        scatter, rank = _eliminated(scatter, data.n_coefficients, 100 * _LEFT_BY_ROUNDING)
        dof, rss = data.n_rows - len(data.sizes) - dummy_rank - rank, float(scatter[0, 0])
        if dof <= 0 or rss <= _LEFT_BY_ROUNDING * sums.within[-1, -1]:
            return dof, 0.0
        return dof, data.residual_norm**2 * rss / dof


def _eliminated(scatter: np.ndarray, count: int, tolerance: float) -> tuple[np.ndarray, int]:
    """The scatter of the later columns about the first ``count``, and the rank of those."""
    rest = scatter[count:, count:]
    if not count or np.diag(scatter)[:count].max() <= tolerance:
        return rest, 0
    lower, order, rank, _ = dpstrf(scatter[:count, :count], tol=tolerance, lower=True)
    cross = scatter[order[:rank] - 1, count:]
    explained = solve_triangular(lower[:rank, :rank], cross, lower=True, check_finite=False)
    return rest - explained.T @ explained, rank
