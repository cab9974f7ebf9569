"""What it means for each term of a formula to have no effect, whatever the contrast coding.

A term's cells have means, averaged over the rest of the grid. The hypothesis is that the earlier
terms' margins of those cells explain the means entirely. A number's "cells" are the origin and one
unit of each of its columns, so that their differences are slopes.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, qr

from pymc_cs.posterior.combinations import Hypothesis
from pymc_cs.tables.grid.averaging import Axis, Grid, n_cells
from pymc_cs.tables.reading.algebra import Term
from pymc_cs.tables.reading.coding import Factor
from pymc_cs.tables.reading.columns import combine
from pymc_cs.tables.reading.layout import ColumnBlock, pieces_of, term_name

# Relative to the largest weight of a coefficient. Weights are contrast codes times constants.
_ROUNDING = 1e-10


def hypotheses(grid: Grid, terms: tuple[Term, ...]) -> list[Hypothesis]:
    """One for each term but the intercept, which is never tested, not even as part of ``0 + f``."""
    optional = {index for index, coding in enumerate(grid.design.codings) if coding.spans_intercept}
    found, spanned = [], {frozenset[int]()}
    for term in filter(lambda term: term.variables, terms):
        pieces = set(map(frozenset, pieces_of(term, optional)))
        variables = frozenset(term.variables)
        margins = (pieces & spanned) | {variables - {index} for index in variables - optional}
        widest = [margin for margin in margins if not any(margin < other for other in margins)]
        spanned |= pieces
        found.append(_hypothesis(grid, term, sorted(widest, key=sorted)))
    return found


def _hypothesis(grid: Grid, term: Term, margins: list[frozenset]) -> Hypothesis:
    # A factor that is a column has its axis already. Other factors, such as I(x > 2), are set
    # directly, and so are the term's numbers.
    design, axes, keys = grid.design, dict(grid.axes), {}
    for index, coding in enumerate(design.codings):
        column = coding.column if isinstance(coding, Factor) else None
        if index in term.variables:
            keys[index] = index if column is None else column
        if column is None and (isinstance(coding, Factor) or index in term.variables):
            has_origin = not isinstance(coding, Factor) and not coding.spans_intercept
            axes[index] = Axis.of(np.arange(coding.size + has_origin, dtype=float))
    grid = replace(grid, axes=axes)
    cells = grid.cells(keys.values())

    def is_involved(block: ColumnBlock) -> bool:
        shared = keys.keys() & block.term.variables
        return not any(shared <= margin for margin in margins)

    means = np.vstack(
        [
            grid.block_means(block, cells)
            if is_involved(block)
            else np.zeros((block.width(design.codings), n_cells(cells)))
            for block in design.blocks
        ]
    ).T
    units = np.abs(means).max(axis=0)
    units[units == 0] = 1.0
    indicators = []
    for margin in margins:
        codes = combine([np.zeros(len(means), np.intp), *(cells[keys[i]] for i in margin)])[0]
        indicators.append(np.eye(codes.max() + 1)[codes])
    contrasts = null_space(np.hstack(indicators).T, _ROUNDING).T
    rows = _independent(contrasts @ (means / units))
    full_df = len(rows)
    if (empty := design.empty_cells) and empty.dropped and len(rows):
        aliases = empty.aliases * units[:, None]
        overlap = rows @ (aliases / np.linalg.norm(aliases, axis=0))
        directions, strengths, _ = np.linalg.svd(overlap)
        rows = directions[:, np.sum(strengths > 100 * _ROUNDING) :].T @ rows
    rows[np.abs(rows) < 1e-3 * _ROUNDING] = 0.0  # which a flat prior would magnify
    matrix = np.delete(rows * units, empty.dropped if empty else [], axis=1)
    return Hypothesis(term_name(term, design.codings), matrix, full_df)


def _independent(rows: np.ndarray) -> np.ndarray:
    """The rows or, if they are linearly dependent, as many of them as are not."""
    if not rows.size:
        return rows[:0]
    upper, order = qr(rows.T, mode="r", pivoting=True)
    return rows[np.sort(order[: np.sum(np.abs(np.diag(upper)) > 100 * _ROUNDING)])]
