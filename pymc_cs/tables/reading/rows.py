"""A formula's columns as the numbers of a model: for the rows to fit, and for rows to predict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_cs.tables.reading import new_data
from pymc_cs.tables.reading.coding import Factor
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.kinds import Labels, as_labels, numbers_of
from pymc_cs.tables.reading.response import NumberColumn
from pymc_cs.tables.reading.rowwise import require_rowwise
from pymc_cs.tables.reading.values import model_frame, values_of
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
    """New rows, checked against the fitted ones. ``fitted_labels`` has each grouping's groups."""
    require_rowwise(design.states)
    typed = new_data.as_fitted(columns, design.fitted, labels_by_column(formula, fitted_labels))
    covariates = model_frame(formula, replace(typed, grouping={}), design.states)
    usable = covariates.complete()
    design.require_fitted_levels(covariates.take(usable))
    frame = replace(covariates, grouping=columns.grouping)
    return _other_rows(formula, design, fitted_labels, frame, usable)


def fitted_rows_to_predict(
    formula: ModelFormula, design: Design, fitted_labels: Sequence[pd.Index], columns: Columns
) -> OtherRows:
    """The rows of the model frame. A dropped one is usable if the design has columns for it."""
    usable = np.ones(len(columns.index), dtype=bool)
    for item in (*design.codings, *design.offsets):
        for column in values_of(item.variable, columns, item.state).columns:
            if isinstance(item, Factor):
                usable &= as_labels(column).codes_among(item.levels) >= 0
            else:
                usable &= np.isfinite(numbers_of(column))
    return _other_rows(formula, design, fitted_labels, columns, usable)


def labels_by_column(formula: ModelFormula, labels: Sequence[pd.Index]) -> dict[str, pd.Index]:
    """The distinct labels in each column, from the groups of each grouping."""
    return {
        name: groups.unique(position) if len(grouping) > 1 else groups
        for grouping, groups in zip(formula.groupings, labels, strict=True)
        for position, name in enumerate(grouping)
    }


def _other_rows(
    formula: ModelFormula,
    design: Design,
    fitted_labels: Sequence[pd.Index],
    columns: Columns,
    usable: np.ndarray,
) -> OtherRows:
    n_rows = int(usable.sum())
    built, offset = design.apply(columns.take(usable)) if n_rows else ([], 0.0)
    matrix = np.array(built).reshape(len(design.all_names), n_rows).T
    offsets = np.broadcast_to(offset, n_rows)
    if design.empty_cells is not None:
        estimable = design.empty_cells.is_estimable(matrix)
        estimable &= design.is_in_its_nests(columns.take(usable))
        if not estimable.all():
            warn(
                f"{np.sum(~estimable)} row(s) are in a cell that had no data, and are NaN: "
                f"{design.empty_cells.reason}."
            )
        matrix = np.delete(matrix[estimable], design.empty_cells.dropped, axis=1)
        offsets, usable[usable.copy()] = offsets[estimable], estimable
    pairs = zip(formula.groupings, fitted_labels, strict=True)
    codes = (columns.groups(names).take(usable).codes_among(fitted) for names, fitted in pairs)
    return OtherRows(matrix, offsets, tuple(codes), usable, columns.index)
