"""Repeated measures, wide or long, read into one subjects × conditions array."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers, require_same_order
from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.data.whitening import ROUNDING
from pymc_cs.engine.evidence.structures import CrossProducts
from pymc_cs.tables.reading import advice, limits
from pymc_cs.tables.reading.arrays import as_wide
from pymc_cs.tables.reading.forms import frame_reader, require_in_memory
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.frames import Frame, has_columns
from pymc_cs.tables.reading.kinds import Kind, as_labels, labels_of
from pymc_cs.tables.reading.reader import require_one_grouping
from pymc_cs.tables.reading.response import NumberColumn
from pymc_cs.tables.reading.rows import require_rows


@dataclass(frozen=True)
class Measures:
    """Subjects × conditions, with NaN for a gap. No row or column is all gaps.

    Attributes
    ----------
    columns
        For wide data, the label of every column that was given, empty ones too.
    names
        Of the response, the conditions and the subjects, as a formula would have them.
    """

    values: np.ndarray
    subjects: pd.Index
    conditions: pd.Index
    columns: pd.Index | None = None
    names: tuple[str, str, str] = ("y", "condition", "subject")

    def require_complete(self) -> None:
        gaps = np.isnan(self.values)
        if gaps.any():
            raise ValueError(
                f"Comparing structures needs complete data, but {self.first_of(gaps)} has no "
                f"value. Drop the {gaps.any(axis=1).sum()} subject(s) with gaps. `compare_means` "
                "without `structures`, and `compare_correlation`, can use them."
            )

    def require_two_subjects(self) -> None:
        if len(self.values) < 2:
            raise ValueError(
                f"There is only one subject, '{self.subjects[0]}', so the means and the covariance "
                "cannot both be learned."
            )

    def first_of(self, cells: np.ndarray) -> str:
        """The first cell of a mask, in words."""
        subject, condition = np.argwhere(cells)[0]
        return f"subject '{self.subjects[subject]}' in condition '{self.conditions[condition]}'"

    def about_means(self) -> tuple[CrossProducts, np.ndarray]:
        """The cross products about the conditions' means, and those means less a constant."""
        self.require_two_subjects()
        shifted = self.values - self.values[0, 0]
        average = shifted.mean(axis=0)
        return self.cross_products(shifted - average, len(shifted) - 1), average

    def cross_products(self, residuals: np.ndarray, count: int) -> CrossProducts:
        """The residuals' cross products; an error if a stratum holds nothing but rounding."""
        cross_products = CrossProducts.of(residuals, count)
        noise = ROUNDING * np.linalg.norm(self.values)
        if np.sqrt(cross_products.within) <= noise:
            raise no_variation_error()
        if np.sqrt(cross_products.between) <= noise:
            raise ValueError(
                "Every subject has the same total, as with ranks or shares, so the covariance is "
                "singular and has none of the structures."
            )
        return cross_products


def no_variation_error() -> ValueError:
    return ValueError(
        "There is no variation inside any subject beyond what the conditions explain, so the "
        "within-subject variance cannot be learned."
    )


def read_measures(formula: Any, data: Any, groups: Any) -> Measures:
    """Wide data alone, a formula with a long frame, or a response with its two sets of labels."""
    require_in_memory(formula, data)
    if isinstance(formula, str):
        measures = _read_long(formula, Frame(data), groups)
    elif data is None and groups is None:
        measures = _read_wide(formula)
    else:
        measures = _read_long("y ~ C(condition)", _as_frame(formula, data, groups), groups)
    if len(measures.conditions) < 2:
        raise ValueError(
            f"There is only one condition, '{measures.conditions[0]}', so nothing is repeated."
        )
    return measures


def _require_room(shape: tuple[int, ...], likely_mistake: str) -> None:
    limits.require_few_conditions(shape, likely_mistake)
    n, d = shape
    require_memory(6 * n * d + 40 * d**2, f"{n:,} subjects × {d:,} conditions", likely_mistake)


