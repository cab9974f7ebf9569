"""Random slopes, row weights and arms with their own residual variance, and their sums.

Each grouping has the columns of all its terms, side by side. The chain of nested groupings is
absorbed. Every other grouping has a dummy column for each of its groups' effects; those dummies and
then z = [X y] are the *top* columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_cs.engine.data.groupings import Groupings, group_summer
from pymc_cs.engine.data.sums import dummy_starts, eliminated
from pymc_cs.engine.linalg import cholesky_of_rows

INTERCEPT = "Intercept"
# Of the whitened columns' cross products, below which a direction is only rounding.
_RANK = 1e-11


class SlopeTerm(NamedTuple):
    """Effects that are correlated with one another, in each group of one grouping.

    The columns times ``whitening`` have weighted cross products of G·I, for G groups.
    """

    grouping: int
    names: tuple[str, ...]
    whitening: np.ndarray


def whitening_of(cholesky: np.ndarray, n_groups: int, has_intercept: bool) -> np.ndarray:
    """From a Cholesky factor of a term's cross products, whose first column is any intercept.

    The other columns are centred, scaled, and decorrelated by the symmetric root, so that the
    result does not depend on their origins, units or order.
    """
    first = int(has_intercept)
    result, centred = np.zeros_like(cholesky), cholesky[first:, first:]
    norms = np.linalg.norm(centred, axis=0)
    _, singular, axes = np.linalg.svd(centred / norms)
    result[first:, first:] = (axes.T / singular) @ axes / norms[:, None]
    if has_intercept:
        result[0] = -cholesky[0] @ result / cholesky[0, 0]
        result[0, 0] = 1 / abs(cholesky[0, 0])
    return result * np.sqrt(n_groups)


class WeightedRows(NamedTuple):
    """Rows times the roots of their weights, or any rows with the same cross products in each cell.

    ``effects`` has the columns of every term, and ``codes`` each row's group in each grouping.
    """

    effects: np.ndarray
    columns: np.ndarray
    codes: np.ndarray
    arms: np.ndarray


@dataclass(frozen=True, eq=False)
class Slopes:
    """What a model has beyond random intercepts with one residual variance.

    Attributes
    ----------
    columns, weights
        The terms' plain columns, and the rows' weights over their mean. If rows are known by their
        cells, the first has the cells' means, and the second is None.
    mean_weight, log_weights
        The weights' mean, and the sum of the logs of the weights over it. The engine works with
        the latter, so that the prior does not depend on the weights' unit.
    arm_labels
        Empty if all rows share one residual variance.
    """

    terms: Sequence[SlopeTerm]
    rows: WeightedRows
    columns: np.ndarray
    weights: np.ndarray | None
    mean_weight: float
    log_weights: float
    arm_labels: tuple[str, ...]
    arm_sizes: np.ndarray

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's columns are in ``rows.effects``."""
        return [
            slice(*pair) for pair in pairwise(np.cumsum([0, *(len(t.names) for t in self.terms)]))
        ]

    @cached_property
    def names(self) -> list[str]:
        """Of those columns. One that a grouping has twice, in two terms, is numbered."""
        pairs = [(term.grouping, name) for term in self.terms for name in term.names]
        counts = [pairs[:index].count(pair) for index, pair in enumerate(pairs)]
        return [f"{name}.{n}" if n else name for (_, name), n in zip(pairs, counts, strict=True)]

    @cached_property
    def places(self) -> list[np.ndarray]:
        """The same positions, for all the terms of each grouping."""
        owners = np.array([term.grouping for term in self.terms for _ in term.names])
        return [np.flatnonzero(owners == index) for index in range(self.rows.codes.shape[1])]

    @cached_property
    def whitening(self) -> np.ndarray:
        """Of all the terms, on a diagonal."""
        result = np.zeros((len(self.names),) * 2)
        for term, span in zip(self.terms, self.spans, strict=True):
            result[span, span] = term.whitening
        return result

    def with_intercepts(self, grouping: int) -> "Slopes":
        """One more term: an intercept for each group of this grouping."""
        assert self.weights is not None
        n_groups, roots = self.rows.codes[:, grouping].max() + 1, np.sqrt(self.weights)
        term = SlopeTerm(grouping, (INTERCEPT,), np.sqrt([[n_groups / len(roots)]]))
        effects = np.column_stack([self.rows.effects, roots * self.mean_weight**0.5])
        return replace(self, terms=[*self.terms, term], rows=self.rows._replace(effects=effects))


