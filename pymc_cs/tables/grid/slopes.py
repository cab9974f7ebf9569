"""The derivatives of a design's columns in one of the table's, by finite differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.kinds import numbers_of
from pymc_cs.tables.reading.nesting import Cells

#: Makes columns of numbers from some rows of the grid, given as a table and as their axes' codes.
Build = Callable[[Columns, Cells], Any]

#: As shares of the covariate's range. Powers of two, so that adding them seldom rounds.
_STEPS = 2.0 ** -np.arange(10, 32, 3)
# Of the slopes from the left and from the right. The central one is far closer than either.
_AGREEMENT = 1e-6


def slopes_of(build: Build, name: str, spread: float) -> Build:
    """What builds the slopes of those columns in ``name``, whose values span ``spread``."""

    def slopes(columns: Columns, rows: Cells) -> np.ndarray:
        def shifted(shift: float) -> np.ndarray:
            moved = {name: numbers_of(columns.variables[name]) + shift}
            built = build(replace(columns, variables=columns.variables | moved), rows)
            return np.reshape(built, (-1, len(columns.index)))

        middle = shifted(0.0)
        found, steepest = np.full(middle.shape, np.nan), np.zeros(middle.shape)
        for step in _STEPS * 2.0 ** np.round(np.log2(spread or 1.0)):
            try:
                changes: Any = [(shifted(k * step) - middle) / step for k in (-2, -1, 1, 2)]
            except ValueError:  # the step has left a function's domain
                continue
            far_left, left, right, far_right = changes
            steepest = np.maximum(steepest, np.abs(changes).max(axis=0))
            from_left, from_right = far_left / 2 - 2 * left, 2 * right - far_right / 2
            rounding = 64 * np.finfo(float).eps * np.abs(middle) / step
            is_smooth = np.abs(from_right - from_left) <= _AGREEMENT * steepest + rounding
            central = (8 * (right - left) - (far_right - far_left)) / 12
            found = np.where(np.isnan(found) & is_smooth, central, found)
            if not np.isnan(found).any():
                return found
        value = numbers_of(columns.variables[name])[np.isnan(found).any(axis=0).argmax()]
        raise ValueError(
            f"it has no slope at {name} = {value:g}, where a term jumps, has a corner or ends. "
            "Choose a value to one side with `at`."
        )

    return slopes
