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
    #: Those rows, as they were read.
    columns: Columns
    #: The columns of the random terms, if the formula has slopes.
    effects: list[np.ndarray]


def rows_to_fit(formula: ModelFormula, columns: Columns) -> FittedRows:
    complete = columns.complete()
    used = columns.take(complete)
    require_rows(len(used.index), list(columns.gaps))
    response = NumberColumn.learn(formula.response, used)[1] if formula.response else None
    design, covariates, offset = Design.learn(formula, used)
    design, effects = design.with_random_terms(formula, used)
    if response is not None and design.offsets:
        response = response - offset
    groups = tuple(used.groups(grouping) for grouping in formula.groupings)
    return FittedRows(design, covariates, response, offset, groups, complete, used, effects)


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
    #: The columns of the random terms, if the formula has slopes.
    effects: np.ndarray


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
    for item in (*design.all_codings, *design.offsets):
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
    used = columns.take(usable)
    matrices, offsets, estimable = zip(
        *(_applied(item, used) for item in (design, *design.random_terms)), strict=True
    )
    kept = np.all(estimable, axis=0)
    if not kept.all():
        lacking = (design, *design.random_terms)[np.all(estimable, axis=1).argmin()].empty_cells
        assert lacking is not None
        warn(
            f"{np.sum(~kept)} row(s) are in a cell that had no data, and are NaN: {lacking.reason}."
        )
        usable[usable.copy()] = kept
    effects = np.hstack(matrices[1:])[kept] if design.random_terms else matrices[0][kept, :0]
    pairs = zip(formula.groupings, fitted_labels, strict=True)
    codes = (columns.groups(names).take(usable).codes_among(fitted) for names, fitted in pairs)
    return OtherRows(
        matrices[0][kept], offsets[0][kept], tuple(codes), usable, columns.index, effects
    )


def _applied(design: Design, columns: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The design's matrix and offset for complete rows, and which of them are in a fitted cell."""
    n_rows = len(columns.index)
    built, offset = design.apply(columns) if n_rows else ([], 0.0)
    matrix = np.array(built).reshape(len(design.all_names), n_rows).T
    estimable = np.ones(n_rows, dtype=bool)
    if (cells := design.empty_cells) is not None:
        estimable = cells.is_estimable(matrix) & design.is_in_its_nests(columns)
        matrix = np.delete(matrix, cells.dropped, axis=1)
    return matrix, np.broadcast_to(offset, n_rows), estimable
