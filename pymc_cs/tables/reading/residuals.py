"""The rows' weights, and the arms that each have a residual variance."""

import numpy as np
import pandas as pd

from pymc_cs.tables.reading.columns import Columns, fitted_codes
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.formula import WEIGHTS, ModelFormula
from pymc_cs.tables.reading.frames import Frame
from pymc_cs.tables.reading.kinds import Column, Labels, as_labels, column_of, is_missing, take
from pymc_cs.tables.reading.response import NumberColumn
from pymc_cs.tables.warn import warn


def weights_of(formula: ModelFormula, columns: Columns) -> np.ndarray:
    """Of complete rows; ones if the model has none."""
    if formula.weights is None:
        return np.ones(len(columns.index))
    weights = NumberColumn.learn(Variable.of_column(formula.weights), columns)[1]
    if np.any(weights <= 0):
        row = int(np.argmax(weights <= 0))
        raise ValueError(
            f"`weights` must be positive, since a row's variance is divided by its weight, but row "
            f"{columns.index[row]} has {weights[row]:g}. To leave a row out, drop it from the data."
        )
    return weights


def arms_of(formula: ModelFormula, columns: Columns) -> Labels:
    """Of complete rows; one arm if the model has no ``residual_by``."""
    if formula.residual_by is None:
        return Labels(np.zeros(len(columns.index), dtype=np.intp), pd.Index([0]))
    return as_labels(columns.variables[formula.residual_by])


def noise_shares(
    formula: ModelFormula, source: Frame | Columns, usable: np.ndarray, arms: pd.Index
) -> np.ndarray:
    """The usable rows × the fitted ``arms``, with 1/weight in each row's arm."""
    index, variables = source.index[usable], {}
    for name in filter(None, (formula.weights, formula.residual_by)):
        if (column := _column(source, name)) is not None:
            variables[name] = take(column, usable)
        if column is None and name != formula.residual_by:
            where = "`weights` as a column" if name == WEIGHTS else f"the column {name!r}"
            warn(f"Without {where}, each new observation is predicted for a weight of 1.")
            variables[name] = np.ones(len(index))
        elif column is None or is_missing(variables[name]).any():
            raise ValueError(
                f"The noise of an observation depends on {name!r}, so each row needs a value."
            )
    columns, shares = Columns(variables, {}, index), np.zeros((len(index), len(arms)))
    codes = fitted_codes(str(formula.residual_by), arms_of(formula, columns), arms)
    shares[np.arange(len(index)), codes] = 1 / weights_of(formula, columns)
    return shares


def visit_codes(
    name: str, source: Frame | Columns, usable: np.ndarray, fitted: pd.Index
) -> np.ndarray:
    """The usable rows' places among the ``fitted`` visits."""
    if (column := _column(source, name)) is None or is_missing(take(column, usable)).any():
        raise ValueError(f"A prediction depends on the visit, so each row needs its {name!r}.")
    return fitted_codes(name, as_labels(take(column, usable)), fitted)


def _column(source: Frame | Columns, name: str) -> Column | None:
    if isinstance(source, Columns):
        return source.variables[name]
    return column_of(source[name], name) if name in source.names else None
