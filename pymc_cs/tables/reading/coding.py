"""How a variable becomes columns of X: its levels, contrasts and state from the fitted rows."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from pymc_cs.tables.reading.columns import Columns, State, Values, fitted_codes
from pymc_cs.tables.reading.evaluation import run
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.functions import AsFactor, RContrasts
from pymc_cs.tables.reading.kinds import (
    Kind,
    Labels,
    as_labels,
    as_series,
    is_missing,
    is_whole,
    labels_of,
    numbers_of,
    positions,
)
from pymc_cs.tables.reading.values import undefined_error, values_of


@dataclass(frozen=True)
class Numbers:
    """One column of numbers or, as from ``poly(x, 2)``, several ``fields``.

    If they add up to a constant, the first is left out where they are ``reduced``.
    """

    variable: Variable
    state: State
    fields: tuple = ()
    spans_intercept: bool = False

    @property
    def size(self) -> int:
        return len(self.fields) or 1

    def suffixes(self, reduced: bool) -> list[str]:
        return [f"[{name}]" for name in self.fields[reduced:]] if self.fields else [""]

    def read(self, columns: Columns) -> list[np.ndarray]:
        return self.of(values_of(self.variable, columns, self.state), columns.index)

    def of(self, values: Values, index: pd.Index) -> list[np.ndarray]:
        return [numbers_of(column) for column in values.columns]

    def columns(self, values: list[np.ndarray], reduced: bool) -> list[np.ndarray]:
        return values[reduced:]


@dataclass(frozen=True)
class Factor:
    """A factor's levels, their names (``shown``) and the contrasts that it is ``reduced`` to."""

    variable: Variable
    state: State
    levels: pd.Index
    shown: list[str]
    contrasts: Contrasts = field(default_factory=TreatmentContrasts)
    spans_intercept: bool = True
    #: A boolean that is not in ``C()``. Its one contrast has the variable's own name.
    is_flag: bool = False
    #: Whether ``C()`` or one of its relatives made it a factor.
    is_marked: bool = False

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def column(self) -> str | None:
        """The table's column, if the factor's levels are its values."""
        variable = self.variable
        return variable.columns[0] if variable.tree is None else variable.marked_column

    def suffixes(self, reduced: bool) -> list[str]:
        if reduced and (self.size == 1 or self.is_flag):
            return [""] * (self.size - 1)
        levels = self.levels.tolist()
        shown = dict(zip(levels, self.shown, strict=True))
        pattern = self.contrasts.get_factor_format(levels, reduced_rank=reduced)
        names = self.contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        are_levels = not isinstance(self.contrasts, CustomContrasts)
        return [
            pattern.format(name="", field=shown.get(name, name) if are_levels else name)
            for name in names
        ]

    def read(self, columns: Columns) -> np.ndarray:
        return self.of(values_of(self.variable, columns, self.state), columns.index)

    def of(self, values: Values, index: pd.Index) -> np.ndarray:
        name = self.variable.marked_column or self.variable.name
        codes = fitted_codes(name, as_labels(values.columns[0]), self.levels)
        if (codes < 0).any():
            raise undefined_error(self.variable.name, np.nan, index[codes.argmin()])
        return codes

    def columns(self, codes: np.ndarray, reduced: bool) -> list[np.ndarray]:
        if reduced and self.size == 1:
            return []
        if type(self.contrasts) is not TreatmentContrasts:
            matrix = self.contrasts.get_coding_matrix(self.levels.tolist(), reduced_rank=reduced)
            return list(matrix.to_numpy(float).T.take(codes, axis=1))
        dummies = np.zeros((self.size, len(codes)))
        dummies[codes, np.arange(len(codes))] = 1.0
        return [row for level, row in enumerate(dummies) if not reduced or level != self.baseline]

    @cached_property
    def baseline(self) -> int:
        """The level that treatment contrasts compare with; otherwise the first."""
        if not isinstance(self.contrasts, TreatmentContrasts):
            return 0
        levels = self.levels.tolist()
        kept = set(self.contrasts.get_coding_column_names(levels, reduced_rank=True))
        return next(position for position, level in enumerate(levels) if level not in kept)


Coding = Numbers | Factor