class EffectLayout:
    """Where each grouping's effects are: among the chain's columns, or among the dummies."""

    def __init__(self, slopes: Slopes, groupings: Groupings, transform: np.ndarray) -> None:
        self.slopes, self.groupings, self.widths = slopes, groupings, groupings.widths
        self.chain_places = np.concatenate([slopes.places[index] for index in groupings.chain])
        self.parents = [groupings.parents[pair] for pair in pairwise(groupings.chain)]
        self.summers = [group_summer(codes, codes.max() + 1) for codes in self.parents]
        self.dummy_starts = dummy_starts(groupings)
        self.n_dummies = int(self.dummy_starts[-1])
        self.n_top, self._transform = self.n_dummies + transform.shape[1], transform

    def whitened_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms' columns and z, with weights that have a mean of 1."""
        rows, scale = self.slopes.rows, self.slopes.mean_weight**-0.5
        effects = rows.effects @ (scale * self.slopes.whitening)
        return effects, rows.columns @ (scale * self._transform)

    def dummies(self, effects: np.ndarray, codes: np.ndarray) -> Any:
        """The sparse columns of the crossed effects, for rows with these whitened ``effects``."""
        return self.spread(effects, codes, self.groupings.crossed)

    def spread(self, effects: np.ndarray, codes: np.ndarray, groupings: Sequence[int]) -> Any:
        """The same for the effects of any groupings."""
        counts, places = self.groupings.counts, self.slopes.places
        parts = [
            spread_by_group(effects[:, places[index]], codes[:, index], counts[index])
            for index in groupings
        ]
        return sparse.hstack(parts, format="csr")


