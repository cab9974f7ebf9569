"""A table whose formula has several groupings, as the source of a posterior."""

from collections.abc import Callable

import numpy as np

from pymc_cs.exact.data.grouped_data import GroupedData
from pymc_cs.exact.data.groupings import Groupings
from pymc_cs.exact.errors import CollinearColumns
from pymc_cs.exact.solutions.solve_several import require_solvable
from pymc_cs.posterior.source import GroupedSource, NewRows
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.reader import FrameReader
from pymc_cs.tables.reading.rows import OtherRows, rows_to_fit, rows_to_predict
from pymc_cs.tables.table import InMemory, require_dof_within, require_variation_within


class GroupedTable(InMemory, GroupedSource):
    def __init__(self, reader: FrameReader, columns: Columns) -> None:
        fitted = rows_to_fit(reader.formula, columns)
        assert fitted.response is not None
        super().__init__(reader, columns, fitted)
        pairs = zip(fitted.groups, reader.formula.groupings, strict=True)
        self.all_labels = tuple(groups.levels.set_names(list(names)) for groups, names in pairs)
        layout = Groupings([groups.codes for groups in fitted.groups])
        self._require_distinct(layout)
        require_solvable(layout, self.groupings, positive=False)
        try:
            self.data = GroupedData([*fitted.covariates, fitted.response], layout)
        except CollinearColumns as error:
            raise self.collinear_error([self.terms[index] for index in error.columns]) from None
        self._require_informative()
        finest = layout.chain[0]
        self.rows, self.statistics = self.data.rows, self.data.statistics
        self.sizes, self.labels = self.statistics.sizes, self.all_labels[finest]
        self.codes = np.column_stack(layout.codes)
        self.d = int(self.sizes.max())

    def _of(self, columns: Columns) -> "GroupedTable":
        return GroupedTable(self.reader, columns)

    def _require_distinct(self, layout: Groupings) -> None:
        for name, count in zip(self.groupings, layout.counts, strict=True):
            if count == 1:
                raise ValueError(
                    f"{name!r} has only one group, so its variance cannot be learned. Drop it."
                )
            if count == len(layout.codes[0]):
                raise ValueError(
                    f"{name!r} has a group for each row, so its variance cannot be told from the "
                    "within variance, which already holds it. Drop it."
                )
        for pair in layout.parents:
            if layout.counts[pair[0]] == layout.counts[pair[1]]:
                first, second = (self.groupings[index] for index in sorted(pair))
                raise ValueError(
                    f"{first!r} and {second!r} put the rows into the same groups, so their "
                    "variances cannot be told apart. Drop one of them."
                )

    def _require_informative(self) -> None:
        data = self.data
        for index, name in enumerate(self.groupings):
            if data.is_absorbed(index):
                raise ValueError(
                    f"The covariates fit the mean of every group of {name!r} exactly, so its "
                    "variance cannot be learned. Is it also a term of the formula?"
                )
        if data.groupings.crossed and data.within_dof <= 0:
            return  # the groups' overlaps still tell the variances apart
        require_dof_within(data.within_dof)
        require_variation_within(data.within_mean_square(), len(self.terms) > 1)

    def rows_to_predict(
        self, columns: Columns, read: Callable[..., OtherRows] = rows_to_predict
    ) -> NewRows:
        formula = self.reader.formula
        rows = read(formula, self.design, self.all_labels, columns)
        codes = np.column_stack(rows.codes)
        # A known group says which groups hold it, whether or not the row names them.
        for (fine, coarse), parents in self.data.groupings.parents.items():
            known = codes[:, fine] >= 0
            implied = np.where(known, parents[codes[:, fine]], codes[:, coarse])
            named = columns.groups(formula.groupings[coarse]).take(rows.usable).codes >= 0
            if len(wrong := np.flatnonzero(named & (implied != codes[:, coarse]))):
                inner, outer, row = self.groupings[fine], self.groupings[coarse], wrong[0]
                raise ValueError(
                    f"A row has {inner} '{self.all_labels[fine][codes[row, fine]]}' in another "
                    f"{outer} than '{self.all_labels[coarse][implied[row]]}', where it was fitted. "
                    f"If the labels of {inner!r} start again in each {outer}, fit "
                    f"(1|{outer}/{inner})."
                )
            codes[:, coarse] = implied
        return NewRows(rows.matrix, codes, rows.usable, rows.index, rows.offset)
