"""Groups' means along one covariate, with the other columns averaged over each group's rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import equal_tails
from pymc_cs.engine.solver.choosing import Targets
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.kinds import kind_of, numbers_of, take
from pymc_cs.tables.table import Table

_STEPS = 20
# A larger group's other covariates are averaged over this many rows, evenly spaced.
_MOST_ROWS = 500


class GroupLine(NamedTuple):
    """A group's rows; and on a grid, its shrunken mean with an interval, and the population's."""

    x: np.ndarray
    y: np.ndarray
    grid: np.ndarray
    shrunken: np.ndarray
    low: np.ndarray
    high: np.ndarray
    population: np.ndarray


def group_lines(
    fitted: Fitted, table: Table, name: str, grouping: int, chosen: np.ndarray, prob: float
) -> list[GroupLine]:
    table.require_effects(grouping)
    used, levels = table.columns.take(table.columns.complete()), equal_tails(prob)
    if kind_of(used.variables[name]) is not None:
        raise ValueError(f"`x` must be a column of numbers, and {name!r} is not.")
    x, y = numbers_of(used.variables[name]), table.rows.response + table.offset
    grid = np.linspace(np.nanmin(x), np.nanmax(x), _STEPS)
    grid = np.unique(x) if name in table.grid_settings().factors() else grid
    members = [np.flatnonzero(table.rows.codes[grouping] == group) for group in chosen]
    parts = zip(*(_averaged(table, used, name, grid, rows) for rows in members), strict=True)
    design, slopes, offset = map(np.concatenate, parts)
    codes = np.repeat(table.holding_groups(grouping)[chosen], len(grid), axis=0)
    targets = Targets.of(design, codes, slopes)
    of_group, of_all = (
        (fitted.predictions.summarise(rows, at) + offset).reshape(len(chosen), len(grid), -1)
        for rows, at in ((targets, levels), (targets._replace(codes=0 * codes - 1), levels[1:2]))
    )
    return [
        GroupLine(
            x[rows], y[rows], grid, values[:, 2], values[:, 1], values[:, 3], population[:, 1]
        )
        for rows, values, population in zip(members, of_group, of_all, strict=True)
    ]


def _averaged(
    table: Table, used: Columns, name: str, grid: np.ndarray, rows: np.ndarray
) -> list[np.ndarray]:
    """X, the random terms' columns and the offset at each value, as means over these rows."""
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    repeated = np.tile(rows, len(grid))
    variables = {key: take(used.variables[key], repeated) for key in table.design.fitted}
    variables[name] = np.repeat(grid, len(rows))
    new = table.rows_to_predict(Columns(variables, {}, pd.RangeIndex(len(repeated))))
    if not new.usable.all():
        raise ValueError(f"The formula has no value for some rows, at other values of {name!r}.")
    slopes = new.design[:, :0] if new.slopes is None else new.slopes
    parts = new.design, slopes, np.broadcast_to(new.offset, len(repeated))[:, None]
    return [part.reshape(len(grid), len(rows), part.shape[1]).mean(axis=1) for part in parts]
