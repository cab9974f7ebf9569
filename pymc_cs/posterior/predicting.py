"""Predictions, and the groups' shrunken means and effects, as labelled tables."""

import numpy as np
import pandas as pd

from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.summaries.prediction import predict, prob_no_room
from pymc_cs.posterior.report import level_names
from pymc_cs.posterior.source import NewRows, Source

# The most posterior mass that a prediction may set aside without saying so.
_IGNORABLE = 1e-3


def predictions(
    solution: Solution, source: Source, rows: NewRows, observation: bool, levels: np.ndarray
) -> pd.DataFrame:
    k = len(source.groupings)
    all_codes = rows.codes.reshape(-1, k)
    # Many rows share their groups and covariates, and so their prediction.
    distinct, inverse = np.unique(
        np.column_stack([all_codes, rows.design]), axis=0, return_inverse=True
    )
    codes, design = distinct[:, :k].astype(int), distinct[:, k:]
    if observation and len(codes):
        excluded = prob_no_room(solution, source.statistics, codes)
        if excluded.max() > _IGNORABLE:
            raise _no_room(source, codes[excluded.argmax()], excluded.max())
    values = predict(solution, source.statistics, design, codes, observation, levels)

    table = np.full((len(rows.index), values.shape[1]), np.nan)
    table[rows.usable] = values[inverse.ravel()] + np.reshape(rows.offset, (-1, 1))
    known = np.zeros((len(table), k), dtype=bool)
    known[rows.usable] = all_codes >= 0
    names = [f"known_group[{name}]" for name in source.groupings] if k > 1 else ["known_group"]
    result = pd.DataFrame(table, rows.index, ["mean", *level_names(levels)])
    return result.assign(**dict(zip(names, known.T, strict=True)))


def _no_room(source: Source, codes: np.ndarray, excluded: float) -> ValueError:
    labels = [
        (index, source.groups(index).labels[code]) for index, code in enumerate(codes) if code >= 0
    ]
    if len(codes) > 1:
        place = " and ".join(f"{source.groupings[index]} {label!r}" for index, label in labels)
        return ValueError(
            f"One more row in {place} would make a group larger than any that was fitted. With "
            f"probability {excluded:.2g}, a component is too negative for such a group to exist. "
            "Predict with kind='mean' or for new groups, or fit with positive=True."
        )
    d = source.d
    return ValueError(
        f"Group '{labels[0][1]}' already has d={d} members. One more is possible only if the "
        f"correlation exceeds {-1 / d:.4g}, and with probability {excluded:.2g} it does not. "
        f"Predict for a new group or, if you know that groups can be larger, fit with "
        f"d={d + 1} or more, which rules such correlations out."
    )


def group_means(
    solution: Solution, source: Source, grouping: int, levels: np.ndarray
) -> pd.DataFrame:
    groups = source.groups(grouping)
    values = predict(solution, source.statistics, groups.means[:, :-1], groups.codes, False, levels)
    values = values + np.reshape(groups.offsets, (-1, 1))
    table = pd.DataFrame(values, groups.labels, ["mean", *level_names(levels)])
    table.insert(0, "size", groups.sizes)
    table.insert(1, "observed_mean", groups.means[:, -1] + groups.offsets)
    return table


def group_effects(
    solution: Solution, source: Source, grouping: int, levels: np.ndarray
) -> pd.DataFrame:
    groups = source.groups(grouping)
    alone = np.where(np.arange(len(source.groupings)) == grouping, groups.codes, -1)
    nothing = np.zeros((len(alone), len(source.terms)))
    values = predict(solution, source.statistics, nothing, alone, False, levels)
    values[np.abs(values) < 1e-60] = 0  # the stand-in width of an effect that is exactly zero
    table = pd.DataFrame(values, groups.labels, ["mean", *level_names(levels)])
    table.insert(0, "size", groups.sizes)
    return table
