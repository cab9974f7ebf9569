"""The rows of a mixed model: its columns, its random terms, and the layout of its residuals."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cs.engine.data.groupings import Groupings, group_summer
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.sums import GroupSums
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.linalg import blocks, cholesky_of_rows

#: The most groups outside the chain. Time grows with the cube of this, and memory with its square.
MOST_CROSSED_GROUPS = 4000


class RandomTerm(NamedTuple):
    """An intercept for each group. ``codes`` has each row's group, numbered from 0 without gaps.

    If the effects add up to zero, ``zero_sum_over`` counts them, with any that no row has.
    """

    codes: np.ndarray
    name: str = "group"
    zero_sum_over: int | None = None


class Residual(NamedTuple):
    """By default residuals are independent, and share one variance.

    Attributes
    ----------
    weights
        Precisions: a row has that variance over its weight.
    by_row
        Whether each row has a variance of its own instead.
    n_visits
        If not 0, each run of this many rows has one covariance matrix instead.
    """

    weights: np.ndarray | None = None
    by_row: bool = False
    n_visits: int = 0


_EQUAL_VARIANCES = Residual()


class Rows:
    """One block of a mixed model. What is costly to compute from it is computed once.

    Attributes
    ----------
    columns
        Those of z = [X y].
    terms, residual
        Only residuals that share one variance may have random terms beside them.
    loadings
        If given, z is ``columns`` times the structure's multipliers, times this matrix. A
        coefficient can then enter through several columns, each with its own function of θ.
    """

    def __init__(
        self,
        columns: Sequence[np.ndarray],
        terms: Sequence[RandomTerm],
        residual: Residual = _EQUAL_VARIANCES,
        loadings: np.ndarray | None = None,
    ) -> None:
        self.columns, self.terms, self.residual, self.loadings = columns, terms, residual, loadings

    @property
    def n_rows(self) -> int:
        return np.shape(self.columns)[1] if len(self.columns) == 0 else len(self.columns[0])

    @property
    def response(self) -> np.ndarray:
        return self.columns[-1]

    def design(self) -> np.ndarray:
        """X as one matrix."""
        return np.array(self.columns[:-1]).reshape(len(self.columns) - 1, self.n_rows).T

    @cached_property
    def groupings(self) -> Groupings:
        return Groupings([term.codes for term in self.terms])

    @property
    def codes(self) -> Sequence[np.ndarray]:
        """For each term, each row's group."""
        return self.groupings.codes

    @property
    def finest_codes(self) -> np.ndarray:
        """Each row's group in the finest grouping of the chain."""
        return self.codes[self.groupings.chain[0]]

    @cached_property
    def statistics(self) -> Statistics:
        """In the finest groups of the chain."""
        n_groups = self.groupings.counts[self.groupings.chain[0]]
        return Statistics.of_columns(self.columns, self.finest_codes, n_groups)

    @cached_property
    def whitened(self) -> Whitened:
        """Raises ``CollinearColumns`` unless X has full rank."""
        return Whitened(self.statistics)

    @cached_property
    def sums(self) -> GroupSums:
        """Of the whitened columns."""
        self.require_few_crossed_groups()
        transform = self.whitened.transform
        return GroupSums.of(self.columns, self.groupings, None, self.statistics, transform)

    @cached_property
    def residual_line(self) -> tuple[int, float]:
        """The residual degrees of freedom and mean square of y on X and a dummy for every group."""
        data = self.whitened
        if not self.groupings.crossed:
            return data.within_dof, data.within_mean_square()
        rank, rss = self.sums.within_least_squares()
        dof = data.n_rows - len(data.sizes) - rank
        return dof, data.residual_norm**2 * rss / dof if dof > 0 else 0.0

    def require_few_crossed_groups(self) -> None:
        groupings = self.groupings
        count = sum(groupings.counts[term] for term in groupings.crossed)
        if count > MOST_CROSSED_GROUPS:
            crossed = " and ".join(repr(self.terms[term].name) for term in groupings.crossed)
            raise ValueError(
                f"The crossed design is too large: beside {self.terms[groupings.chain[0]].name!r}, "
                f"which may have any number, {crossed} have {count:,} groups, and the limit is "
                f"{MOST_CROSSED_GROUPS:,}. If the groups are nested and reuse their labels, write "
                "(1|a/b). Otherwise use lme4 or bambi."
            )

    def group_means(self, term: int) -> np.ndarray:
        """The means of z in the groups of one term: groups × columns."""
        groupings, statistics = self.groupings, self.statistics
        if term == (finest := groupings.chain[0]):
            return statistics.means
        if (finest, term) in groupings.parents:
            return statistics.pooled(groupings.parents[finest, term], groupings.counts[term]).means
        sums = [np.bincount(self.terms[term].codes, column) for column in self.columns]
        return np.column_stack(sums) / groupings.sizes[term][:, None]

    def residual_statistics(
        self, beta: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For blocks of draws: each finest group's mean of y − Xβ, and the squares about it."""
        design, codes, sizes = self.design(), self.finest_codes, self.statistics.sizes[:, None]
        summer = group_summer(codes, len(sizes))
        for draws in blocks(len(beta), len(codes), 2**20):
            residuals = self.response[:, None] - design @ beta[draws].T
            means = summer @ residuals / sizes
            residuals -= means[codes]
            yield draws, means, summer @ np.square(residuals, out=residuals)


class SummarisedRows(Rows):
    """Rows of one grouping that are known by their statistics alone. They have no columns."""

    def __init__(self, statistics: Statistics, name: str = "group") -> None:
        groups = np.arange(len(statistics.sizes))
        super().__init__((), [RandomTerm(groups, name)])
        self.statistics, self.groupings = statistics, Groupings([groups], statistics.sizes)

    @property
    def n_rows(self) -> int:
        return self.statistics.n_rows


class RepeatedRows(SummarisedRows):
    """Complete groups × members data whose groups all have the same members × p design.

    With one coefficient per member, repeating that design for every group would take
    groups × members² numbers.
    """

    def __init__(self, member_design: np.ndarray, responses: np.ndarray) -> None:
        self._member_design, self._responses = member_design, responses
        n_groups, size = responses.shape
        design_mean = member_design.mean(axis=0)
        deviations = responses - responses[:, :1]
        offsets = deviations.mean(axis=1)
        deviations -= offsets[:, None]
        profile = deviations.mean(axis=0)
        shared = np.sqrt(n_groups) * np.column_stack([member_design - design_mean, profile])
        leftover = np.zeros((1, shared.shape[1]))
        leftover[0, -1] = np.linalg.norm(deviations - profile)
        means = np.column_stack([np.tile(design_mean, (n_groups, 1)), responses[:, 0] + offsets])
        within = cholesky_of_rows(shared, leftover)
        super().__init__(Statistics(within, np.full(n_groups, size), means, responses.size))

    @property
    def response(self) -> np.ndarray:
        return self._responses.ravel()

    def design(self) -> np.ndarray:
        return np.tile(self._member_design, (len(self._responses), 1))

    @property
    def codes(self) -> Sequence[np.ndarray]:
        return [np.repeat(self.terms[0].codes, self._responses.shape[1])]

    def residual_statistics(
        self, beta: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        for draws in blocks(len(beta), self._responses.size, 2**20):
            residuals = self._responses[:, None] - beta[draws] @ self._member_design.T
            yield draws, residuals.mean(axis=2), residuals.shape[2] * residuals.var(axis=2)
