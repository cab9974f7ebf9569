"""A formula's columns as the numbers of a model: for the rows to fit, and for rows to predict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.kinds import Labels, positions
from pymc_cs.tables.reading.response import NumberColumn
from pymc_cs.tables.warn import warn


@dataclass(frozen=True)
class FittedRows:
    """The rows that ``complete`` marks, with their labels in each of the formula's groupings.

    ``response`` has had the ``offset`` taken off, and is None if the formula has none.
    """

    design: Design
    covariates: list[np.ndarray]
    response: np.ndarray | None
    offset: np.ndarray | float
    groups: tuple[Labels, ...]
    complete: np.ndarray


def rows_to_fit(formula: ModelFormula, columns: Columns) -> FittedRows:
    complete = columns.complete()
    used = columns.take(complete)
    require_rows(len(used.index), list(columns.gaps))
    response = NumberColumn.learn(formula.response, used)[1] if formula.response else None
    design, covariates, offset = Design.learn(formula, used)
    if response is not None and design.offsets:
        response = response - offset
    groups = tuple(used.groups(grouping) for grouping in formula.groupings)
    return FittedRows(design, covariates, response, offset, groups, complete)


def require_rows(count: int, columns_with_gaps: list[str]) -> None:
    if count == 0:
        names = ", ".join(map(repr, columns_with_gaps))
        detail = f" once those with a missing {names} are dropped" if names else ""
        raise ValueError(f"The data have no rows{detail}, so nothing can be learned.")


@dataclass(frozen=True)
class OtherRows:
    """X and the offset of the rows that are ``usable``.

    ``codes`` has their fitted groups in each grouping, or −1 for a label that is new or missing.
    """

    matrix: np.ndarray
    offset: np.ndarray
    codes: tuple[np.ndarray, ...]
    usable: np.ndarray
    index: pd.Index


def rows_to_predict(
    formula: ModelFormula, design: Design, fitted_labels: Sequence[pd.Index], columns: Columns
) -> OtherRows:
    """``fitted_labels`` has the groups of each grouping. No response is read."""
    covariates = columns.only(design.fitted)
    usable = covariates.complete()
    n_rows = int(usable.sum())
    built, offset = design.apply(covariates.take(usable)) if n_rows else ([], 0.0)
    matrix = np.array(built).reshape(len(design.all_names), n_rows).T
    offsets = np.broadcast_to(offset, n_rows)
    if design.empty_cells is not None:
        estimable = design.empty_cells.is_estimable(matrix)
        if not estimable.all():
            warn(
                f"{np.sum(~estimable)} row(s) are in a cell that had no data, and are NaN: "
                f"{design.empty_cells.reason}."
            )
        matrix = np.delete(matrix[estimable], design.empty_cells.dropped, axis=1)
        offsets, usable[usable.copy()] = offsets[estimable], estimable
    codes = []
    for grouping, fitted in zip(formula.groupings, fitted_labels, strict=True):
        groups = columns.groups(grouping).take(usable)
        known = positions(groups.levels, fitted)
        advice.about_new_groups(groups.levels[known < 0], fitted)
        codes.append(np.append(known, -1)[groups.codes])
    return OtherRows(matrix, offsets, tuple(codes), usable, columns.index)
