"""A Dask data frame as the source of a posterior. Only summaries leave the workers.

A first pass finds a few rows that show every factor level and every cell, from which the design is
learned. A second reduces each partition to its statistics, and merges those in a tree.
"""

from collections import Counter
from dataclasses import replace
from typing import Any, NoReturn

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from pymc_cs.engine.data.rows import RandomTerm, Rows, SummarisedRows
from pymc_cs.engine.data.slopes import WeightedRows
from pymc_cs.posterior.source import Contribution, NewRows
from pymc_cs.tables.grid.settings import Settings
from pymc_cs.tables.partition_summaries import Cells, Summary
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.examples import examples_of
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.kinds import Labels
from pymc_cs.tables.reading.new_data import about_new_groups, as_fitted
from pymc_cs.tables.reading.reader import FrameReader
from pymc_cs.tables.reading.residuals import arms_of
from pymc_cs.tables.reading.response import NumberColumn
from pymc_cs.tables.reading.rows import require_rows
from pymc_cs.tables.reading.rowwise import require_rowwise
from pymc_cs.tables.slopes import SlopeData
from pymc_cs.tables.table import FormulaSource
from pymc_cs.tables.tasks import task_for_each

_FAN_IN = 8


class PartitionedTable(FormulaSource):
    def __init__(
        self,
        reader: FrameReader,
        frame: Any,
        d: int | None,
        earlier: "PartitionedTable | None" = None,
    ) -> None:
        """``frame`` adds its rows to those of an ``earlier`` fit."""
        formula = reader.formula
        assert formula.response is not None
        require_rowwise((formula.response, *formula.offsets, *formula.all_variables))
        frame = _used_columns(frame, formula, "new_data" if earlier else "data")
        is_lazy = isinstance(frame, dd.DataFrame)
        parts = frame.to_delayed() if is_lazy else [dask.delayed(frame.copy(), traverse=False)]

        fitted = earlier.examples.variables if earlier else None
        examples = _reduced(
            task_for_each(_examples, parts, reader, fitted), _merged_examples, formula
        )
        if earlier:  # joined here and not by Dask, which would convert their types
            parts = [*earlier.parts, *parts]
            examples = _merged_examples(formula, earlier.examples, examples)
        require_rows(0 if examples is None else len(examples.index), [])
        self.parts: list = parts
        self.examples: Columns = examples
        response = NumberColumn.learn(formula.response, examples)[0]
        design, effects = Design.learn(formula, examples)[0].with_random_terms(formula, examples)
        tasks = task_for_each(_summarise, parts, reader, design, response)
        total = _reduced(tasks, Summary.merged, (formula, len(effects)))
        self._cells = cells = total.cells
        self.offset = cells.offsets / cells.statistics.sizes

        self.n_dropped = total.n_rows - cells.statistics.n_rows
        self._dropping = advice.dropping(self.n_dropped, total.n_rows, list(total.gaps))
        self._grouping: dict[str, Labels] = cells.labels.grouping
        grouping = self._grouping
        if earlier:
            grouping = {}
            for name, old in earlier._grouping.items():
                every = self._grouping[name]
                grouping[name] = every.take(every.codes_among(old.levels) < 0)
                about_new_groups(name, grouping[name].levels, old.levels)
        advice.about_a_fit(design, replace(examples, grouping=grouping))
        groups = [cells.labels.groups(grouping) for grouping in formula.groupings]
        pairs = zip(groups, formula.groupings, strict=True)
        terms = [RandomTerm(labels.codes, ":".join(names)) for labels, names in pairs]
        of_z = cells.statistics.select(range(len(effects), cells.statistics.means.shape[1]))
        rows = SummarisedRows(of_z, terms)
        slope_data = _slope_data(formula, cells, rows, len(effects)) if effects else None
        with advice.noting(self.likely_causes):
            super().__init__(reader, design, rows, [item.levels for item in groups], d, slope_data)
        advice.about_dropping(self.n_dropped, total.n_rows, list(total.gaps))

    def group_offsets(self, grouping: int) -> np.ndarray:
        return np.bincount(self.rows.codes[grouping], self._cells.offsets) / self.sizes[grouping]

    def likely_causes(self) -> str:
        return f"{self._dropping} {advice.stray_text(self.examples)}".strip()

    def observed(self) -> dict[str, np.ndarray]:
        return {}

    def contributions(self) -> list[Contribution]:
        self._refuse("The per-group log-likelihood and `to_model` need")

    def grid_settings(self) -> Settings:
        tasks = task_for_each(_settings, self.parts, self.reader, self.design)
        return Settings.merged([part for part in dask.compute(*tasks) if part is not None])

    def extended(self, new_data: Any, groups: Any) -> "PartitionedTable":
        if groups is not None:
            raise ValueError("With a Dask frame, the groups come from its own columns.")
        if not isinstance(new_data, pd.DataFrame | dd.DataFrame):
            raise ValueError("A fit of a Dask frame is updated with a Dask or a pandas frame.")
        return PartitionedTable(self.reader, new_data, self.given_d, self)

    def new_rows(self, new_data: Any, groups: Any) -> NewRows:
        if new_data is None or isinstance(new_data, dd.DataFrame):
            self._refuse("Predictions need")
        return self.rows_to_predict(self.reader.read(new_data, groups, fitting=False))

    def _refuse(self, subject: str) -> NoReturn:
        raise ValueError(
            f"{subject} rows in memory, and those of a Dask frame are never gathered. Use a pandas "
            "frame, such as one from `.compute()`."
        )


