"""Combinations of levels that no row has, and the coefficients that they leave without meaning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pymc_cs.tables.reading.coding import Coding, Factor
from pymc_cs.tables.reading.columns import combine
from pymc_cs.tables.reading.layout import ColumnBlock, term_cells, term_name
from pymc_cs.tables.reading.nesting import Cells, Nest, matches

# Of a squared norm. The columns hold contrast codes and no measurements, so this is only rounding.
_ROUNDING = 1e-9
_MOST_SHOWN = 3


@dataclass(frozen=True)
class EmptyCells:
    """The columns that empty cells make redundant. ``aliases`` has a null vector of X for each."""

    reason: str
    dropped: list[int]
    aliases: np.ndarray
    #: Whether every cell that a nested design can have has rows, so that nothing is amiss.
    only_nesting: bool

    def is_estimable(self, matrix: np.ndarray) -> np.ndarray:
        """Which rows of weights, for every column, give the same whichever columns are dropped."""
        noise = 10 * _ROUNDING * (np.abs(matrix) @ np.abs(self.aliases))
        return np.all(np.abs(matrix @ self.aliases) <= noise, axis=1)


def find_empty_cells(
    blocks: Sequence[ColumnBlock],
    widths: Sequence[int],
    codings: Sequence[Coding],
    nests: Mapping[int, Nest],
    values: Sequence[Any],
) -> EmptyCells | None:
    """The columns that lme4 drops: those of a term with empty cells that earlier ones determine.

    This looks at the factors alone, so that covariates that are collinear remain an error.
    """
    factors = {index: item for index, item in enumerate(codings) if isinstance(item, Factor)}
    crossed, described = set[int](), dict[tuple, str]()
    for term in dict.fromkeys(block.term for block in blocks):
        in_term = {index: factors[index] for index in term.variables if index in factors}
        if len(in_term) > 1:
            crossed.update(in_term)
            if empty := _describe_empty(in_term, term_cells(term, codings, nests), values):
                described[term] = f"the term {term_name(term, codings)!r} has no rows with {empty}"
    if not described and not nests:
        return None

    cells = combine([values[index] for index in sorted(crossed)])[1]
    # Only columns with the same covariates in them can determine each other.
    families: dict[tuple, list[tuple[int, np.ndarray, bool]]] = {}
    for block, stop, width in zip(blocks, accumulate(widths), widths, strict=True):
        if not crossed.issuperset(factors.keys() & block.parts.keys()):
            continue
        coded = {
            index: factors[index].columns(values[index][cells], reduced)
            if index in factors
            else codings[index].suffixes(reduced)
            for index, reduced in block.parts.items()
        }
        has_gaps = block.term in described or not nests.keys().isdisjoint(block.term.variables)
        for position, choice in enumerate(block.choices([*coded.values()]), stop - width):
            chosen = dict(zip(coded, choice, strict=True))
            family = tuple(sorted((i, name) for i, name in chosen.items() if i not in factors))
            codes = (column for i, column in chosen.items() if i in factors)
            column = reduce(np.multiply, codes, np.full(len(cells), block.term.scale))
            families.setdefault(family, []).append((position, column, has_gaps))

    aliases = {}
    for members in families.values():
        places, columns, may_go = map(np.array, zip(*members, strict=True))
        for member, weights in _linear_dependencies(columns @ columns.T).items():
            if may_go[member]:
                aliases[int(places[member])] = alias = np.zeros(sum(widths))
                alias[places] = weights
    if not aliases and not nests:
        return None
    dropped = sorted(aliases)
    nesting = [
        f"{factors[child].column!r} is nested in "
        + " and ".join(repr(factors[parent].column) for parent in nest.parents)
        for child, nest in nests.items()
    ]
    null_vectors = np.reshape([aliases[i] for i in dropped], (len(dropped), sum(widths))).T
    reason = "; ".join([*described.values(), *nesting])
    return EmptyCells(reason, dropped, null_vectors, not (described and dropped))


def _describe_empty(factors: dict[int, Factor], possible: Cells, values: Sequence[Any]) -> str:
    codes = [values[index] for index in factors]
    rows, candidates = combine(codes)[1], [possible[index] for index in factors]
    distinct = combine(candidates)[1]
    counts = matches([item[rows] for item in codes], [item[distinct] for item in candidates])[1]
    empty = distinct[counts == 0]
    cells = [
        ", ".join(
            f"{factor.column or factor.variable.name}={factor.shown[possible[index][cell]]}"
            for index, factor in factors.items()
        )
        for cell in empty[:_MOST_SHOWN]
    ]
    more = f" (and {len(empty) - len(cells)} more cells)" if len(empty) > len(cells) else ""
    return " or with ".join(cells) + more


def _linear_dependencies(gram: np.ndarray) -> dict[int, np.ndarray]:
    """For each column that earlier ones determine, the combination with them that vanishes."""
    cholesky, kept, dependent = np.zeros_like(gram), list[int](), list[int]()
    for column in range(len(gram)):
        finished_rows = cholesky[: len(kept)]
        left = gram[column, column:] - finished_rows[:, column] @ finished_rows[:, column:]
        if left[0] > _ROUNDING * gram[column, column]:
            cholesky[len(kept), column:] = left / np.sqrt(left[0])
            kept.append(column)
        else:
            dependent.append(column)
    weights, finished_rows = np.eye(len(gram))[:, dependent], cholesky[: len(kept)]
    if kept and dependent:
        weights[kept] = -solve_triangular(finished_rows[:, kept], finished_rows[:, dependent])
    weights[np.abs(weights) < _ROUNDING] = 0.0
    return dict(zip(dependent, weights.T, strict=True))