def _read_wide(wide: Any) -> Measures:
    values = as_wide(wide, "the data")
    _require_room(values.shape, "Are they transposed? Each row is a subject.")
    if not has_columns(wide) and (not hasattr(wide, "shape") or len(wide.shape) == 1):
        lengths = sorted({len(row) for row in wide})
        if len(lengths) > 1:
            raise ValueError(
                f"The rows of the data have from {lengths[0]} to {lengths[-1]} values, so their "
                "conditions are not known. Put NaN in each gap."
            )
    subjects = wide.index if isinstance(wide, pd.DataFrame) else pd.RangeIndex(len(values))
    if isinstance(wide, pd.DataFrame):
        columns = wide.columns
    else:
        columns = pd.Index(Frame(wide).names if has_columns(wide) else range(values.shape[1]))
    present = ~np.isnan(values)
    require_rows(int(present.sum()), [])
    rows, kept = present.any(axis=1), present.any(axis=0)
    measures = Measures(values[rows][:, kept], subjects[rows], columns[kept], columns)
    if (infinite := np.isinf(measures.values)).any():
        raise ValueError(
            f"The data have an infinite value for {measures.first_of(infinite)}, and nothing can "
            "be learned from that. Correct it, or make it NaN."
        )
    return measures


def _as_frame(response: Any, conditions: Any, groups: Any) -> Frame:
    values = as_numbers(response, "the response")
    if conditions is None or groups is None or values.ndim != 1:
        raise ValueError(
            "Pass subjects × conditions alone, or a vector with each value's condition as `data` "
            "and its subject as `groups`."
        )
    labels = labels_of(conditions, "data")
    if len(labels.codes) != len(values):
        raise ValueError(f"`data` has {len(labels.codes)} conditions for {len(values)} values.")
    series = [item for item in (response, conditions, groups) if isinstance(item, pd.Series)]
    indexes = [item.index for item in series if len(item) == len(values)]
    if isinstance(conditions, pd.Series):
        require_same_order(conditions.index, indexes[0], "data")
    columns = {"y": values, "condition": pd.Categorical.from_codes(labels.codes, labels.levels)}
    return Frame(pd.DataFrame(columns, indexes[0] if indexes else None))


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _read_long(text: str, frame: Frame, groups: Any) -> Measures:
    reader = frame_reader(text, frame, groups)
    formula = reader.formula
    require_one_grouping(formula)
    name = _condition_column(formula)
    columns = reader.read(frame, groups)
    used = columns.take(columns.complete())
    require_rows(len(used.index), list(columns.gaps))
    assert formula.response is not None
    response = NumberColumn.learn(formula.response, used)[1]
    subjects, conditions = used.groups(formula.groupings[0]), as_labels(used.variables[name])
    if conditions.kind is Kind.BOOLEAN:
        conditions = replace(conditions, levels=conditions.levels.astype("int64"))
    advice.about_labels(name, conditions.levels, "condition")
    advice.about_groups(used)
    shape = len(subjects.levels), len(conditions.levels)
    _require_room(shape, f"Is {name!r} an ID, or a measurement?")

    values = np.full(shape, np.nan)
    values[subjects.codes, conditions.codes] = response
    left = text.partition("~")[0].strip()
    names = left, _quoted(name), ":".join(map(_quoted, formula.groupings[0]))
    measures = Measures(values, subjects.levels, conditions.levels, names=names)
    cells = np.ravel_multi_index((subjects.codes, conditions.codes), values.shape)
    if (repeats := np.bincount(cells, minlength=values.size).reshape(values.shape) > 1).any():
        if np.all(np.sum(~np.isnan(values), axis=1) == 1):
            raise ValueError(
                f"{name!r} does not vary within any subject, so it is not a repeated condition. "
                "For an effect between subjects, use `fit`."
            )
        raise ValueError(
            f"There is more than one row for {measures.first_of(repeats)} of {name!r}. Average "
            "them first or, if IDs restart, name more columns in `groups`."
        )
    advice.about_dropped_rows(columns)
    return measures


def _condition_column(formula: ModelFormula) -> str:
    names, variables = formula.covariate_columns, formula.variables
    is_a_column = len(variables) == 1 and (variables[0].tree is None or variables[0].marked_column)
    if len(names) != 1 or not is_a_column or formula.offsets:
        raise ValueError(
            f"The formula {formula.text!r} must have one term, the column of conditions, as in "
            "'y ~ condition + (1|subject)'."
        )
    return names[0]
