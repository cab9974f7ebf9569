"""Factors whose levels exist only within other factors' levels, as towns do within regions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from math import prod
from typing import Any

import numpy as np

from pymc_cs.tables.reading.algebra import Term
from pymc_cs.tables.reading.coding import Coding, Factor
from pymc_cs.tables.reading.columns import combine

#: Some combinations of levels: for each factor, by position or by name, its code in each.
Cells = dict[Any, np.ndarray]


@dataclass(frozen=True)
class Nest:
    """The combinations of a factor's ``codes`` and its ``parents``' that occur, by parents."""

    parents: Cells
    codes: np.ndarray

    def holds(self, cells: Cells, codes: np.ndarray) -> np.ndarray:
        """Which of these codes occur with the parents' codes in ``cells``."""
        wanted = [*(cells[parent] for parent in self.parents), codes]
        return matches([*self.parents.values(), self.codes], wanted)[1] > 0


def matches(
    table: Sequence[np.ndarray], wanted: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted row of codes: its first place in a sorted table, and how often it occurs."""
    keys = combine([np.concatenate(pair) for pair in zip(table, wanted, strict=True)])[0]
    known, sought = np.split(keys, [len(table[0])])
    starts = np.searchsorted(known, sought)
    return starts, np.searchsorted(known, sought, "right") - starts


def find_nests(
    terms: Sequence[Term], codings: Sequence[Coding], values: Sequence[Any]
) -> dict[int, Nest]:
    """The factors that appear only beside certain others, and lack levels within some of theirs.

    If every level occurs everywhere, nesting and crossing give the same cells and the same means.
    """
    columns = {i: item.column for i, item in enumerate(codings) if isinstance(item, Factor)}
    terms_with = {
        index: {term for term in terms if index in term.variables}
        for index, column in columns.items()
        if column is not None and [*columns.values()].count(column) == 1
    }

    def is_parent(parent: int, child: int) -> bool:
        if terms_with[child] != terms_with[parent]:
            return terms_with[child] < terms_with[parent]
        # `region:town` alone does not say which is within which, so the labels must.
        is_finer = (codings[child].size, child) > (codings[parent].size, parent)
        return is_finer and len(combine([values[parent], values[child]])[1]) == codings[child].size

    nests = {}
    for child in filter(terms_with.get, terms_with):
        parents = [index for index in terms_with if is_parent(index, child)]
        if parents:
            outer, outer_rows = combine([values[index] for index in parents])
            rows = combine([outer, values[child]])[1]
            if len(rows) < len(outer_rows) * codings[child].size:
                nests[child] = Nest({i: values[i][rows] for i in parents}, values[child][rows])
    return nests


def require_crossed(
    terms: Sequence[Term], codings: Sequence[Coding], values: Sequence[Any]
) -> None:
    """Refuse ``region * city`` where each city is in one region: its main effects are collinear."""
    main_effects = {
        index: coding
        for index, coding in enumerate(codings)
        if isinstance(coding, Factor) and Term((index,)) in terms and coding.size > 1
    }
    pairs = {pair for term in terms for pair in permutations(term.variables, 2)}
    for a, b in sorted(pair for pair in pairs if main_effects.keys() >= set(pair)):
        outer, inner = main_effects[a], main_effects[b]
        is_finer = outer.size < inner.size == len(combine([values[a], values[b]])[1])
        if is_finer and len(inner.suffixes(reduced=True)) == inner.size - 1:
            parent, child = outer.variable.name, inner.variable.name
            raise ValueError(
                f"Each level of {child!r} occurs with only one of {parent!r}, so their effects are "
                f"collinear. Write {parent} / {child}, which nests one in the other."
            )


def possible_cells(
    levels: Cells, nests: Mapping[Any, Nest], require_few: Callable[[int], None]
) -> tuple[Cells, np.ndarray]:
    """Each combination of ``levels`` that the nesting allows, the first factor's varying fastest.

    Beside them are relative weights, in which a nest's levels share the weight of their parents.
    ``require_few`` is given each count before that many cells are made.
    """
    crossed = [name for name in levels if name not in nests]
    shape = [len(levels[name]) for name in crossed]
    require_few(prod(shape))
    places = np.unravel_index(np.arange(prod(shape)), shape, order="F") if shape else ()
    cells = {name: levels[name][place] for name, place in zip(crossed, places, strict=True)}
    weights = np.ones(prod(shape))
    if len(crossed) == len(levels):
        return cells, weights
    nested = [name for name in levels if name in nests]
    for name in sorted(nested, key=lambda name: len(nests[name].parents)):
        nest = nests[name]
        starts, found = matches([*nest.parents.values()], [cells[key] for key in nest.parents])
        # Parents that have no rows keep one cell, so that what needs them is known to be unknown.
        counts = np.maximum(found, 1)
        require_few(int(counts.sum()))
        rows = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        cells = {key: codes[rows] for key, codes in cells.items()}
        cells[name] = nest.codes[np.where(found > 0, starts, 0)[rows] + within]
        weights = (weights / counts)[rows]
    order = np.lexsort([cells[name] for name in levels])
    return {name: cells[name][order] for name in levels}, weights[order]
