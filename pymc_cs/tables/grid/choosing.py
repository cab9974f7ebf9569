"""The grid with the values that a user's ``at`` chooses."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.tables.grid.averaging import Axis, Grid
from pymc_cs.tables.reading.kinds import positions


def chosen_values(at: Any) -> dict[Any, list]:
    """A list of plain Python values for each name in ``at``."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise ValueError(
            f"`at` must be a dict of columns and values, such as {{'age': [8, 14]}}; got {at!r}."
        )
    chosen = {}
    for name, given in at.items():
        is_several = pd.api.types.is_list_like(given) and not isinstance(given, Mapping)
        values = list(given) if is_several else [given]
        if not values or not all(pd.api.types.is_scalar(value) for value in values):
            raise ValueError(f"`at` must give {name!r} a value, or a list of them; got {given!r}.")
        if len(set(values)) < len(values):
            raise ValueError(f"`at` gives {name!r} the same value twice: {given!r}.")
        chosen[name] = [x.item() if isinstance(x, np.number | np.bool_) else x for x in values]
    return chosen


def grid_at(grid: Grid, chosen: dict[str, list], numeric: Collection[str]) -> Grid:
    """The grid with only these values. The ``numeric`` columns may take any, in any order."""
    axes = dict(grid.axes)
    for name, values in chosen.items():
        if name in grid.nests:
            raise ValueError(
                f"`at` cannot choose among the levels of {name!r}, which is nested. Put it in "
                "`by`, and select the result's rows."
            )
        axes[name] = (
            _numbers(name, values) if name in numeric else _levels(name, values, axes[name])
        )
    held = {name: value for name, value in grid.held.items() if name not in chosen}
    return replace(grid, axes=axes, held=held)


def _numbers(name: str, values: list) -> Axis:
    for value in values:
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"`at` must give {name!r} finite numbers; got {value!r}.")
    return Axis.of(np.array(values, dtype=float))


def _levels(name: str, values: list, axis: Axis) -> Axis:
    codes = positions(pd.Index(values), axis.levels)
    if (codes < 0).any():
        raise ValueError(
            f"`at` gives the factor {name!r} the value {values[codes.argmin()]!r}, which is not a "
            f"level. Its levels include {axis.levels[:10].tolist()}."
        )
    return axis._replace(codes=np.unique(codes))
