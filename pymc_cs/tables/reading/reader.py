"""A formula's columns and groups, read from the first table and from later ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_pandas, require_same_order
from pymc_cs._arguments.memory import require_memory
from pymc_cs.tables.reading import advice, limits
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.formula import WEIGHTS, ModelFormula, require_columns
from pymc_cs.tables.reading.frames import Frame, as_frame
from pymc_cs.tables.reading.kinds import Column, Labels, column_of, labels_of
from pymc_cs.tables.reading.parsing import parse
from pymc_cs.tables.reading.values import model_frame
from pymc_cs.tables.warn import warn

#: The name under which groups that were given as an array are kept.
GROUP = "group"
#: The arguments ``weights`` and ``residual_by``.
Residuals = tuple[Any, Any]
NO_RESIDUALS = (None, None)


@dataclass(frozen=True)
class FrameReader:
    """Reads a formula's columns from frames. ``formula`` has the groupings, however given."""

    formula: ModelFormula
    #: Whether later tables' columns may label the groups: not a covariate that is named "group".
    finds_groups: bool = True

    @classmethod
    def of(
        cls,
        text: str,
        frame: Frame,
        groups: Any,
        not_in_dot: tuple[str, ...] = (),
        residuals: Residuals = NO_RESIDUALS,
    ) -> "FrameReader":
        """The reader for a formula and its groups. ``.`` leaves out the columns ``not_in_dot``."""
        names = group_names(groups, frame)
        require_columns(names, frame.names, "`groups`")
        weights, residual_by = _residual_columns(residuals, frame)
        not_in_dot += (weights,) if weights else ()
        formula = parse(text, frame.names, (*names, *frame.index_names, *not_in_dot))
        if groups is None:
            if not formula.groupings:
                raise ValueError(
                    "Name the groups: pass `groups='column'`, or add `(1|column)` to the formula. "
                    "A structure over visits names them after a bar, as in `ar1(visit|column)`."
                )
        elif formula.groupings and set(names) not in map(set, formula.groupings):
            raise ValueError(
                "The groups are given twice, in the formula and as `groups`. Give them all in the "
                "formula, or else none."
            )
        elif len(formula.groupings) < 2:
            formula = replace(formula, groupings=(names or (GROUP,),))
        formula = formula.with_residuals(weights, residual_by)
        frame.want(formula.residual_columns)
        is_array = groups is not None and not names
        frame.want((*formula.response_columns, *formula.covariate_columns))
        frame.want(() if is_array else formula.group_columns)
        return cls(formula, finds_groups=not (is_array and GROUP in frame.names))

    def read(self, data: Any, groups: Any, *, fitting: bool = True) -> Columns:
        """The model frame to fit or, for prediction, the covariates and any groups."""
        columns = self._columns(data, groups, fitting)
        return self.with_terms(columns) if fitting else columns

    def with_terms(self, columns: Columns) -> Columns:
        """The columns as a model frame."""
        with advice.noting(lambda: advice.stray_text(columns)):
            return model_frame(self.formula, columns)

    def _columns(self, data: Any, groups: Any, fitting: bool) -> Columns:
        frame, formula = as_frame(data, "new_data"), self.formula
        response = formula.response_columns if fitting else ()
        names = list(dict.fromkeys([*response, *formula.covariate_columns]))
        require_columns(names, frame.names, "The formula")
        if fitting and formula.weights == WEIGHTS and not frame.beside:
            raise ValueError(
                "The weights were given as an array, so these rows have none. Fit with `weights` "
                "as the name of a column."
            )
        residual = [name for name in formula.residual_columns if fitting and name != WEIGHTS]
        require_columns(residual, frame.names, "The model of the residuals")
        names += residual
        sources = self._group_sources(frame, groups, fitting)
        frame.want([*names, *(sources or {}).values()])
        n_rows, width = len(frame.index), 2 * len(names) + 5 * len(formula.group_columns)
        require_memory(n_rows * width, f"Reading {n_rows:,} rows", limits.USE_DASK)
        variables = {name: column_of(frame[name], name) for name in names}
        if fitting and formula.weights == WEIGHTS:
            variables[WEIGHTS] = _weight_array(frame.beside[WEIGHTS], frame.index)
        if sources is None:
            grouping = {formula.group_columns[0]: group_array(groups, frame.index)}
        else:
            grouping = {key: _group_labels(frame[name], name) for key, name in sources.items()}
        return Columns(variables, grouping, frame.index)

    def read_more(self, data: Any, groups: Any, so_far: Columns) -> Columns:
        """The rows of an update, whose terms are computed once they have joined the others."""
        return self._columns(data, groups, fitting=True)

    def _group_sources(self, frame: Frame, groups: Any, fitting: bool) -> dict[str, str] | None:
        """This frame's name for each column that labels groups; None if ``groups`` is labels."""
        fitted_names, names = self.formula.group_columns, group_names(groups, frame)
        groupings = self.formula.groupings
        if groups is not None and not names:
            if len(fitted_names) > 1:
                raise ValueError(f"The groups must come from the columns {list(fitted_names)}.")
            return None
        if groups is None and not self.finds_groups:
            if fitting:
                raise ValueError("Pass `groups`: one label for each row.")
            return {}
        if groups is None or (len(groupings) > 1 and set(names) in map(set, groupings)):
            fitted_names = names = fitted_names if fitting else self._groupings_in(frame)
        elif len(names) != len(fitted_names):
            raise ValueError(
                f"`groups` must name {len(fitted_names)} column(s), like {list(fitted_names)}."
            )
        elif set(names) == set(fitted_names):
            names = fitted_names
        require_columns(names, frame.names, "A grouping" if groups is None else "`groups`")
        return dict(zip(fitted_names, names, strict=True))

    def _groupings_in(self, frame: Frame) -> tuple[str, ...]:
        """The columns of the groupings that new rows give, which may be only some of them.

        A column that is of no use without another, as ``id`` in ``arm:id``, calls for that one.
        """
        formula, given = self.formula, set(frame.names)
        spelled = {name.strip().casefold(): name for name in given - {*formula.covariate_columns}}
        for name in sorted(set(formula.group_columns) - given):
            twin = spelled.get(name.strip().casefold())
            if twin is not None and twin not in formula.group_columns:
                warn(f"There is a column {twin!r} but none {name!r}, so those groups count as new.")
        whole = [item for item in formula.groupings if given.issuperset(item)]
        idle = given.difference(formula.covariate_columns, *whole)
        partial = [item for item in formula.groupings if idle.intersection(item)]
        return tuple(dict.fromkeys(name for item in (*whole, *partial) for name in item))


