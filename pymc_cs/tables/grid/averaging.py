"""A design's columns, averaged over the factors that were not asked about.

Each term is averaged over its own factors alone, so the whole grid is never built.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cs.posterior.combinations import require_few_rows
from pymc_cs.tables.grid.settings import Settings
from pymc_cs.tables.grid.slopes import Build, slopes_of
from pymc_cs.tables.reading.coding import Coding, Factor
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.kinds import Column, as_labels, positions, take
from pymc_cs.tables.reading.layout import ColumnBlock
from pymc_cs.tables.reading.nesting import Cells, Nest, matches, possible_cells
from pymc_cs.tables.reading.rowwise import require_rowwise

_MOST_NUMBERS = 10**8


class Axis(NamedTuple):
    """A column's levels, with one row of ``values`` for each, and the ``codes`` that are in use."""

    levels: pd.Index
    values: Column
    codes: np.ndarray
    baseline: int = 0

    @classmethod
    def of(cls, values: Column) -> "Axis":
        labels = as_labels(values)
        return cls(labels.levels[labels.codes], values, np.arange(len(labels.codes)))


@dataclass(frozen=True)
class Grid:
    """Each combination of the ``axes``' levels that the ``nests`` allow, with the rest ``held``.

    An axis is named for a column of the table or, if it sets one of the design's variables
    directly, by that variable's position.
    """

    design: Design
    axes: dict[Any, Axis]
    held: dict[str, float]
    nests: dict[str, Nest]
    #: A column and the width of its range, if slopes in it are wanted in place of means.
    trend: tuple[str, float] | None = None

    @classmethod
    def of(cls, design: Design, settings: Settings) -> "Grid":
        """Every factor's levels, with the covariates at their means."""
        axes = {name: Axis.of(column) for name, column in settings.factors().items()}
        factors = {
            index: (coding.column, coding)
            for index, coding in enumerate(design.codings)
            if isinstance(coding, Factor) and coding.column is not None
        }
        for name, factor in reversed(factors.values()):  # the formula may give the levels an order
            levels, values, codes, _ = axes[name]
            order = positions(factor.levels, levels)
            axes[name] = Axis(levels[order], take(values, order), codes, factor.baseline)
        nests = {
            factors[child][0]: Nest({factors[i][0]: x for i, x in nest.parents.items()}, nest.codes)
            for child, nest in design.nests.items()
        }
        return cls(design, axes, settings.means(), nests)

    def with_parents(self, names: Iterable[Any]) -> list[Any]:
        """The names, followed by those that they are nested in."""
        names = list(names)
        parents = [
            item for name in names if name in self.nests for item in self.nests[name].parents
        ]
        return list(dict.fromkeys([*names, *parents]))

    def cells(self, names: Iterable[Any]) -> Cells:
        """The combinations of these axes' levels, the first varying fastest."""
        limit = partial(require_few_rows, n_coefficients=len(self.design.all_names))
        return possible_cells({name: self.axes[name].codes for name in names}, self.nests, limit)[0]

    def block_means(self, block: ColumnBlock, cells: Cells) -> np.ndarray:
        """The mean of each of a block's columns within each cell: columns × cells."""
        codings = {index: self.design.codings[index] for index in block.parts}
        direct = [index for index in codings if index in self.axes]

        def build(columns: Columns, rows: Cells) -> list[np.ndarray]:
            values = {
                index: _values(coding, rows[index]) if index in direct else coding.read(columns)
                for index, coding in codings.items()
            }
            return self.design.block_columns(block, values, columns)

        read = [coding.variable for index, coding in codings.items() if index not in direct]
        return self._averaged(read, block.width(self.design.codings), build, cells, *direct)

    def offset_means(self, cells: Cells) -> np.ndarray:
        """The mean of the formula's offset within each cell."""
        offsets = self.design.offsets

        def build(columns: Columns, _: Cells) -> np.ndarray:
            return sum((item.read(columns) for item in offsets), np.zeros(len(columns.index)))

        return self._averaged([item.variable for item in offsets], 1, build, cells)[0]

    def _averaged(
        self, variables: list[Variable], width: int, build: Build, cells: Cells, *more: Any
    ) -> np.ndarray:
        """The ``width`` columns that ``build`` makes of these variables and ``more`` axes."""
        if self.trend is not None:
            if not any(self.trend[0] in variable.columns for variable in variables):
                return np.zeros((width, n_cells(cells)))
            build = slopes_of(build, *self.trend)
        require_rowwise(variables)
        used = self.with_parents([*(name for item in variables for name in item.columns), *more])
        kept = [name for name in used if name in cells]
        names = [*(name for name in used if name in self.axes and name not in cells), *kept]

        def require_few(count: int) -> None:
            if count * width > _MOST_NUMBERS:
                raise ValueError(
                    f"The values of {names} make {count:,} combinations, too many to average over. "
                    "Add the factor that the formula makes of them to the data, as a column."
                )

        rows, weights = possible_cells(
            {name: self.axes[name].codes for name in names}, self.nests, require_few
        )
        count = len(weights)
        table = {
            name: take(self.axes[name].values, rows[name])
            if name in rows
            else np.full(count, self.held[name])
            for name in used
        }
        try:
            built = np.reshape(build(Columns(table, {}, pd.RangeIndex(count)), rows), (-1, count))
        except ValueError as error:
            raise ValueError(
                "This needs the formula at every combination of the factors' levels, with "
                f"covariates at their means or as `at` gives them. There: {error}"
            ) from None
        starts, places = np.zeros(1, np.intp), np.zeros(n_cells(cells), np.intp)
        if kept:  # the rows are in the order of the last axis
            keys = [rows[name] for name in reversed(kept)]
            starts = np.unique(matches(keys, keys)[0])
            wanted = [cells[name] for name in reversed(kept)]
            places = matches([key[starts] for key in keys], wanted)[0]
        totals = np.add.reduceat(built * weights, starts, axis=1)
        return (totals / np.add.reduceat(weights, starts))[:, places]


def _values(coding: Coding, codes: np.ndarray) -> Any:
    """What a coding would have read in these cells. A number's last code is its origin."""
    if isinstance(coding, Factor):
        return codes
    return list(np.eye(coding.size, coding.size + 1)[:, codes])


def n_cells(cells: Cells) -> int:
    """With no axes there is one cell, which is the whole grid."""
    return max(map(len, cells.values()), default=1)
