"""The covariance of a subject's residuals over the visits."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_cs.plots._correlations import colour_key, correlation_matrix
from pymc_cs.plots._shared import BLUE, as_text, tick_labels
from pymc_cs.posterior.posterior import CSPosterior


def plot_residual_covariance(
    posterior: CSPosterior, *, prob: float = 0.95, axes: Any = None
) -> np.ndarray:
    """The residual sd at each visit, beside the correlations between visits.

    Points and cells are medians, with equal-tailed intervals of mass ``prob``. ``axes`` has a pair
    for each arm, and is returned in that shape.

    Examples
    --------
    >>> data = {"y": np.sin(np.arange(60) ** 2), "visit": [1, 2, 3] * 20, "id": np.arange(60) // 3}
    >>> cs.plots.plot_residual_covariance(cs.fit("y ~ ar1(visit|id)", data)).shape
    (1, 2)
    """
    if not isinstance(posterior, CSPosterior):
        raise ValueError(f"`posterior` must come from `fit`; got {type(posterior).__name__}.")
    table = posterior.residual_covariance(prob)
    visits = table["50%"].columns
    arms = table.index.unique(0) if isinstance(table.index, pd.MultiIndex) else [""]
    covariances, correlations = (
        np.moveaxis(item.to_numpy().reshape(len(arms), len(visits), 3, len(visits)), 2, 3)
        for item in (table, posterior.residual_covariance(prob, correlation=True))
    )
    if axes is None:
        side = float(np.clip(0.95 * len(visits), 3.5, 6))
        size = (2 * side + 1.5, len(arms) * side)
        axes = plt.subplots(len(arms), 2, figsize=size, layout="constrained")[1]
    if np.size(axes) != 2 * len(arms):
        raise ValueError(f"`axes` must have {2 * len(arms)} panels; got {np.size(axes)}.")
    axes = np.reshape(axes, (-1, 2))
    for (left, right), arm, covariance, cells in zip(
        axes, arms, covariances, correlations, strict=True
    ):
        _sds(left, np.sqrt(np.diagonal(covariance)), visits)
        image = correlation_matrix(right, cells[np.triu_indices(len(visits), 1)], visits)
        suffix = f": {as_text(arm)}" if len(arms) > 1 else ""
        left.set_title(f"residual sd, with {100 * prob:g}% intervals{suffix}")
        right.set_title(f"correlations{suffix}")
        left.set_ylim(0, 1.05 * np.sqrt(covariances.max()))  # one scale for all the arms
    colour_key(image, axes[:, 1], prob)
    return axes


def _sds(ax: Axes, quantiles: np.ndarray, visits: pd.Index) -> None:
    (low, median, high), places = quantiles, np.arange(len(visits))
    ax.vlines(places, low, high, color=BLUE, lw=2)
    ax.plot(places, median, "o-", color=BLUE, lw=0.8, ms=4)
    ax.set_xticks(*tick_labels(visits), rotation=45, ha="right", rotation_mode="anchor")
    ax.set_xlabel(as_text(visits.name))
