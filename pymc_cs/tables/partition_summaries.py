"""What is kept of a Dask frame's partitions: a few numbers for each cell.

A *cell* is a combination of the groups and the arm.
"""

from collections import Counter
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pandas as pd

from pymc_cs.engine.data.slopes import fewer_rows
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.tables.reading.columns import Columns, combine
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.kinds import take
from pymc_cs.tables.reading.residuals import arms_of, weights_of
from pymc_cs.tables.reading.response import NumberColumn


@dataclass(frozen=True)
class Cells:
    """Some complete rows.

    Attributes
    ----------
    labels
        A row for each cell.
    statistics
        Of the random terms' columns, if there are slopes, and then of z.
    offsets
        Each cell's sum of the offset.
    weighted, weighted_cells, weight_sums
        With slopes: few rows that have the same weighted cross products, and their cells; and the
        sums of the weights and of their logs.
    """

    labels: Columns
    statistics: Statistics
    offsets: np.ndarray
    weighted: np.ndarray
    weighted_cells: np.ndarray
    weight_sums: np.ndarray

    @classmethod
    def of(
        cls, formula: ModelFormula, design: Design, response: NumberColumn, used: Columns
    ) -> "Cells":
        built, offset = design.apply(used)
        effects = [x for term in design.random_terms for x in term.kept(term.apply(used)[0])]
        values = [*effects, *design.kept(built), response.read(used) - offset]
        (codes, labels), weights = _cells_of(formula, used), weights_of(formula, used)
        weighted = np.zeros((0, len(values))), codes[:0]
        if effects:
            rows = np.column_stack(values) * np.sqrt(weights)[:, None]
            weighted = fewer_rows(rows, codes, len(effects), arms_of(formula, labels).codes)
        return cls(
            labels,
            Statistics.of_columns(values, codes, len(labels.index)),
            np.bincount(codes, np.broadcast_to(offset, len(codes))),
            *weighted,
            np.array([weights.sum(), np.log(weights).sum()]),
        )

    @classmethod
    def merged(cls, formula: ModelFormula, n_effects: int, parts: list["Cells"]) -> "Cells":
        codes, labels = _cells_of(formula, reduce(Columns.followed_by, (x.labels for x in parts)))
        starts = np.cumsum([0, *(len(part.offsets) for part in parts[:-1])])
        pairs = zip(parts, starts, strict=True)
        of_rows = np.concatenate([codes[part.weighted_cells + start] for part, start in pairs])
        weighted = np.vstack([part.weighted for part in parts]), of_rows
        if n_effects:
            weighted = fewer_rows(*weighted, n_effects, arms_of(formula, labels).codes)
        return cls(
            labels,
            Statistics.stack([part.statistics for part in parts]).pooled(codes, len(labels.index)),
            np.bincount(codes, np.concatenate([part.offsets for part in parts])),
            *weighted,
            np.sum([part.weight_sums for part in parts], axis=0),
        )


def _cells_of(formula: ModelFormula, columns: Columns) -> tuple[np.ndarray, Columns]:
    """Each row's cell, and one row of labels for each cell."""
    parts = [labels.codes for labels in columns.grouping.values()]
    codes, firsts = combine([*parts, arms_of(formula, columns).codes])
    arms = [formula.residual_by] if formula.residual_by else []
    variables = {name: take(columns.variables[name], firsts) for name in arms}
    grouping = {name: labels.take(firsts) for name, labels in columns.grouping.items()}
    return codes, Columns(variables, grouping, pd.RangeIndex(len(firsts)))


@dataclass(frozen=True)
class Summary:
    """Some partitions' complete rows, if they have any, and their counts of rows and gaps."""

    cells: Cells | None
    n_rows: int
    gaps: Counter = field(default_factory=Counter)

    @classmethod
    def merged(cls, shared: tuple[ModelFormula, int], *parts: "Summary") -> "Summary":
        present = [part.cells for part in parts if part.cells is not None]
        cells = Cells.merged(*shared, present) if present else None
        gaps = sum((part.gaps for part in parts), Counter())
        return cls(cells, sum(part.n_rows for part in parts), gaps)