class SlopeSums(EffectLayout):
    """The weighted cross products of the whitened columns, in each arm.

    Attributes
    ----------
    by_group
        Arms × finest groups × the chain's columns × (the chain's columns, then the top ones).
        The chain's columns begin with those of its finest grouping.
    totals
        Arms × top columns × top columns.
    """

    def __init__(self, slopes: Slopes, groupings: Groupings, transform: np.ndarray) -> None:
        super().__init__(slopes, groupings, transform)
        rows, (effects, z) = slopes.rows, self.whitened_rows()
        n_arms = max(len(slopes.arm_labels), 1)
        in_arms = [rows.arms == arm for arm in range(n_arms)] if n_arms > 1 else [slice(None)]
        parts = [self._of_rows(effects[at], z[at], rows.codes[at]) for at in in_arms]
        self.by_group, self.totals = (np.array(part) for part in zip(*parts, strict=True))

    def _of_rows(
        self, effects: np.ndarray, z: np.ndarray, codes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        finest, in_chain = self.groupings.chain[0], effects[:, self.chain_places]
        count, width = self.groupings.counts[finest], in_chain.shape[1]
        spread = spread_by_group(in_chain, codes[:, finest], count).T
        with_chain, with_z, totals = spread @ in_chain, spread @ z, z.T @ z
        if self.n_dummies:
            dummies = self.dummies(effects, codes)
            with_z, mixed = np.hstack([(spread @ dummies).toarray(), with_z]), dummies.T @ z
            totals = np.block([[(dummies.T @ dummies).toarray(), mixed], [mixed.T, totals]])
        return np.hstack([with_chain, with_z]).reshape(count, width, -1), totals

    @cached_property
    def arm_mean_squares(self) -> np.ndarray:
        """Each arm's residual mean square, from its rows alone, over that of all.

        An arm with about one row in each group has that of X alone, which is an upper bound.
        """
        sizes, (rank, rss) = self.slopes.arm_sizes, self.within_least_squares()
        pooled, squares = rss / (sizes.sum() - rank), []
        for arm, size in enumerate(sizes):
            rank, rss = self.within_least_squares(slice(arm, arm + 1))
            if size - rank < 3 or not rss:
                of_z = self.totals[arm, self.n_dummies :, self.n_dummies :]
                rank, rss = _least_squares(of_z, of_z[-1, -1])
            squares.append(rss / (size - rank) if rss and size > rank else pooled)
        return np.divide(squares, pooled)

    def within_least_squares(self, arms: slice = slice(None)) -> tuple[int, float]:
        """The rank of X and every group's columns, and y's residual sum of squares on them."""
        products, totals, rank = self.by_group[arms].sum(axis=0), self.totals[arms].sum(axis=0), 0
        largest, total = np.diag(totals)[: self.n_dummies].max(initial=1), totals[-1, -1]
        for level, grouping in enumerate(self.groupings.chain):
            q, n_chain = self.widths[grouping], products.shape[1]
            values, axes = np.linalg.eigh(products[:, :q, :q])
            is_seen = values > _RANK * np.maximum(values[:, -1:], 1)
            rows = axes.mT @ products[:, :q, q:]
            rows /= np.sqrt(np.where(is_seen, values, np.inf))[..., None]
            top = rows[..., n_chain - q :].reshape(-1, len(totals))
            totals, rank = totals - top.T @ top, rank + int(is_seen.sum())
            if n_chain > q:
                products = summed(
                    self.summers[level], products[:, q:, q:] - rows[..., : n_chain - q].mT @ rows
                )
        rest, dummy_rank = eliminated(totals, self.n_dummies, 100 * _RANK * largest)
        fixed_rank, rss = _least_squares(rest, total)
        return rank + dummy_rank + fixed_rank, rss


def _least_squares(cross_products: np.ndarray, total: float) -> tuple[int, float]:
    """X's rank and y's residual sum of squares; 0 if that is rounding beside ``total``."""
    rest, rank = eliminated(cross_products, len(cross_products) - 1, 100 * _RANK)
    return rank, float(rest[0, 0]) if rest[0, 0] > _RANK * total else 0.0


def fewer_rows(
    rows: np.ndarray, cells: np.ndarray, n_effects: int, arms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their cells, with the same cross products as far as the likelihood reads them.

    The first ``n_effects`` columns are made triangular in each cell, by Gram–Schmidt. What is left
    has no effects, and is pooled in each arm. ``arms`` has each cell's.
    """
    rows, summer, parts = rows.copy(), group_summer(cells, len(arms)), []
    for column, floor in enumerate(1e-26 * (summer @ rows[:, :n_effects] ** 2).T):
        squares = summer @ rows[:, column] ** 2
        unit = rows[:, [column]] / np.sqrt(np.where(squares > floor, squares, np.inf))[cells, None]
        factor = summer @ (unit * rows)
        rows -= unit * factor[cells]
        rows[:, column] = 0
        parts.append((factor[squares > floor], np.flatnonzero(squares > floor)))
    for arm, cell in zip(*np.unique(arms, return_index=True), strict=True):
        parts.append((cholesky_of_rows(rows[arms[cells] == arm]), np.full(rows.shape[1], cell)))
    kept, of_cells = map(np.concatenate, zip(*parts, strict=True))
    return kept, of_cells


def spread_by_group(values: np.ndarray, codes: np.ndarray, n_groups: int) -> Any:
    """Sparse rows, with each one's values in its group's run of columns. A code of −1 has none."""
    n_rows, width = values.shape
    columns = np.maximum(codes, 0)[:, None] * width + np.arange(width)
    parts = (values * (codes >= 0)[:, None]).ravel(), columns.ravel(), width * np.arange(n_rows + 1)
    return sparse.csr_array(parts, shape=(n_rows, n_groups * width))


def summed(summer: Any, values: np.ndarray) -> np.ndarray:
    """A ``group_summer`` applied to the first axis."""
    return (summer @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