def _residual_columns(residuals: Residuals, frame: Frame) -> tuple[str | None, str | None]:
    weights, residual_by = residuals
    if not isinstance(residual_by, str | None):
        raise ValueError(f"`residual_by` must name a column; got {type(residual_by).__name__}.")
    require_columns([] if residual_by is None else [residual_by], frame.names, "`residual_by`")
    if isinstance(weights, str):
        require_columns([weights], frame.names, "`weights`")
    elif weights is not None:
        frame.beside[WEIGHTS], weights = weights, WEIGHTS
    return weights, residual_by


def _weight_array(weights: Any, index: pd.Index) -> Column:
    if np.shape(weights) != index.shape:
        raise ValueError(
            f"`weights` must name a column, or have one number for each of the {len(index)} rows; "
            f"got the shape {np.shape(weights)}."
        )
    if isinstance(weights, pd.Series):
        require_same_order(weights.index, index, "weights")
    return column_of(as_pandas(weights), "weights")


def require_one_grouping(formula: ModelFormula) -> None:
    if not formula.is_intercepts_only:
        has = f"`{formula.visits.written}`" if formula.visits else "random slopes"
        raise ValueError(
            f"This takes compound symmetry, `(1|group)`, and {formula.text!r} has {has}. "
            "`fit` solves that."
        )
    if len(formula.groupings) > 1:
        written = " + ".join(f"(1|{':'.join(grouping)})" for grouping in formula.groupings)
        raise ValueError(
            f"This takes one grouping, and the formula has several: `{written}`. `fit` solves "
            "nested and crossed groupings."
        )


def group_names(groups: Any, frame: Frame) -> tuple[str, ...]:
    """The columns that ``groups`` names; none if it holds the labels themselves."""
    if isinstance(groups, str):
        if groups not in frame.names and all(part in frame.names for part in groups.split(":")):
            return tuple(groups.split(":"))
        return (groups,)
    if not isinstance(groups, list | tuple) or not all(isinstance(item, str) for item in groups):
        return ()
    if set(groups) <= set(frame.names) and len(set(groups)) == len(groups):
        return tuple(groups)
    # A long list of the wrong length is a faulty list of labels, not a list of unknown columns.
    could_be_labels = len(groups) > len(frame.names) or len(groups) == frame.n_rows
    return () if could_be_labels else tuple(dict.fromkeys(groups))


def _group_labels(values: Any, name: str) -> Labels:
    labels = labels_of(values, name)
    advice.about_rounded_labels(name, labels.levels, getattr(values, "dtype", None))
    return labels


def group_array(groups: Any, index: pd.Index, argument: str = "groups") -> Labels:
    """Groups that were given as one label per row."""
    labels = _group_labels(groups, argument)
    if len(labels.codes) != len(index):
        raise ValueError(f"`{argument}` has {len(labels.codes)} labels for {len(index)} rows.")
    if isinstance(groups, pd.Series):
        require_same_order(groups.index, index, argument)
    return labels