def learn(variable: Variable, columns: Columns) -> tuple[Coding, Any]:
    """How to code a variable, and what its ``read`` gives for these rows."""
    values = values_of(variable, columns, {})
    first, state = values.columns[0], values.state
    coding: Coding
    if values.as_factor is not None:
        is_float = not isinstance(first, Labels) and not _gives_integers(variable, columns)
        labels = labels_of(first, variable.name) if is_float else as_labels(first)
        _require_distinct(variable, labels.levels)
        coding = _with_coding(variable, state, labels, values.as_factor)
    elif values.fields or not isinstance(first, Labels) or first.kind is Kind.LONG:
        coding = Numbers(variable, state, values.fields, values.spans_intercept)
    elif first.kind is Kind.TIME:
        raise ValueError(
            f"Column {variable.name!r} has values such as {first.levels[0]}. Convert them to "
            f"numbers, or write C({variable.name}) to treat them as a factor."
        )
    else:
        shown = _shown(first.levels.tolist())
        coding = Factor(variable, state, first.levels, shown, is_flag=first.kind is Kind.BOOLEAN)
    return coding, coding.of(values, columns.index)


def _gives_integers(variable: Variable, columns: Columns) -> bool:
    """Whether the code, which is run on floats, would give integers if it were run on integers."""
    if variable.marked_column is not None:
        return True
    inputs = [columns.variables[name] for name in variable.columns]
    present = ~np.any([is_missing(column) for column in inputs], axis=0)
    series = [as_series(column)[present].reset_index(drop=True) for column in inputs]
    series = [x.astype("int64") if x.dtype.kind == "f" and is_whole(x) else x for x in series]
    with suppress(ValueError):
        return np.asarray(run(variable, series, {}).values).dtype.kind != "f"
    return False


def _require_distinct(variable: Variable, levels: pd.Index) -> None:
    """Refuse levels that agree in 15 digits, which R would merge."""
    by_text: dict[str, float] = {}
    for level in levels.tolist() if levels.dtype.kind == "f" else ():
        twin = by_text.setdefault(f"{level:.15g}", level)
        if twin != level and (twin % 1 or level % 1):
            raise ValueError(
                f"The levels {twin} and {level} of {variable.name!r} differ only by rounding. "
                "Round the numbers first."
            )


def _shown(levels: list) -> list[str]:
    shown = [str(level) for level in levels]
    return shown if len(set(shown)) == len(shown) else [repr(level) for level in levels]


def _with_coding(variable: Variable, state: State, labels: Labels, request: AsFactor) -> Factor:
    """The factor with the order of levels and the contrasts that the formula asks for."""
    levels = labels.levels
    if labels.kind is Kind.BOOLEAN and variable.function == "C" and variable.marked_column:
        levels = levels.astype("int64")
    if request.levels is not None:
        order = [*dict.fromkeys(_position(level, levels) for level in request.levels)]
        if left_out := sorted(set(range(len(levels))) - set(order)):
            raise ValueError(
                f"The term {variable.name!r} leaves out the level "
                f"{levels.tolist()[left_out[0]]!r}. List it, or drop its rows."
            )
        levels = levels[[position for position in order if position >= 0]]
    if request.reference is not None:
        first = _reference(variable, request.reference, levels)
        levels = levels[[first, *np.delete(np.arange(len(levels)), first)]]
    factor = Factor(variable, state, levels, _shown(levels.tolist()), is_marked=True)
    try:
        contrasts = _contrasts(request.contrasts, levels)
        factor = replace(factor, contrasts=contrasts, spans_intercept=request.spans_intercept)
        factor.suffixes(reduced=True)
        if isinstance(contrasts, CustomContrasts):
            factor.columns(np.zeros(0, dtype=np.intp), reduced=True)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"The contrasts of {variable.name!r} cannot be used: {error}") from None
    return factor


def _reference(variable: Variable, reference: Any, levels: pd.Index) -> int:
    """The reference level's position. To R, a whole number is a level's place, counted from 1."""
    candidates = {_position(reference, levels)} - {-1}
    if type(reference) is int and 1 <= reference <= len(levels):
        candidates.add(reference - 1)
    if len(candidates) > 1:
        raise ValueError(
            f"In {variable.name!r}, {reference} could be a level or, as in R, a level's place. "
            f"Name the level in quotes, as in ref='{reference}'."
        )
    if not candidates:
        raise ValueError(
            f"In {variable.name!r}, {reference!r} is not a level. The levels include "
            f"{levels[:10].tolist()}."
        )
    return candidates.pop()


def _position(level: Any, levels: pd.Index) -> int:
    """A level's position, or −1. R's levels are text, so that ``"2"`` names the number 2."""
    (position,) = positions(pd.Index([level], tupleize_cols=False), levels)
    shown = [str(item) for item in levels.tolist()] if position < 0 else []
    return shown.index(str(level)) if str(level) in shown else int(position)


def _contrasts(given: Any, levels: pd.Index) -> Contrasts:
    if isinstance(given, RContrasts):
        return given.for_levels(levels.tolist())
    if given is None:
        return TreatmentContrasts()
    if isinstance(given, type) and issubclass(given, Contrasts):
        return given()
    return given if isinstance(given, Contrasts) else CustomContrasts(given)
