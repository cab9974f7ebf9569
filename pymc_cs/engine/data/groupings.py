"""Several partitions of the same rows, and how they lie inside one another."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import numpy as np


def group_summer(codes: np.ndarray, n_groups: int) -> Any:
    """The sparse matrix that adds up the rows of each group."""
    from scipy.sparse import csr_array  # slow to import, and one grouping rarely needs it

    n_rows = len(codes)
    return csr_array((np.ones(n_rows), (codes, np.arange(n_rows))), shape=(n_groups, n_rows))


def parent_codes(fine: np.ndarray, coarse: np.ndarray, n_fine: int) -> np.ndarray | None:
    """The coarse group of each fine one, or None if some fine group lies in two."""
    parents = np.zeros(n_fine, dtype=np.intp)
    parents[fine] = coarse
    return parents if np.array_equal(parents.take(fine), coarse) else None


class Groupings:
    """Each row's group in each grouping, numbered from 0 without gaps.

    With ``repeats``, each entry of the codes stands for that many rows. ``widths`` are the numbers
    of effects in a group, if not one. The chain starts at the grouping ``finest``, if any.

    Attributes
    ----------
    counts
        The number of groups of each grouping.
    parents
        ``parents[fine, coarse]`` gives each fine group's coarse one, for every pair of groupings
        in which the first is finer than the second. Nesting is read from the data.
    """

    def __init__(
        self,
        codes: Sequence[np.ndarray],
        repeats: np.ndarray | None = None,
        widths: Sequence[int] = (),
        finest: int | None = None,
    ) -> None:
        self._finest = finest
        self.codes, self.repeats, self.widths = tuple(codes), repeats, widths or [1] * len(codes)
        self.counts = tuple(int(groups.max(initial=-1)) + 1 for groups in codes)
        self.parents: dict[tuple[int, int], np.ndarray] = {}
        for fine, coarse in combinations(self.finest_first, 2):
            parents = parent_codes(codes[fine], codes[coarse], self.counts[fine])
            if parents is not None:
                self.parents[fine, coarse] = parents

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def finest_first(self) -> list[int]:
        return sorted(range(len(self.counts)), key=lambda index: -self.counts[index])

    @cached_property
    def sizes(self) -> list[np.ndarray]:
        """The number of rows in each group."""
        return [np.bincount(codes, self.repeats).astype(int) for codes in self.codes]

    @cached_property
    def inside(self) -> np.ndarray:
        """``inside[a, b]`` is 1 where a is b or is finer than b, and otherwise 0."""
        inside = np.eye(len(self))
        for pair in self.parents:
            inside[pair] = 1
        return inside

    @cached_property
    def chain(self) -> tuple[int, ...]:
        """The nested groupings that have the most effects between them, finest first."""
        best: dict[int, tuple[int, ...]] = {}
        for index in reversed(self.finest_first):
            above = [best[coarse] for fine, coarse in self.parents if fine == index]
            best[index] = (index, *max(above, key=self._n_effects, default=()))
        if self._finest is not None:
            return best[self._finest]
        return max(best.values(), key=self._n_effects)

    def _n_effects(self, chosen: tuple[int, ...]) -> int:
        return sum(self.counts[index] * self.widths[index] for index in chosen)

    @property
    def crossed(self) -> tuple[int, ...]:
        """The groupings outside ``chain``."""
        return tuple(index for index in range(len(self)) if index not in self.chain)

    @cached_property
    def children(self) -> list[np.ndarray]:
        """Along ``chain``, what each group holds: rows at first, then groups of the level below."""
        above = [np.bincount(self.parents[pair]) for pair in pairwise(self.chain)]
        return [self.sizes[self.chain[0]], *above]

    @cached_property
    def spans(self) -> np.ndarray:
        """The rows in a group: of the smallest full design if all are nested, else on average."""
        if self.crossed:
            return self.sizes[0].sum() / np.array(self.counts)
        spans = np.empty(len(self))
        spans[list(self.chain)] = np.cumprod([float(held.max()) for held in self.children])
        return spans
