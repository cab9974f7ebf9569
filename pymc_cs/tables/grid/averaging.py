"""A design's columns, averaged over the factors that were not asked about.

Each term is averaged over its own factors alone, so the whole grid is never built.
"""

from collections.abc import Callable, Iterable, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.posterior.combinations import Combinations, Means, require_few_rows
from pymc_cs.tables.grid.settings import Settings
from pymc_cs.tables.reading.coding import Factor
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.kinds import Column, as_labels, positions, take
from pymc_cs.tables.reading.layout import ColumnBlock
from pymc_cs.tables.reading.rowwise import require_rowwise

_MOST_NUMBERS = 10**8


class ReferenceGrid:
    """Every combination of the factors' levels, with the other covariates at their means."""

    def __init__(self, design: Design, settings: Settings) -> None:
        require_rowwise(design.states)
        self._design, self._at = design, settings.means()
        self._factors = settings.factors()
        self._levels, self._baselines = dict[str, pd.Index](), dict.fromkeys(self._factors, 0)
        self._columns_of = {name: name for name in design.fitted}
        for name, column in self._factors.items():
            self._levels[name] = as_labels(column).levels
        for coding in reversed(design.codings):  # the formula may give the levels an order
            variable = coding.variable
            if isinstance(coding, Factor) and (variable.tree is None or variable.marked_column):
                name = variable.columns[0]
                self._columns_of.setdefault(variable.name, name)
                order = positions(coding.levels, self._levels[name])
                self._levels[name] = self._levels[name][order]
                self._factors[name] = take(self._factors[name], order)
                self._baselines[name] = coding.baseline

    def means(self, factors: Any, by: Any) -> Means:
        """The weights of the marginal means. The first factor varies fastest, ``by`` slowest."""
        compared, strata = (
            self._factor_columns(factors, "factors"),
            [] if by is None else self._factor_columns(by, "by"),
        )
        names = [*compared, *strata]
        if len(set(names)) < len(names):
            raise ValueError(f"`factors` and `by` must name each factor once; got {names}.")
        design, shape = self._design, self._shape(names)
        require_few_rows(prod(shape), len(design.all_names))
        cells = dict(zip(names, _cells(shape), strict=True))

        blocks = [self._block_means(block, cells) for block in design.blocks]
        offsets = np.zeros(prod(shape))
        for offset in design.offsets:
            offsets += self._averaged([offset.variable], 1, offset.read, cells)[0]
        labels = {
            name: self._levels[name][cells[name]].rename(name) for name in (*strata, *compared)
        }
        combinations = Combinations(
            np.vstack([np.zeros((0, len(offsets))), *blocks]).T,
            offsets,
            labels[compared[0]]
            if len(names) == 1
            else pd.MultiIndex.from_arrays([*labels.values()]),
            design.empty_cells,
            {
                "averaged_over": [name for name in self._factors if name not in names],
                "at": self._at,
            },
        )
        count = prod(shape[: len(compared)])
        shown = zip(*(labels[name][:count].tolist() for name in compared), strict=True)
        baseline = np.all(
            [cells[name] == self._baselines[name] for name in compared], axis=0
        ).argmax()
        return Means(
            combinations, [" ".join(map(str, cell)) for cell in shown], int(baseline), len(strata)
        )

    def _factor_columns(self, given: Any, argument: str) -> list[str]:
        if isinstance(given, str):
            parts = [part.strip() for part in given.split(":")]
            given = [given] if given in self._columns_of else parts
        is_list = isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)
        if not is_list or not given:
            raise ValueError(f"`{argument}` must name a factor, or list several; got {given!r}.")
        for name in given:
            if name in self._at:
                raise ValueError(
                    f"{name!r} is a covariate, held at its mean, and not a factor. Write C({name}) "
                    "in the formula, or use `predict` for the mean at values that you choose."
                )
            if name not in self._columns_of:
                known = ", ".join(map(repr, self._factors))
                raise ValueError(
                    f"`{argument}` names {name!r}, which is not a factor of the formula. "
                    + (f"There are: {known}." if known else "It has none.")
                )
        return [self._columns_of[name] for name in given]

    def _shape(self, names: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self._levels[name]) for name in names)

    def _block_means(self, block: ColumnBlock, cells: dict[str, np.ndarray]) -> np.ndarray:
        design = self._design
        codings = {index: design.codings[index] for index in block.parts}

        def build(columns: Columns) -> list[np.ndarray]:
            values = {index: coding.read(columns) for index, coding in codings.items()}
            return design.block_columns(block, values, columns)

        width = prod(coding.size for coding in codings.values())
        return self._averaged([item.variable for item in codings.values()], width, build, cells)

    def _averaged(
        self,
        variables: Sequence[Variable],
        width: int,
        build: Callable[[Columns], Any],
        cells: dict[str, np.ndarray],
    ) -> np.ndarray:
        """The columns that ``build`` makes of these variables, averaged within each cell."""
        used = dict.fromkeys(name for variable in variables for name in variable.columns)
        kept = [name for name in used if name in cells]
        names = [*kept, *(name for name in used if name in self._factors and name not in cells)]
        n_kept, count = prod(self._shape(kept)), prod(self._shape(names))
        if count * width > _MOST_NUMBERS:
            raise ValueError(
                f"The values of {names} make {count:,} combinations, too many to average over. "
                "Add the factor that the formula makes of them to the data, as a column."
            )
        grid: dict[str, Column] = {name: np.full(count, self._at.get(name, 0.0)) for name in used}
        for name, codes in zip(names, _cells(self._shape(names)), strict=True):
            grid[name] = take(self._factors[name], codes)
        try:
            built = np.reshape(build(Columns(grid, {}, pd.RangeIndex(count))), (-1, count))
        except ValueError as error:
            raise ValueError(
                "Marginal means need the formula at every combination of the factors' levels, with "
                f"covariates at their means. There: {error}"
            ) from None
        averages = built.reshape(len(built), count // n_kept, n_kept).mean(axis=1)
        position = np.zeros(len(next(iter(cells.values()))), dtype=np.intp)
        for name in reversed(kept):
            position = position * len(self._levels[name]) + cells[name]
        return averages[:, position]


def _cells(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Each combination of levels, with the first factor's varying fastest."""
    return np.unravel_index(np.arange(prod(shape)), shape, order="F") if shape else ()
