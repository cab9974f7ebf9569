"""Each group's shrunken line, beside its data."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pymc_cs._arguments.checks import one_of
from pymc_cs.plots._shared import BLUE, VERMILION, as_text
from pymc_cs.posterior.posterior import CSPosterior, fitted_of, grouping_index
from pymc_cs.tables.group_lines import group_lines
from pymc_cs.tables.table import Table

_MOST_PANELS = 48


def plot_group_lines(
    posterior: CSPosterior,
    x: str,
    *,
    grouping: str | None = None,
    groups: Any = None,
    prob: float = 0.95,
    axes: Any = None,
) -> np.ndarray:
    """A panel for each group: its rows, its shrunken line with an interval, and the population's.

    Along a line, the other covariates are at the group's means. The line has the effects of the
    group and of those that hold it, and none of a crossed grouping.

    Parameters
    ----------
    posterior : CSPosterior
        From :func:`fit`, on rows in memory.
    x : str
        The column of numbers for the horizontal axis.
    grouping : str, optional
        Which grouping, if there are several.
    groups : list, optional
        The labels of the groups to show. By default all of them, if there are at most 48.
    prob : float
        The mass of the shaded intervals.
    axes : array of matplotlib.axes.Axes, optional
        At least one for each group.

    Examples
    --------
    >>> data = {"y": np.sin(np.arange(20)), "day": [*range(5)] * 4, "id": np.arange(20) // 5}
    >>> cs.plots.plot_group_lines(cs.fit("y ~ day + (day|id)", data), "day").shape
    (4,)
    """
    if not isinstance(posterior, CSPosterior) or not isinstance(fitted_of(posterior).source, Table):
        raise ValueError("`posterior` must come from `fit`, on a table in memory.")
    fitted, index = fitted_of(posterior), grouping_index(posterior, grouping)
    table = fitted.source
    assert isinstance(table, Table)
    one_of("x", x, table.reader.formula.covariate_columns)
    labels = table.labels[index]
    chosen = np.arange(len(labels)) if groups is None else labels.get_indexer(list(groups))
    if (chosen < 0).any():
        raise ValueError(f"`groups` has {list(groups)[chosen.argmin()]!r}, which was not fitted.")
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise ValueError(f"There are {len(chosen)} groups. Pass 1 to {_MOST_PANELS} as `groups`.")
    lines = group_lines(fitted, table, x, index, chosen, prob)
    axes = _new_panels(len(chosen)) if axes is None else np.ravel(axes)
    if len(axes) < len(chosen):
        raise ValueError(f"`axes` has {len(axes)} panels for {len(chosen)} groups.")
    for ax, label, line in zip(axes, labels[chosen], lines, strict=False):
        ax.plot(line.x, line.y, "o", color="0.35", ms=3)
        ax.fill_between(line.grid, line.low, line.high, color=BLUE, alpha=0.2, lw=0)
        ax.plot(line.grid, line.shrunken, color=BLUE, label="this group")
        ax.plot(line.grid, line.population, "--", color=VERMILION, label="population")
        ax.set_title(as_text(label), fontsize="small")
    axes[0].legend(fontsize="x-small")
    assert table.reader.formula.response is not None
    axes[0].figure.supxlabel(x)
    axes[0].figure.supylabel(table.reader.formula.response.name)
    return axes


def _new_panels(count: int) -> np.ndarray:
    width = min(count, 6)
    height = -(-count // width)
    size = (1 + 1.7 * width, 0.8 + 1.6 * height)
    _, axes = plt.subplots(
        height, width, sharex=True, sharey=True, squeeze=False, figsize=size, layout="constrained"
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return axes.ravel()[:count]
