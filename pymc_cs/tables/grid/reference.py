"""The weights of marginal means and of their slopes, for the factors that a user names."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.posterior.combinations import Combinations, Hypothesis, Means
from pymc_cs.posterior.transform import Transform
from pymc_cs.tables.grid.averaging import Grid, n_cells
from pymc_cs.tables.grid.choosing import chosen_values, grid_at
from pymc_cs.tables.grid.hypotheses import hypotheses
from pymc_cs.tables.grid.settings import Settings
from pymc_cs.tables.grid.transform import transform_of
from pymc_cs.tables.reading.coding import Factor
from pymc_cs.tables.reading.columns import combine
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.formula import ModelFormula


class ReferenceGrid:
    """Every combination of the factors' levels, with the other covariates at their means."""

    def __init__(self, formula: ModelFormula, design: Design, settings: Settings) -> None:
        self._formula, self._design, self._ranges = formula, design, settings.ranges
        self._grid = Grid.of(design, settings)
        self._columns_of = {name: name for name in design.of_the_mean}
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

    def hypotheses(self) -> tuple[list[Hypothesis], list[str]]:
        """Each term's hypothesis of no effect, and notes on what those mean."""
        terms = [set(term.variables) for term in self._formula.terms if term.variables]
        others = {index for a in terms for b in terms if a < b for index in b - a}
        covariates = [
            name
            for index, coding in enumerate(self._design.codings)
            if index in others and not isinstance(coding, Factor)
            for name in coding.variable.columns
        ]
        held = [
            f"{name} = {mean:g}" for name, mean in self._grid.held.items() if name in covariates
        ]
        notes = self._note_on_scale()
        if others:
            where = f", at the mean {' and '.join(held)}" if held else ""
            notes.append(f"Terms within an interaction are averaged over its other factors{where}.")
        return hypotheses(self._grid, self._formula.terms), notes

    def means(self, factors: Any, by: Any, at: Any, trend: Any) -> Means:
        """The weights of the marginal means. The first factor varies fastest, ``by`` slowest."""
        design = self._design
        chosen = {
            self._column(
                name, "at", "a column that the formula's terms read", design.of_the_mean
            ): x
            for name, x in chosen_values(at).items()
        }
        grid = grid_at(self._grid, chosen, self._ranges)
        if trend is not None:
            self._column(trend, "trend", "a column that the formula reads as numbers", self._ranges)
            grid = replace(grid, trend=(trend, float(np.ptp(self._ranges[trend]))))
        compared, strata = self._named(factors, "factors", grid), self._named(by, "by", grid)
        if len({*compared, *strata}) < len(names := [*compared, *strata]):
            raise ValueError(f"`factors` and `by` must name each factor once; got {names}.")
        # A nested level means nothing without its parents, so they join it.
        strata = [x for x in grid.with_parents(strata) if x in strata or x not in compared]
        compared = [x for x in grid.with_parents(compared) if x not in strata]
        names = [*compared, *strata]
        cells = grid.cells(names)
        count = n_cells(cells)
        blocks = [grid.block_means(block, cells) for block in design.blocks]

        labels = [grid.axes[name].levels[cells[name]].rename(name) for name in (*strata, *compared)]
        labels = labels or [pd.Index(["overall"])]
        fixed = {name: values[0] for name, values in chosen.items() if len(values) == 1}
        facts: dict[str, Any] = {
            "averaged_over": [name for name in grid.axes if name not in (*names, *fixed)],
            "at": grid.held | chosen | fixed,
        }
        facts |= {key: value for key, value in [("scale", self.scale), ("trend", trend)] if value}
        combinations = Combinations(
            np.vstack([np.zeros((0, count)), *blocks]).T,
            grid.offset_means(cells),
            pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else labels[0],
            combine([np.zeros(count, np.intp), *(cells[name] for name in reversed(strata))])[0],
            design.empty_cells,
            facts,
            self._notes(grid, names, chosen, trend),
        )
        return Means(
            combinations,
            {name: list(map(str, grid.axes[name].levels.tolist())) for name in compared},
            np.array([cells[name] for name in compared], np.intp).reshape(-1, count).T,
            np.array([grid.axes[name].baseline for name in compared]),
            len(strata),
        )

    def _column(self, name: Any, argument: str, what: str, allowed: Collection[str]) -> str:
        """The table's column that an argument names, which must be one of those ``allowed``."""
        if isinstance(name, str) and self._columns_of.get(name) in allowed:
            return self._columns_of[name]
        advice = f"There are: {', '.join(map(repr, allowed))}." if allowed else "It has none."
        if any(name == item.name and item.tree is not None for item in self._formula.variables):
            advice += " To ask about a computed term itself, add it to the data as a column."
        raise ValueError(f"`{argument}` names {name!r}, which is not {what}. {advice}")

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
                    f"values with at={{{name!r}: [...]}}, ask for slopes with trend={name!r}, or "
                    f"fit factor({name}) if its numbers are labels."
                )
        return [
            self._column(name, argument, "a factor of the formula", grid.axes) for name in given
        ]

    def _note_on_scale(self) -> list[str]:
        return [f"Computed on the scale of {self.scale}."] if self.scale else []

    def _notes(
        self, grid: Grid, names: list[str], chosen: dict[str, list], trend: str | None
    ) -> tuple[str, ...]:
        """What a reader could not guess: the scale, nesting, and the interactions these hide."""
        notes = self._note_on_scale() + ([f"Computed from slopes in {trend}."] if trend else [])
        notes += [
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
                notes.append(f"{name} is held at its mean, {grid.held[name]:g}; `at` moves it.")
            else:
                notes.append(f"Averaged over an interaction with {name}; `by` gives each its rows.")
        return tuple(notes)
