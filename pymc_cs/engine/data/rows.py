"""The rows of a mixed model: its columns, its random terms, and the layout of its residuals."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pymc_cs.engine.data.groupings import Groupings, group_summer
from pymc_cs.engine.data.slopes import Slopes, SlopeSums
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.sums import GroupSums, dummy_starts
from pymc_cs.engine.data.visits import VisitColumns, Visits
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
    seen
        If given, subjects × visits: the rows are its true entries, and one matrix over the visits
        has their covariances instead.
    """

    weights: np.ndarray | None = None
    by_row: bool = False
    seen: np.ndarray | None = None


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
    slopes
        If given, each of ``terms`` is a grouping, and these are its effects.
    visits
        With ``slopes``, if the residuals are correlated inside subjects.
    """

    slopes: Slopes | None = None
    visits: Visits | None = None
    #: The number of rows that each code stands for, if not one.
    _repeats: np.ndarray | None = None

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
        widths = [*map(len, self.slopes.places)] if self.slopes else []
        finest = self.visits.subjects if self.visits else None
        return Groupings([term.codes for term in self.terms], self._repeats, widths, finest)

    def with_slopes(self, slopes: Slopes, visits: Visits | None = None) -> Self:
        """The same rows with these effects in place of one intercept for each group."""
        result = copy(self)
        result.slopes, result.visits = slopes, visits
        for name in ("groupings", "statistics", "whitened"):  # the chain may be another
            vars(result).pop(name, None)
        return result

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
        return GroupSums.of(self.columns, self.groupings, self._repeats, self.statistics, transform)

    @cached_property
    def slope_sums(self) -> SlopeSums:
        """Over visits they serve only the prior's scale, so each subject gets an intercept."""
        slopes, groupings = self.slopes, self.groupings
        assert slopes is not None
        if self.visits is not None:
            slopes = slopes.with_intercepts(self.visits.subjects)
            groupings = Groupings(self.codes, widths=[*map(len, slopes.places)])
        return SlopeSums(slopes, groupings, self.whitened.transform)

    @cached_property
    def visit_columns(self) -> VisitColumns:
        assert self.slopes is not None and self.visits is not None
        return VisitColumns(self.slopes, self.visits, self.groupings, self.whitened)

    @cached_property
    def residual_line(self) -> tuple[int, float]:
        """The residual degrees of freedom and mean square of y on X and every group's columns."""
        data = self.whitened
        if self.slopes is not None:
            rank, rss = self.slope_sums.within_least_squares()
        elif self.groupings.crossed:
            rank, rss = self.sums.within_least_squares()
            rank += len(data.sizes)
        else:
            return data.within_dof, data.within_mean_square()
        dof = data.n_rows - rank
        return dof, data.residual_norm**2 * rss / dof if dof > 0 else 0.0

    def require_few_crossed_groups(self) -> None:
        groupings = self.groupings
        if (count := dummy_starts(groupings)[-1]) > MOST_CROSSED_GROUPS:
            crossed = " and ".join(repr(self.terms[term].name) for term in groupings.crossed)
            unit = "effects" if self.slopes else "groups"
            raise ValueError(
                f"The crossed design is too large: beside {self.terms[groupings.chain[0]].name!r}, "
                f"which may have any number, {crossed} have {count:,} {unit}, and the limit is "
                f"{MOST_CROSSED_GROUPS:,}. If the groups are nested and reuse their labels, write "
                "(1|a/b)."
            )

    def group_means(self, term: int) -> np.ndarray:
        """The means of z in the groups of one term: groups × columns."""
        groupings, statistics = self.groupings, self.statistics
        if term == (finest := groupings.chain[0]):
            return statistics.means
        if (finest, term) in groupings.parents:
            return statistics.pooled(groupings.parents[finest, term], groupings.counts[term]).means
        return self.means_by_group(self.columns, term)

    def means_by_group(self, columns: Iterable[np.ndarray], term: int) -> np.ndarray:
        """Of any columns that have a value for each of the codes: groups × columns."""
        codes, repeats = self.terms[term].codes, self.groupings.repeats
        sums = [np.bincount(codes, x if repeats is None else x * repeats) for x in columns]
        return np.column_stack(sums) / self.groupings.sizes[term][:, None]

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
    """Rows that are known only by their statistics in each *cell*, or combination of groups.

    ``columns`` are the cells' means, and ``terms`` have their codes. By default a cell is a group.
    """

    def __init__(self, cells: Statistics, terms: Sequence[RandomTerm] | str = "group") -> None:
        if isinstance(terms, str):
            terms, self.statistics = [RandomTerm(np.arange(len(cells.sizes)), terms)], cells
        super().__init__(list(cells.means.T), terms)
        self._cells, self._repeats = cells, cells.sizes

    @property
    def n_rows(self) -> int:
        return self._cells.n_rows

    @cached_property
    def statistics(self) -> Statistics:
        finest = self.groupings.chain[0]
        return self._cells.pooled(self.terms[finest].codes, self.groupings.counts[finest])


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
