"""A Dask data frame as the source of a posterior. Only summaries leave the workers.

A first pass finds a few rows that show every factor level, from which the design is learned. A
second reduces each partition to its statistics, and merges those in a tree.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NoReturn

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from pymc_cs.exact.data.statistics import Statistics
from pymc_cs.posterior.source import Contribution, NewRows
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Columns, Labels
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.frames import FrameReader
from pymc_cs.tables.table import FormulaSource, learn_covariates, learn_response, require_rows

_FAN_IN = 8
_MOST_LEVELS = 5000


@dataclass(frozen=True)
class _Summary:
    """Some partitions' complete rows, as statistics and labels, and their counts of the others."""

    statistics: Statistics | None
    grouping: Columns | None
    n_rows: int
    gaps: Counter


class PartitionedTable(FormulaSource):
    def __init__(self, reader: FrameReader, frame: Any, d: int | None) -> None:
        formula = reader.formula
        if not formula.group_columns:
            raise ValueError("With a Dask frame, `groups` must name its columns.")
        wanted = {*formula.response_columns, *formula.covariate_columns, *formula.group_columns}
        self.frame = frame[[name for name in frame.columns if str(name) in wanted]]
        parts = self.frame.to_delayed()

        examples = _reduced([dask.delayed(_examples)(part, reader) for part in parts], _few_of)
        require_rows(0 if examples is None else len(examples.index), [])
        designs = learn_covariates(formula, examples)[0], learn_response(formula, examples)[0]
        if any(design.spec and _has_state(design.spec) for design in designs):
            raise ValueError(
                f"{formula.text!r} has a term that depends on other rows, such as center(x), and a "
                "partition cannot compute that alone. Add it to the Dask frame as a column."
            )
        tasks = [dask.delayed(_summarise)(part, reader, *designs) for part in parts]
        total = _reduced(tasks, _merged)

        self.n_dropped = total.n_rows - total.statistics.n_rows
        labelled = Columns(examples.variables, total.grouping.grouping, examples.index)
        advice.about_labels(labelled, formula.coded_columns)
        super().__init__(reader, designs[0], total.statistics, total.grouping.groups().levels, d)
        advice.about_dropped_rows(self.n_dropped, total.n_rows, list(total.gaps))

    def contributions(self) -> list[Contribution]:
        self._refuse("The per-group log-likelihood and `to_model` need")

    def extended(self, new_data: Any, groups: Any) -> "PartitionedTable":
        if groups is not None:
            raise ValueError("With a Dask frame, the groups come from its own columns.")
        if not isinstance(new_data, pd.DataFrame | dd.DataFrame):
            raise ValueError("A fit of a Dask frame is updated with a Dask or a pandas frame.")
        if missing := [name for name in self.frame.columns if name not in new_data.columns]:
            raise ValueError(f"`new_data` has no column {missing[0]!r}.")
        both = dd.concat([self.frame, new_data[list(self.frame.columns)]])
        return PartitionedTable(self.reader, both, self.given_d)

    def new_rows(self, new_data: Any, groups: Any) -> NewRows:
        if new_data is None or isinstance(new_data, dd.DataFrame):
            self._refuse("Predictions need")
        return self.rows_to_predict(self.reader.read(new_data, groups, fitting=False))

    def _refuse(self, subject: str) -> NoReturn:
        raise ValueError(
            f"{subject} rows in memory, and those of a Dask frame are never gathered. Use a pandas "
            "frame, such as one from `.compute()`."
        )


def _has_state(spec: Any) -> bool:
    return any(spec.transform_state.values())


def _reduced(tasks: list, merge: Any) -> Any:
    while len(tasks) > 1:
        starts = range(0, len(tasks), _FAN_IN)
        tasks = [dask.delayed(merge)(*tasks[start : start + _FAN_IN]) for start in starts]
    return tasks[0].compute()


def _examples(part: pd.DataFrame, reader: FrameReader) -> Columns | None:
    columns = reader.read(part, None)
    complete = columns.take(columns.complete())
    if not len(complete.index):
        return None
    return _one_per_level(complete, reader.formula.coded_columns)


def _one_per_level(columns: Columns, coded: tuple[str, ...]) -> Columns:
    chosen = np.arange(len(columns.index)) < 2
    for name, column in columns.variables.items():
        if isinstance(column, Labels) or name in coded:
            values = column.codes if isinstance(column, Labels) else column
            firsts = np.unique(values, return_index=True)[1]
            if len(firsts) > _MOST_LEVELS:
                raise ValueError(f"The factor {name!r} has more than {_MOST_LEVELS} levels.")
            chosen[firsts] = True
    return Columns(columns.variables, {}, columns.index).take(chosen)


def _few_of(*parts: Columns | None) -> Columns | None:
    found = [part for part in parts if part is not None]
    return _joined(found) if found else None


def _joined(parts: list[Columns]) -> Columns:
    joined = parts[0]
    for part in parts[1:]:
        joined = joined.followed_by(part)
    return joined


def _summarise(
    part: pd.DataFrame, reader: FrameReader, design: Design, response: Design
) -> _Summary:
    columns = reader.read(part, None)
    gaps = Counter({name: int(mask.sum()) for name, mask in columns.gaps.items()})
    used = columns.take(columns.complete())
    if not len(used.index):
        return _Summary(None, None, len(columns.index), gaps)
    values = [*design.columns(used), *response.columns(used)]
    groups = used.groups()
    statistics = Statistics.of_columns(values, groups.codes, len(groups.levels))
    return _Summary(statistics, _first_rows(used, groups), len(columns.index), gaps)


def _first_rows(columns: Columns, groups: Labels) -> Columns:
    """One row of labels for each group, in the groups' order."""
    rows = np.zeros(len(groups.levels), dtype=np.intp)
    rows[groups.codes] = np.arange(len(groups.codes))
    grouping = {name: labels.take(rows) for name, labels in columns.grouping.items()}
    return Columns({}, grouping, pd.RangeIndex(len(rows)))


def _merged(*parts: _Summary) -> _Summary:
    n_rows, gaps = sum(part.n_rows for part in parts), sum((part.gaps for part in parts), Counter())
    statistics = [part.statistics for part in parts if part.statistics is not None]
    if not statistics:
        return _Summary(None, None, n_rows, gaps)
    labels = _joined([part.grouping for part in parts if part.grouping is not None])
    groups = labels.groups()
    pooled = Statistics.stack(statistics).pooled(groups.codes, len(groups.levels))
    return _Summary(pooled, _first_rows(labels, groups), n_rows, gaps)
