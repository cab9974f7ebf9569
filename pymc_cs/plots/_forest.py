"""Intervals, one above the other."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_cs.plots._shared import BLUE, as_text, axes_or_new

_MOST_ROWS = 200


def plot_forest(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each row's median and interval, from the top down. A dashed line marks no effect.

    Parameters
    ----------
    table : pandas.DataFrame
        From a posterior's ``marginal_means``, ``contrasts``, ``linear_combination``, ``summary``
        or ``group_effects``, or some of its rows.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> data = {"y": [1, 3, 2, 5, 0, 1], "dose": [*"ababab"], "id": [1, 1, 2, 2, 3, 3]}
    >>> ax = cs.plots.plot_forest(cs.fit("y ~ dose", data, "id").contrasts("dose"))
    """
    names = [name for name in getattr(table, "columns", ()) if str(name).endswith("%")]
    if not isinstance(table, pd.DataFrame) or len(names) != 3 or names[1] != "50%":
        raise ValueError(
            "`table` must have three quantiles, such as '2.5%', '50%' and '97.5%', as "
            "`posterior.contrasts(...)` and `posterior.marginal_means(...)` do."
        )
    if not 0 < len(table) <= _MOST_ROWS:
        raise ValueError(f"`table` has {len(table):,} rows. Choose from 1 to {_MOST_ROWS}.")
    is_new, ax = ax is None, axes_or_new(ax)
    if is_new:
        ax.figure.set_figheight(1.2 + 0.28 * len(table))  # type: ignore[union-attr]
    low, median, high = table[names].to_numpy(float).T
    rows, known = np.arange(len(table)), ~np.isnan(median)
    ax.hlines(rows[known], low[known], high[known], color=BLUE, lw=2)
    ax.plot(median[known], rows[known], "o", color=BLUE)
    for row in rows[~known]:
        across = ax.get_yaxis_transform()
        ax.text(0.5, row, "not estimable", color="0.4", ha="center", va="center", transform=across)
    # Zero is what a difference is judged against, but may be far from any mean.
    if "prob_above_one" in table:
        ax.axvline(1, color="0.5", ls="--", lw=1, zorder=0)
    elif "contrast" in table.index.names or ((low <= 0).any() and (high >= 0).any()):
        ax.axvline(0, color="0.5", ls="--", lw=1, zorder=0)
    mass = float(names[2][:-1]) - float(names[0][:-1])
    ax.set_yticks(rows, [as_text(label) for label in table.index])
    ax.set_ylabel(as_text(tuple(name for name in table.index.names if name is not None)))
    scale = f"{as_text(table.attrs['scale'])}: " if "scale" in table.attrs else ""
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"{scale}median and {mass:.6g}% interval")
    return ax