def _slope_data(formula: ModelFormula, cells: Cells, rows: Rows, n_effects: int) -> SlopeData:
    arms, at = arms_of(formula, cells.labels), cells.weighted_cells
    codes = np.column_stack([term.codes for term in rows.terms])
    effects, columns = np.hsplit(cells.weighted, [n_effects])
    return SlopeData(
        WeightedRows(effects, columns, codes[at], arms.codes[at]),
        cells.statistics.means[:, :n_effects],
        None,
        cells.weight_sums,
        arms.levels,
        np.bincount(arms.codes, cells.statistics.sizes).astype(int),
    )


def _used_columns(frame: Any, formula: ModelFormula, argument: str) -> Any:
    wanted = {*formula.response_columns, *formula.covariate_columns, *formula.group_columns}
    wanted.update(formula.residual_columns)
    if wanted - set(map(str, frame.columns)):
        frame = frame.reset_index()
    if missing := sorted(wanted - set(map(str, frame.columns))):
        raise ValueError(f"`{argument}` has no column {missing[0]!r}.")
    return frame[[name for name in frame.columns if str(name) in wanted]]


def _reduced(tasks: list, merge: Any, argument: Any) -> Any:
    shared = dask.delayed(argument, traverse=False)
    while len(tasks) > 1:
        starts = range(0, len(tasks), _FAN_IN)
        tasks = [dask.delayed(merge)(shared, *tasks[start : start + _FAN_IN]) for start in starts]
    return tasks[0].compute()


def _read(part: pd.DataFrame, reader: FrameReader, fitted: dict | None) -> Columns:
    """A partition's model frame, with its columns typed as the ``fitted`` ones."""
    columns = reader.read_more(part, None, Columns({}, {}, pd.Index([])))
    typed = as_fitted(replace(columns, grouping={}), fitted or {}, {})
    return reader.with_terms(replace(columns, variables=columns.variables | typed.variables))


def _examples(part: pd.DataFrame, reader: FrameReader, fitted: dict | None) -> Columns | None:
    columns = _read(part, reader, fitted)
    complete = replace(columns.take(columns.complete()), grouping={})
    return examples_of(reader.formula, complete) if len(complete.index) else None


def _merged_examples(formula: ModelFormula, *parts: Columns | None) -> Columns | None:
    present = [part for part in parts if part is not None]
    return examples_of(formula, _joined(present)) if present else None


def _joined(parts: list[Columns]) -> Columns:
    joined = parts[0]
    for part in parts[1:]:
        joined = joined.followed_by(part)
    return joined


def _summarise(
    part: pd.DataFrame, reader: FrameReader, design: Design, response: NumberColumn
) -> Summary:
    columns = _read(part, reader, design.fitted)
    gaps = Counter({name: int(mask.sum()) for name, mask in columns.gaps.items()})
    used = columns.take(columns.complete())
    cells = Cells.of(reader.formula, design, response, used) if len(used.index) else None
    return Summary(cells, len(columns.index), gaps)


def _settings(part: pd.DataFrame, reader: FrameReader, design: Design) -> Settings | None:
    columns = _read(part, reader, design.fitted)
    used = columns.take(columns.complete())
    return Settings.of(design, used) if len(used.index) else None
