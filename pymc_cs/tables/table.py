"""A table and a formula, as the source of a posterior."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.data.rows import RandomTerm, Rows
from pymc_cs.posterior.source import Contribution, NewRows, Source
from pymc_cs.tables import informative
from pymc_cs.tables.grid.reference import ReferenceGrid
from pymc_cs.tables.grid.settings import Settings
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.new_data import as_fitted
from pymc_cs.tables.reading.reader import FrameReader
from pymc_cs.tables.reading.rows import (
    OtherRows,
    fitted_rows_to_predict,
    rows_to_fit,
    rows_to_predict,
)


class FormulaSource(Source):
    """What a table in memory and one in partitions have in common."""

    def __init__(
        self,
        reader: FrameReader,
        design: Design,
        rows: Rows,
        labels: Sequence[pd.Index],
        d: int | None,
    ) -> None:
        self.reader, self.design, self.terms, self.rows = reader, design, design.names, rows
        formula, self.sizes, self.given_d = reader.formula, rows.groupings.sizes, d
        pairs = zip(labels, formula.groupings, strict=True)
        self.labels = [levels.set_names(list(names)) for levels, names in pairs]
        self.description = formula.text
        if not formula.writes_groupings:
            self.description += f", grouped by {self.groupings[0]}"
        if len(labels) == 1:
            self.d = informative.size_limit(self.sizes[0], labels[0], d)
        elif d is not None:
            raise ValueError(
                f"`d`={d!r}, given here or in the prior, is the group size of one grouping, "
                "and the formula has several. Each takes its size from the data."
            )
        else:
            informative.require_distinct_groupings(rows)
            rows.require_few_crossed_groups()
        self._require_memory_to_fit()

    def _require_memory_to_fit(self) -> None:
        """The solvers keep each group's means, and a square matrix for each size of group."""
        groupings, p = self.rows.groupings, len(self.terms)
        sizes = self.sizes[groupings.chain[0]]
        order = p + sum(groupings.counts[term] for term in groupings.crossed)
        n_matrices = 7 if len(groupings) > 1 else 25 + 5 * len(np.unique(sizes))
        require_memory(
            len(sizes) * (5 * p + 10) + n_matrices * order**2,
            f"Fitting {p:,} coefficients to {len(sizes):,} groups",
            "Use fewer terms, or factors with fewer levels.",
        )

    def _require_memory_to_predict(self, n_rows: int) -> None:
        width = 6 * len(self.design.all_names) + 40
        require_memory(n_rows * width, f"Predicting {n_rows:,} rows", "Pass `new_data` in parts.")

    def require_informative(self) -> None:
        with advice.noting(self.likely_causes):
            informative.require_informative(self.rows, float(np.abs(self.group_offsets(0)).max()))

    def collinear_error(self, terms: list[str]) -> ValueError:
        return ValueError(f"{informative.collinear_error(terms)} {self.likely_causes()}".strip())

    @abstractmethod
    def likely_causes(self) -> str:
        """What any error about these data adds, such as the count of dropped rows."""

    @abstractmethod
    def grid_settings(self) -> Settings:
        """Of the rows that were fitted."""

    @cached_property
    def reference_grid(self) -> ReferenceGrid:
        return ReferenceGrid(self.reader.formula, self.design, self.grid_settings())

    def rows_to_predict(
        self, columns: Columns, read: Callable[..., OtherRows] = rows_to_predict
    ) -> NewRows:
        self._require_memory_to_predict(len(columns.index))
        formula = self.reader.formula
        rows = read(formula, self.design, self.labels, columns)
        codes = np.column_stack(rows.codes)
        # A known group says which groups hold it, whether or not the row names them.
        for (fine, coarse), parents in self.rows.groupings.parents.items():
            implied = np.where(codes[:, fine] >= 0, parents[codes[:, fine]], codes[:, coarse])
            named = columns.groups(formula.groupings[coarse]).take(rows.usable).codes >= 0
            if len(wrong := np.flatnonzero(named & (implied != codes[:, coarse]))):
                inner, outer, row = self.groupings[fine], self.groupings[coarse], wrong[0]
                raise ValueError(
                    f"A row has {inner} '{self.labels[fine][codes[row, fine]]}' in another "
                    f"{outer} than '{self.labels[coarse][implied[row]]}', where it was fitted. "
                    f"If the labels of {inner!r} start again in each {outer}, fit "
                    f"(1|{outer}/{inner})."
                )
            codes[:, coarse] = implied
        return NewRows(rows.matrix, codes, rows.usable, rows.index, rows.offset)


class Table(FormulaSource):
    """Rows in memory. ``columns`` has them all, and ``rows`` those that are complete.

    A formula without a response takes the complete rows' from ``response``, or else has zeros.
    """

    def __init__(
        self,
        reader: FrameReader,
        columns: Columns,
        d: int | None,
        response: np.ndarray | None = None,
    ) -> None:
        fitted = rows_to_fit(reader.formula, columns)
        self.columns, self.offset, n_rows = columns, fitted.offset, len(fitted.groups[0].codes)
        self.n_dropped = len(columns.index) - n_rows
        if fitted.response is not None:
            response = fitted.response
        else:
            response = np.zeros(n_rows) if response is None else response - self.offset
        pairs = zip(fitted.groups, reader.formula.groupings, strict=True)
        terms = [RandomTerm(groups.codes, ":".join(names)) for groups, names in pairs]
        rows = Rows([*fitted.covariates, response], terms)
        super().__init__(reader, fitted.design, rows, [item.levels for item in fitted.groups], d)

    def group_offsets(self, grouping: int) -> np.ndarray | float:
        if not self.design.offsets:
            return 0.0
        return np.bincount(self.rows.codes[grouping], self.offset) / self.sizes[grouping]

    def likely_causes(self) -> str:
        return advice.likely_causes(self.columns)

    def contributions(self) -> list[Contribution]:
        return [Contribution("y", self.rows, offset=self.offset)]

    def grid_settings(self) -> Settings:
        return Settings.of(self.design, self.columns.take(self.columns.complete()))

    def extended(self, new_data: Any, groups: Any) -> "Table":
        more = self.reader.read_more(new_data, groups, self.columns)
        if not len(more.index):
            return self
        fitted_groups = {name: labels.levels for name, labels in self.columns.grouping.items()}
        more = as_fitted(more, self.columns.variables, fitted_groups)
        columns = self.reader.with_terms(self.columns.followed_by(more))
        with advice.noting(lambda: advice.likely_causes(columns)):
            table = Table(self.reader, columns, self.given_d)
        table.advise(columns.take(np.arange(len(columns.index)) >= len(self.columns.index)))
        return table

    def advise(self, latest: Columns) -> None:
        """Warn of doubtful labels, and of the rows dropped from those that were just read."""
        advice.about_a_fit(self.design, replace(self.columns, grouping=latest.grouping))
        advice.about_dropped_rows(latest)

    def new_rows(self, new_data: Any, groups: Any) -> NewRows:
        if new_data is None:
            if groups is not None:
                raise ValueError("`groups` labels the rows of `new_data`, so pass that too.")
            if self.n_dropped:
                return self.rows_to_predict(self.columns, fitted_rows_to_predict)
            self._require_memory_to_predict(self.rows.n_rows)
            every, codes = self.columns.complete(), np.column_stack(self.rows.codes)
            return NewRows(self.rows.design(), codes, every, self.columns.index, self.offset)
        return self.rows_to_predict(self.reader.read(new_data, groups, fitting=False))
