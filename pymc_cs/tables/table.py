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
from pymc_cs.engine.data.whitening import ROUNDING
from pymc_cs.posterior.source import Contribution, NewRows, Source
from pymc_cs.tables import informative, slopes, visits
from pymc_cs.tables.grid.reference import ReferenceGrid
from pymc_cs.tables.grid.settings import Settings
from pymc_cs.tables.reading import advice, residuals
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.formula import WEIGHTS
from pymc_cs.tables.reading.frames import as_frame
from pymc_cs.tables.reading.new_data import as_fitted
from pymc_cs.tables.reading.reader import FrameReader
from pymc_cs.tables.reading.rows import (
    OtherRows,
    fitted_rows_to_predict,
    rows_to_fit,
    rows_to_predict,
)
from pymc_cs.tables.reading.visits import read_visits, with_room_for_visits


class FormulaSource(Source):
    """What a table in memory and one in partitions have in common."""

    #: The rows that were read, if they are in memory.
    columns: Columns
    #: What the formula took off the response, in each row or on average in each cell.
    offset: np.ndarray | float

    def __init__(
        self,
        reader: FrameReader,
        design: Design,
        rows: Rows,
        labels: Sequence[pd.Index],
        d: int | None,
        slope_data: slopes.SlopeData | None = None,
    ) -> None:
        self.reader, self.design, self.terms, self.rows = reader, design, design.names, rows
        formula, self.sizes, self.given_d = reader.formula, rows.groupings.sizes, d
        pairs = zip(labels, formula.groupings, strict=True)
        self.labels = [levels.set_names(list(names)) for levels, names in pairs]
        self.description = formula.text
        if not formula.writes_groupings:
            self.description += f", grouped by {self.groupings[0]}"
        if formula.weights is not None:
            self.description += ", weighted" + f" by {formula.weights}" * (
                formula.weights != WEIGHTS
            )
        if formula.residual_by is not None and not formula.visits:
            self.description += f", residuals by {formula.residual_by}"
        if len(labels) == 1 and formula.is_intercepts_only:
            self.d = informative.size_limit(self.sizes[0], labels[0], d)
        elif d is not None:
            raise ValueError(
                f"`d`={d!r}, given here or in the prior, is the group size of one grouping of "
                "intercepts, and the model has several groupings, slopes, weights or a structure."
            )
        else:
            informative.require_distinct_groupings(rows)
            if slope_data is not None:
                self.rows = slopes.with_slopes(rows, formula, design, slope_data, self.visits)
                self._arms = slope_data.arm_labels
            self.rows.require_few_crossed_groups()
        self._require_memory_to_fit()

    def _require_memory_to_fit(self) -> None:
        """The solvers keep each group's means, and a square matrix for each size of group."""
        if self.rows.slopes:
            slopes.require_memory_for_slopes(self.rows)
        if self.rows.visits:
            visits.require_a_manageable_size(self.rows)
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
            rounding = ROUNDING * float(np.abs(self.offset).max())
            if not self.rows.slopes:
                informative.require_informative(self.rows, rounding)
                return
            if self.rows.visits:
                visits.require_informative_visits(self.rows)
            slopes.require_informative_slopes(self.rows, rounding)
        slopes.warn_of_what_is_partly_learned(self.rows)

    def residual_targets(
        self, new_data: Any, rows: NewRows, observation: bool
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        formula, term = self.reader.formula, self.rows.visits and self.reader.formula.visits
        borrows = term and (rows.codes[:, term.subjects] >= 0).any()
        if self.rows.slopes is None or not (observation or borrows):
            return None, None
        source = self.columns if new_data is None else as_frame(new_data, "new_data")
        shares = residuals.noise_shares(formula, source, rows.usable, self._arms)
        shares *= self.rows.slopes.mean_weight
        if not term:
            return shares, None
        codes = residuals.visit_codes(term.column, source, rows.usable, self.visit_labels)
        return shares, codes[:, None]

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
        return NewRows(rows.matrix, codes, rows.usable, rows.index, rows.offset, rows.effects)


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
        slope_data, formula = None, reader.formula
        if formula.visits:
            self.visits, self.visit_labels = read_visits(formula, columns, fitted)
        if not formula.is_intercepts_only:
            slope_data = slopes.SlopeData.of(formula, fitted.columns, fitted.effects, rows)
        labels = [item.levels for item in fitted.groups]
        super().__init__(reader, fitted.design, rows, labels, d, slope_data)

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
        earlier = with_room_for_visits(self.reader.formula, self.columns, more)
        more = as_fitted(more, earlier.variables, fitted_groups)
        columns = self.reader.with_terms(earlier.followed_by(more))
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
            effects = self.rows.slopes.columns if self.rows.slopes else None
            return NewRows(
                self.rows.design(), codes, every, self.columns.index, self.offset, effects
            )
        return self.rows_to_predict(self.reader.read(new_data, groups, fitting=False))
