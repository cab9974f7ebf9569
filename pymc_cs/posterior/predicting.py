"""Predictions and shrunken group means, as labelled tables."""

import numpy as np
import pandas as pd

from pymc_cs.exact.integration.line import LineDensity
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.summaries.prediction import log_ratio_for_one_more, predict
from pymc_cs.posterior.report import level_names
from pymc_cs.posterior.source import NewRows, Source

# The most posterior mass that a prediction may set aside without saying so.
_IGNORABLE = 1e-3


def predictions(
    solution: Solution, source: Source, rows: NewRows, observation: bool, levels: np.ndarray
) -> pd.DataFrame:
    statistics, known = source.statistics, rows.codes >= 0
    # Many rows share their group and covariates, and so their prediction.
    distinct, inverse = np.unique(
        np.column_stack([rows.codes, rows.design]), axis=0, return_inverse=True
    )
    codes, design = distinct[:, 0].astype(int), distinct[:, 1:]
    sizes = np.where(codes >= 0, statistics.sizes[codes], 0)
    outgrows = (sizes == solution.d) & observation
    values = np.empty((len(distinct), 1 + len(levels)))
    for chosen in (outgrows, ~outgrows):
        if chosen.any():
            line = solution.line
            if chosen is outgrows:
                line = _with_room_for_one_more(solution, source.labels[codes[chosen][0]])
            groups = sizes[chosen], statistics.means[codes[chosen]]
            values[chosen] = predict(solution, line, design[chosen], *groups, observation, levels)

    table = np.full((len(rows.index), values.shape[1]), np.nan)
    table[rows.usable] = values[inverse.ravel()] + np.reshape(rows.offset, (-1, 1))
    known_group = np.zeros(len(table), dtype=bool)
    known_group[rows.usable] = known
    return pd.DataFrame(table, rows.index, ["mean", *level_names(levels)]).assign(
        known_group=known_group
    )


def _with_room_for_one_more(solution: Solution, label: object) -> LineDensity:
    """The posterior, given that a group of d + 1 can exist."""
    d, bound = solution.d, log_ratio_for_one_more(solution.d)
    if (excluded := solution.cdf(bound)) > _IGNORABLE:
        raise ValueError(
            f"Group '{label}' already has d={d} members. One more is possible only if the "
            f"correlation exceeds {-1 / d:.4g}, and with probability {excluded:.2g} it does not. "
            f"Predict for a new group or, if you know that groups can be larger, fit with "
            f"d={d + 1} or more, which rules such correlations out."
        )
    return solution.line_within((bound, np.inf))


def group_means(solution: Solution, source: Source, levels: np.ndarray) -> pd.DataFrame:
    sizes = source.sizes
    means = source.statistics.means[: len(sizes)]
    values = predict(solution, solution.line, means[:, :-1], sizes, means, False, levels)
    values = values + np.reshape(source.group_offsets, (-1, 1))
    table = pd.DataFrame(values, source.labels, ["mean", *level_names(levels)])
    table.insert(0, "size", sizes)
    table.insert(1, "observed_mean", means[:, -1] + source.group_offsets)
    return table
