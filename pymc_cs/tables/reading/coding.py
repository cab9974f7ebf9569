"""A variable as columns of numbers, with what the fitted rows taught about it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from pymc_cs.tables.reading.columns import Columns, fitted_codes
from pymc_cs.tables.reading.evaluation import State
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.functions import AsFactor
from pymc_cs.tables.reading.kinds import Kind, Labels, as_labels, numbers_of, positions
from pymc_cs.tables.reading.values import Values, values_of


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
        return self.of(values_of(self.variable, columns, self.state))

    def of(self, values: Values) -> list[np.ndarray]:
        return [numbers_of(column) for column in values.columns]

    def columns(self, values: list[np.ndarray], reduced: bool) -> list[np.ndarray]:
        return values[reduced:]


@dataclass(frozen=True)
class Factor:
    """Levels, and how they are ``shown``. It is ``reduced`` to contrasts beside an intercept."""

    variable: Variable
    state: State
    levels: pd.Index
    shown: list[str]
    contrasts: Contrasts = field(default_factory=TreatmentContrasts)
    spans_intercept: bool = True
    #: A boolean that is not in ``C()``. Its one contrast has the variable's own name.
    is_flag: bool = False

    @property
    def size(self) -> int:
        return len(self.levels)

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
        return self.of(values_of(self.variable, columns, self.state))

    def of(self, values: Values) -> np.ndarray:
        name = self.variable.marked_column or self.variable.name
        return fitted_codes(name, as_labels(values.columns[0]), self.levels)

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
    state: State = {}
    values = values_of(variable, columns, state)
    first = values.columns[0]
    coding: Coding
    if values.wishes is not None:
        coding = _as_wished(variable, state, as_labels(first), values.wishes)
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
    return coding, coding.of(values)


def _shown(levels: list) -> list[str]:
    shown = [str(level) for level in levels]
    return shown if len(set(shown)) == len(shown) else [repr(level) for level in levels]


def _as_wished(variable: Variable, state: State, labels: Labels, wishes: AsFactor) -> Factor:
    levels = labels.levels
    if labels.kind is Kind.BOOLEAN and variable.function == "C" and variable.marked_column:
        levels = levels.astype("int64")
    if wishes.levels is not None:
        order = [*dict.fromkeys(_position(level, levels) for level in wishes.levels)]
        if left_out := sorted(set(range(len(levels))) - set(order)):
            raise ValueError(
                f"The term {variable.name!r} leaves out the level "
                f"{levels.tolist()[left_out[0]]!r}. List it, or drop its rows."
            )
        levels = levels[[position for position in order if position >= 0]]
    if wishes.reference is not None:
        first = _reference(variable, wishes.reference, levels)
        levels = levels[[first, *np.delete(np.arange(len(levels)), first)]]
    factor = Factor(variable, state, levels, _shown(levels.tolist()))
    try:
        contrasts = _contrasts(wishes.contrasts)
        factor = replace(factor, contrasts=contrasts, spans_intercept=wishes.spans_intercept)
        factor.suffixes(reduced=True)
        if isinstance(contrasts, CustomContrasts):
            factor.columns(np.zeros(0, dtype=np.intp), reduced=True)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"The contrasts of {variable.name!r} cannot be used: {error}") from None
    return factor


def _reference(variable: Variable, reference: Any, levels: pd.Index) -> int:
    """To R, a whole number is a level's place, counted from 1."""
    found = {_position(reference, levels)} - {-1}
    if type(reference) is int and 1 <= reference <= len(levels):
        found.add(reference - 1)
    if len(found) > 1:
        raise ValueError(
            f"In {variable.name!r}, {reference} could be a level or, as in R, a level's place. "
            f"Name the level in quotes, as in ref='{reference}'."
        )
    if not found:
        raise ValueError(
            f"In {variable.name!r}, {reference!r} is not a level. The levels include "
            f"{levels[:10].tolist()}."
        )
    return found.pop()


def _position(level: Any, levels: pd.Index) -> int:
    """R's levels are text, so that ``"2"`` names the number 2."""
    (position,) = positions(pd.Index([level], tupleize_cols=False), levels)
    shown = [str(item) for item in levels.tolist()] if position < 0 else []
    return shown.index(str(level)) if str(level) in shown else int(position)


def _contrasts(given: Any) -> Contrasts:
    if given is None:
        return TreatmentContrasts()
    if isinstance(given, type) and issubclass(given, Contrasts):
        return given()
    return given if isinstance(given, Contrasts) else CustomContrasts(given)
