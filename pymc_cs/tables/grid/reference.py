"""The weights of marginal means and of their slopes, for the factors that a user names."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.posterior.combinations import Combinations, Hypothesis, Means, require_few_rows
from pymc_cs.posterior.transform import Transform
from pymc_cs.tables.grid.averaging import Build, Grid, n_cells
from pymc_cs.tables.grid.choosing import chosen_values, grid_at
from pymc_cs.tables.grid.hypotheses import hypotheses
from pymc_cs.tables.grid.settings import Settings
from pymc_cs.tables.grid.slopes import slopes_of
from pymc_cs.tables.grid.transform import transform_of
from pymc_cs.tables.reading.coding import Factor
from pymc_cs.tables.reading.columns import Columns, combine
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.layout import ColumnBlock
from pymc_cs.tables.reading.nesting import Cells


class ReferenceGrid:
    """Every combination of the factors' levels, with the other covariates at their means."""

    def __init__(self, formula: ModelFormula, design: Design, settings: Settings) -> None:
        self._formula, self._design, self._ranges = formula, design, settings.ranges
        self._grid = Grid.of(design, settings)
        self._columns_of = {name: name for name in design.fitted}
        for coding in design.codings:
            if isinstance(coding, Factor) and coding.column is not None:
                self._columns_of.setdefault(coding.variable.name, coding.column)

    @property
    def scale(self) -> str | None:
        """The formula's left side, unless that is a plain column."""
        response = self._formula.response
        return None if response is None or response.tree is None else response.name

    def transform(self) -> Transform:
        """What ``back_transform`` undoes, or an error that says why nothing can be."""
        response = self._formula.response
        assert response is not None
        if (transform := transform_of(response)) is None:
            raise ValueError(
                "`back_transform` undoes a logarithm or a root on the formula's left side, as in "
                f"log(y), log10(y + 1) or sqrt(y), and {response.name!r} is neither. If the column "
                "was transformed beforehand, write the transform in the formula instead."
            )
        return transform

    def hypotheses(self) -> list[Hypothesis]:
        return hypotheses(self._design, self._grid, self._formula.terms)

    def means(self, factors: Any, by: Any, at: Any, trend: Any) -> Means:
        """The weights of the marginal means. The first factor varies fastest, ``by`` slowest."""
        design, chosen = self._design, self._chosen(at)
        grid = grid_at(self._grid, chosen, self._ranges)
        self._require_covariate(trend)
        compared, strata = self._named(factors, "factors", grid), self._named(by, "by", grid)
        if len({*compared, *strata}) < len(names := [*compared, *strata]):
            raise ValueError(f"`factors` and `by` must name each factor once; got {names}.")
        # A nested level means nothing without its parents, so they join it.
        strata = [x for x in grid.with_parents(strata) if x in strata or x not in compared]
        compared = [x for x in grid.with_parents(compared) if x not in strata]
        names = [*compared, *strata]
        cells = grid.cells(names, partial(require_few_rows, n_coefficients=len(design.all_names)))[
            0
        ]
        count = n_cells(cells)

        def averaged(variables: Sequence[Variable], width: int, build: Build) -> np.ndarray:
            if trend is not None:
                if not any(trend in variable.columns for variable in variables):
                    return np.zeros((width, count))
                build = slopes_of(build, trend, float(np.ptp(self._ranges[trend])))
            return grid.averaged(variables, width, build, cells)

        blocks, offsets = [np.zeros((0, count))], np.zeros(count)
        for block in design.blocks:
            variables = [design.codings[index].variable for index in block.parts]
            build = partial(self._block_columns, block)
            blocks.append(averaged(variables, block.width(design.codings), build))
        for offset in design.offsets:
            offsets += averaged([offset.variable], 1, partial(_offset_column, offset))[0]

        labels = [grid.axes[name].levels[cells[name]].rename(name) for name in (*strata, *compared)]
        labels = labels or [pd.Index(["overall"])]
        fixed = {name: values[0] for name, values in chosen.items() if len(values) == 1}
        facts = {
            "averaged_over": [name for name in grid.axes if name not in (*names, *fixed)],
            "at": grid.held | chosen | fixed,
        }
        combinations = Combinations(
            np.vstack(blocks).T,
            offsets,
            pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else labels[0],
            design.empty_cells,
            facts if trend is None else facts | {"trend": trend},
            self._notes(grid, names, chosen, trend),
            combine([np.zeros(count, np.intp), *(cells[name] for name in reversed(strata))])[0],
        )
        return Means(
            combinations,
            {name: list(map(str, grid.axes[name].levels.tolist())) for name in compared},
            np.array([cells[name] for name in compared], np.intp).reshape(-1, count).T,
            np.array([grid.axes[name].baseline for name in compared]),
            len(strata),
        )

    def _block_columns(self, block: ColumnBlock, columns: Columns, _: Cells) -> list[np.ndarray]:
        values = {index: self._design.codings[index].read(columns) for index in block.parts}
        return self._design.block_columns(block, values, columns)

    def _chosen(self, at: Any) -> dict[str, list]:
        chosen = {}
        for name, values in chosen_values(at).items():
            if name not in self._columns_of:
                raise ValueError(
                    f"`at` names {name!r}, which is not a column that the formula's terms read. "
                    + _there_are(self._design.fitted)
                )
            chosen[self._columns_of[name]] = values
        return chosen

    def _require_covariate(self, trend: Any) -> None:
        if trend is not None and not (isinstance(trend, str) and trend in self._ranges):
            raise ValueError(
                f"`trend` must name a column that the formula reads as numbers; got {trend!r}. "
                + _there_are(self._ranges)
            )

    def _named(self, given: Any, argument: str, grid: Grid) -> list[str]:
        """The columns that an argument names."""
        if given is None:
            return []
        if isinstance(given, str):
            parts = [part.strip() for part in given.split(":")]
            given = [given] if given in self._columns_of else parts
        is_list = isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)
        if not is_list or not given:
            raise ValueError(f"`{argument}` must name a factor, or list several; got {given!r}.")
        for name in given:
            if name in grid.held:
                raise ValueError(
                    f"{name!r} is a covariate, held at its mean, and not a factor. Choose its "
                    f"values with at={{{name!r}: [...]}}, or ask for slopes with trend={name!r}."
                )
            if name not in self._columns_of:
                raise ValueError(
                    f"`{argument}` names {name!r}, which is not a factor of the formula. "
                    + _there_are(grid.axes)
                )
        return [self._columns_of[name] for name in given]

    def _notes(
        self, grid: Grid, names: list[str], chosen: dict[str, list], trend: str | None
    ) -> tuple[str, ...]:
        """What a reader could not guess: nesting, and the interactions that these rows hide."""
        notes = [
            f"{name} is nested in {' and '.join(nest.parents)}."
            for name, nest in grid.nests.items()
            if name in names or not nest.parents.keys().isdisjoint(names)
        ]
        hidden: dict[str, None] = {}
        for term in self._formula.terms:
            variables = [self._formula.variables[index] for index in term.variables]
            columns = [name for variable in variables for name in variable.columns]
            if any(name in columns for name in (names if trend is None else [trend])):
                is_straight = all(x.tree is None for x in variables if trend in x.columns)
                hidden |= {name: None for name in columns if name != trend or not is_straight}
        for name in dict.fromkeys([*hidden, *chosen]):
            if name in names or name in grid.nests or len(chosen.get(name, ())) == 1:
                continue
            if name in chosen:
                notes.append(f"Averaged over {name} = {chosen[name]}; `by` gives each its rows.")
            elif name in grid.held:
                notes.append(
                    f"This depends on {name}, which is held at its mean, {grid.held[name]:.4g}; "
                    "`at` chooses other values."
                )
            else:
                notes.append(f"Averaged over an interaction with {name}; `by` gives each its rows.")
        return tuple(notes)


def _offset_column(offset: Any, columns: Columns, _: Cells) -> np.ndarray:
    return offset.read(columns)


def _there_are(names: Any) -> str:
    return f"There are: {', '.join(map(repr, names))}." if names else "It has none."
