"""A table and a formula, as the source of a posterior."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import whole_number
from pymc_cs.exact.data.rows import Rows
from pymc_cs.exact.data.statistics import Statistics
from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.posterior.source import Contribution, NewRows, Source
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.frames import FrameReader
from pymc_cs.tables.warn import warn


class FormulaSource(Source):
    """What a table in memory and one in partitions have in common."""

    def __init__(
        self,
        reader: FrameReader,
        design: Design,
        statistics: Statistics,
        labels: pd.Index,
        d: int | None,
    ) -> None:
        self.reader, self.design, self.statistics, self.given_d = reader, design, statistics, d
        self.terms, self.sizes = design.names, statistics.sizes
        names = reader.formula.group_columns or ("group",)
        self.labels = labels.set_names(list(names))
        self.description = reader.formula.text
        if "|" not in self.description:
            self.description += f", grouped by {':'.join(names)}"
        self.d = size_limit(self.sizes, labels, d)

    def require_informative(self, data: Whitened) -> None:
        require_informative_design(data)
        if data.within_mean_square() == 0:
            raise ValueError(
                "There is no variation inside any group"
                f"{' beyond what the covariates explain' if data.within_stratum.rank else ''}, so "
                "the within-group variance, and with it the ICC, cannot be learned."
            )

    def collinear_error(self, terms: list[str]) -> ValueError:
        return collinear_error(terms)

    def rows_to_predict(self, columns: Columns) -> NewRows:
        usable = columns.complete(self.design.variables)
        columns_used = columns.take(usable)
        n_rows = len(columns_used.index)
        design = np.array(self.design.columns(columns_used) if n_rows else [])
        codes = np.full(n_rows, -1)
        labelled = columns_used.complete(list(columns.grouping))
        if columns.grouping and labelled.any():
            groups = columns_used.take(labelled).groups()
            known = self.labels.get_indexer(groups.levels)
            codes[labelled] = known[groups.codes]
            advice.about_new_groups(groups.levels[known < 0], self.labels)
        elif not columns.grouping and set(columns.index.names) & set(self.labels.names):
            warn("The groups are in the index, so every row is taken as new. Use `.reset_index()`.")
        return NewRows(design.reshape(len(self.terms), n_rows).T, codes, usable, columns.index)


class Table(FormulaSource):
    """Rows held in memory. ``columns`` has them all, and ``rows`` those that are complete."""

    def __init__(self, reader: FrameReader, columns: Columns, d: int | None) -> None:
        self.columns, complete = columns, columns.complete()
        used = columns.take(complete)
        self.n_dropped = len(complete) - len(used.index)
        require_rows(len(used.index), list(columns.gaps))
        design, covariates = learn_covariates(reader.formula, used)
        groups = used.groups()
        response = learn_response(reader.formula, used)[1]
        self.rows = Rows(covariates, response, groups.codes, len(groups.levels))
        super().__init__(reader, design, self.rows.statistics(), groups.levels, d)

    def contributions(self) -> list[Contribution]:
        return [Contribution("y", self.rows)]

    def extended(self, new_data: Any, groups: Any) -> "Table":
        more = self.reader.read_more(new_data, groups, self.columns)
        if not len(more.index):
            return self
        table = Table(self.reader, self.columns.followed_by(more), self.given_d)
        table.advise(more)
        return table

    def advise(self, latest: Columns) -> None:
        """Warn of doubtful labels, and of the rows dropped from those that were just read."""
        advice.about_labels(self.columns, self.reader.formula.coded_columns)
        complete = latest.complete()
        advice.about_dropped_rows(int((~complete).sum()), len(complete), list(latest.gaps))

    def new_rows(self, new_data: Any, groups: Any) -> NewRows:
        if new_data is None:
            if groups is not None:
                raise ValueError("`groups` labels the rows of `new_data`, so pass that too.")
            if self.n_dropped:
                return self.rows_to_predict(self.columns)
            every = self.columns.complete()
            return NewRows(self.rows.design(), self.rows.codes, every, self.columns.index)
        return self.rows_to_predict(self.reader.read(new_data, groups, fitting=False))


def learn_covariates(formula: ModelFormula, columns: Columns) -> tuple[Design, list[np.ndarray]]:
    return Design.learn(
        formula.covariates, formula.covariate_columns, formula.coded_columns, columns
    )


def learn_response(formula: ModelFormula, columns: Columns) -> tuple[Design, np.ndarray]:
    design, values = Design.learn(formula.response, formula.response_columns, (), columns)
    if len(values) != 1 or not formula.response_columns or str(formula.response).startswith("C("):
        raise ValueError(f"The response of {formula.text!r} must be one column of numbers.")
    return design, values[0]


def require_rows(count: int, columns_with_gaps: list[str]) -> None:
    if count == 0:
        names = ", ".join(map(repr, columns_with_gaps))
        detail = f" once those with a missing {names} are dropped" if names else ""
        raise ValueError(f"The data have no rows{detail}, so nothing can be learned.")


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
    if data.within_dof <= 0:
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
