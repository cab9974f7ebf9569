"""Predictions, and the groups' shrunken means and effects, as labelled tables."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.engine.linalg import distinct_rows
from pymc_cs.engine.solver.choosing import Targets
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.posterior.report import level_names
from pymc_cs.posterior.source import Source

# The most posterior mass that a prediction may set aside without saying so.
_IGNORABLE = 1e-3


def predictions(
    fitted: Fitted, new_data: Any, groups: Any, observation: bool, levels: np.ndarray
) -> pd.DataFrame:
    source, k = fitted.source, len(fitted.source.groupings)
    rows = source.new_rows(new_data, groups)
    of_residuals = source.residual_targets(new_data, rows, observation)
    every = Targets.of(rows.design, rows.codes, rows.slopes, *of_residuals)
    # Many rows share their groups and covariates, and so their prediction.
    firsts, inverse = distinct_rows(np.hstack(every))
    distinct = every.take(firsts)
    codes = distinct.codes
    excluded = np.zeros(len(codes))
    if observation and len(codes):
        excluded = fitted.predictions.prob_no_room(codes)
        if excluded.max() > _IGNORABLE:
            raise _no_room(source, codes[excluded.argmax()], excluded.max())
    values = np.empty((len(codes), 1 + len(levels)))
    for with_room in (True, False):
        if (chosen := (excluded > 0) == with_room).any():
            values[chosen] = fitted.predictions.summarise(
                distinct.take(chosen), levels, observation, with_room
            )

    table = np.full((len(rows.index), values.shape[1]), np.nan)
    table[rows.usable] = values[inverse] + np.reshape(rows.offset, (-1, 1))
    known = np.zeros((len(table), k), dtype=bool)
    known[rows.usable] = rows.codes >= 0
    names = [f"known_group[{name}]" for name in source.groupings] if k > 1 else ["known_group"]
    result = pd.DataFrame(table, rows.index, ["mean", *level_names(levels)])
    return result.assign(**dict(zip(names, known.T, strict=True)))


def _no_room(source: Source, codes: np.ndarray, excluded: float) -> ValueError:
    labels = [(index, source.labels[index][code]) for index, code in enumerate(codes) if code >= 0]
    if (d := source.d) is None:
        place = " and ".join(f"{source.groupings[index]} {label!r}" for index, label in labels)
        return ValueError(
            f"One more row in {place} would make a group larger than any that was fitted. With "
            f"probability {excluded:.2g}, a component is too negative for such a group to exist. "
            "Predict with kind='mean' or for new groups, or fit with positive=True."
        )
    return ValueError(
        f"Group '{labels[0][1]}' already has d={d} members. One more is possible only if the "
        f"correlation exceeds {-1 / d:.4g}, and with probability {excluded:.2g} it does not. "
        f"Predict for a new group or, if you know that groups can be larger, fit with "
        f"d={d + 1} or more, which rules such correlations out."
    )


def group_means(fitted: Fitted, grouping: int, levels: np.ndarray) -> pd.DataFrame:
    (source := fitted.source).require_effects(grouping)
    means, offsets = source.rows.group_means(grouping), source.group_offsets(grouping)
    codes = source.holding_groups(grouping)
    slopes = source.rows.slopes
    columns = source.rows.means_by_group(slopes.columns.T, grouping) if slopes else None
    values = fitted.predictions.summarise(Targets.of(means[:, :-1], codes, columns), levels)
    table = _by_group(source, grouping, values + np.reshape(offsets, (-1, 1)), levels)
    table.insert(1, "observed_mean", means[:, -1] + offsets)
    return table


def group_effects(fitted: Fitted, grouping: int, levels: np.ndarray) -> pd.DataFrame:
    source, slopes = fitted.source, fitted.source.rows.slopes
    source.require_effects(grouping)
    codes = np.where(np.arange(len(source.labels)) == grouping, source.holding_groups(grouping), -1)
    units = np.eye(len(slopes.names))[slopes.places[grouping]] if slopes else np.zeros((1, 0))
    units, codes = np.tile(units, (len(codes), 1)), np.repeat(codes, len(units), axis=0)
    no_covariates = np.zeros((len(codes), len(source.terms)))
    values = fitted.predictions.summarise(Targets.of(no_covariates, codes, units), levels)
    values[np.abs(values) < 1e-60] = 0  # the stand-in width of an effect that is exactly zero
    table = _by_group(source, grouping, values, levels, codes[:, grouping])
    if slopes:
        table = table.set_index(
            pd.Index(np.take(slopes.names, units.argmax(axis=1)), name="term"), append=True
        )
    return table


def _by_group(
    source: Source, grouping: int, values: np.ndarray, levels: np.ndarray, groups: Any = slice(None)
) -> pd.DataFrame:
    table = pd.DataFrame(values, source.labels[grouping][groups], ["mean", *level_names(levels)])
    table.insert(0, "size", source.sizes[grouping][groups])
    return table
