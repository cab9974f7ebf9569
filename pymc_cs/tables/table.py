"""A table and a formula, as the source of a posterior."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import whole_number
from pymc_cs.exact.data.rows import Rows
from pymc_cs.exact.data.statistics import Statistics
from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.posterior.source import Contribution, NewRows, Source
from pymc_cs.tables.grid.averaging import ReferenceGrid
from pymc_cs.tables.grid.settings import Settings
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.new_data import as_fitted
from pymc_cs.tables.reading.reader import FrameReader, require_one_grouping
from pymc_cs.tables.reading.rows import (
    FittedRows,
    OtherRows,
    fitted_rows_to_predict,
    rows_to_fit,
    rows_to_predict,
)


class FormulaSource(Source):
    """What a table in memory and one in partitions have in common."""

    def __init__(self, reader: FrameReader, design: Design) -> None:
        self.reader, self.design, self.terms = reader, design, design.names
        self.groupings = tuple(":".join(names) for names in reader.formula.groupings)
        self.description = reader.formula.text
        if not reader.formula.writes_groupings:
            self.description += f", grouped by {self.groupings[0]}"

    def set_groups(self, statistics: Statistics, labels: pd.Index, d: int | None) -> None:
        """Of a formula's only grouping."""
        self.statistics, self.sizes, self.given_d = statistics, statistics.sizes, d
        self.labels = labels.set_names(list(self.reader.formula.groupings[0]))
        self.d = size_limit(self.sizes, labels, d)

    def require_informative(self, data: Whitened) -> None:
        with advice.noting(self.likely_causes):
            require_informative_design(data)
            require_variation_within(data.within_mean_square(), data.within_stratum.rank > 0)

    def collinear_error(self, terms: list[str]) -> ValueError:
        return ValueError(f"{collinear_error(terms)} {self.likely_causes()}".strip())

    @abstractmethod
    def likely_causes(self) -> str:
        """What any error about these data adds, such as the count of dropped rows."""

    @abstractmethod
    def grid_settings(self) -> Settings:
        """Of the rows that were fitted."""

    @cached_property
    def reference_grid(self) -> ReferenceGrid:
        return ReferenceGrid(self.design, self.grid_settings())

    def rows_to_predict(
        self, columns: Columns, read: Callable[..., OtherRows] = rows_to_predict
    ) -> NewRows:
        rows = read(self.reader.formula, self.design, [self.labels], columns)
        return NewRows(rows.matrix, rows.codes[0], rows.usable, rows.index, rows.offset)


class InMemory(FormulaSource):
    """``columns`` has all the rows, and ``rows`` those that are complete."""

    rows: Rows
    #: The complete rows' groups, as ``NewRows`` has them.
    codes: np.ndarray

    def __init__(self, reader: FrameReader, columns: Columns, fitted: FittedRows) -> None:
        super().__init__(reader, fitted.design)
        self.columns, self.offset = columns, fitted.offset
        self.n_dropped = len(columns.index) - len(fitted.groups[0].codes)

    @abstractmethod
    def _of(self, columns: Columns) -> "InMemory":
        """The same model, of other rows."""

    def likely_causes(self) -> str:
        return advice.likely_causes(self.columns)

    def contributions(self) -> list[Contribution]:
        return [Contribution("y", self.rows, offset=self.offset)]

    def grid_settings(self) -> Settings:
        return Settings.of(self.design, self.columns.take(self.columns.complete()))

    def extended(self, new_data: Any, groups: Any) -> "InMemory":
        more = self.reader.read_more(new_data, groups, self.columns)
        if not len(more.index):
            return self
        fitted_groups = {name: labels.levels for name, labels in self.columns.grouping.items()}
        more = as_fitted(more, self.columns.variables, fitted_groups)
        columns = self.reader.with_terms(self.columns.followed_by(more))
        with advice.noting(lambda: advice.likely_causes(columns)):
            table = self._of(columns)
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
            every, index = self.columns.complete(), self.columns.index
            return NewRows(self.rows.design(), self.codes, every, index, self.offset)
        return self.rows_to_predict(self.reader.read(new_data, groups, fitting=False))


class Table(InMemory):
    """Rows with one grouping.

    A formula without a response takes the complete rows' from ``response``, or else has zeros.
    """

    def __init__(
        self,
        reader: FrameReader,
        columns: Columns,
        d: int | None,
        response: np.ndarray | None = None,
    ) -> None:
        require_one_grouping(reader.formula)
        fitted = rows_to_fit(reader.formula, columns)
        super().__init__(reader, columns, fitted)
        (groups,) = fitted.groups
        if fitted.response is not None:
            response = fitted.response
        else:
            response = np.zeros(len(groups.codes)) if response is None else response - self.offset
        self.codes = groups.codes
        self.rows = Rows(fitted.covariates, response, groups.codes, len(groups.levels))
        self.set_groups(self.rows.statistics(), groups.levels, d)
        if fitted.design.offsets:
            self.group_offsets = np.bincount(groups.codes, self.offset) / self.sizes

    def _of(self, columns: Columns) -> "Table":
        return Table(self.reader, columns, self.given_d)


def size_limit(sizes: np.ndarray, labels: pd.Index, d: int | None) -> int:
    """d, once the groups are known to say something about a correlation."""
    largest = int(sizes.max())
    if len(sizes) == 1:
        raise ValueError(
            f"There is only one group, '{labels[0]}', so the variance between groups, and with it "
            "the ICC, cannot be learned."
        )
    if largest == 1:
        raise ValueError(
            "There are only groups of one, so the correlation within groups cannot be learned. "
            "Check that `groups` names the right column."
        )
    if d is not None and whole_number("d", d, 2) < largest:
        raise ValueError(
            f"Group '{labels[sizes.argmax()]}' has {largest} members, more than d={d}. Fit with "
            f"d={largest} or more, in the prior too if it has a d."
        )
    return largest if d is None else int(d)


def require_informative_design(data: Whitened) -> None:
    if data.n_coefficients - data.within_stratum.rank >= len(data.sizes):
        raise ValueError(
            "The covariates fit every group's mean exactly, so the variance between groups cannot "
            "be learned. Is the grouping column also a term of the formula?"
        )
    require_dof_within(data.within_dof)


def require_variation_within(mean_square: float, has_covariates: bool) -> None:
    if mean_square == 0:
        raise ValueError(
            "There is no variation inside any group"
            f"{' beyond what the covariates explain' if has_covariates else ''}, so "
            "the within-group variance, and with it the ICC, cannot be learned."
        )


def require_dof_within(dof: int) -> None:
    if dof <= 0:
        raise ValueError(
            "The covariates use up all the variation inside the groups, so the within-group "
            "variance cannot be learned."
        )


def collinear_error(terms: list[str]) -> ValueError:
    if len(terms) == 1:
        return ValueError(f"The column {terms[0]!r} is all zero, and so collinear. Drop it.")
    return ValueError(
        f"The columns {', '.join(map(repr, terms))} are collinear, so their coefficients cannot be "
        "told apart. Drop one of them."
    )
