"""The correlations of several outcomes, within groups and between their means."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.image import AxesImage

from pymc_cs.plots._shared import BLUE, IMPOSSIBLE, VERMILION, tick_labels
from pymc_cs.posterior.blocks.posterior import BlockCSPosterior

_COLOURS = LinearSegmentedColormap.from_list("correlation", [VERMILION, "white", BLUE])
# With more outcomes than these, the text of a cell would be too small to read.
_MOST_WITH_INTERVALS, _MOST_WITH_NUMBERS = 6, 12


def plot_correlations(
    posterior: BlockCSPosterior, *, prob: float = 0.95, ax: Any = None
) -> np.ndarray:
    """The correlation matrix within groups, beside that of the groups' means.

    A cell shows the posterior median, in bold if the equal-tailed interval of mass ``prob``
    excludes zero, and for up to six outcomes that interval. ``ax`` is a pair of axes.

    Examples
    --------
    >>> outcomes = np.random.default_rng(1).normal(size=(40, 3))
    >>> joint = cs.fit_multivariate(outcomes, groups=np.repeat(np.arange(10), 4))
    >>> within, between = cs.plots.plot_correlations(joint)
    """
    if not isinstance(posterior, BlockCSPosterior):
        raise ValueError(
            f"`posterior` must come from `fit_multivariate`; got {type(posterior).__name__}."
        )
    q = len(posterior.outcomes)
    if q < 2:
        raise ValueError("There is only one outcome, so there is no correlation to draw.")
    if ax is not None and np.size(ax) != 2:
        raise ValueError(f"`ax` must be a pair of axes; got {np.size(ax)}.")
    summary = posterior.summary(prob)
    quantiles = summary.to_numpy()[-q * (q - 1) :, 2:5].reshape(2, -1, 3)
    if ax is None:
        side = float(np.clip(0.95 * q, 3, 6))
        ax = plt.subplots(1, 2, figsize=(2 * side + 3, side + 1), layout="constrained")[1]
    axes = np.ravel(ax)
    titles = ("within groups", f"between means of {summary.attrs['group_size']:.4g}")
    for panel, title, pairs in zip(axes, titles, quantiles, strict=True):
        image = correlation_matrix(panel, pairs, posterior.outcomes)
        panel.set_title(title)
    colour_key(image, axes, prob)
    return axes


def colour_key(image: AxesImage, axes: np.ndarray, prob: float) -> None:
    bold = f" (bold: {100 * prob:g}% interval excludes 0)" * bool(axes[0].texts)
    bar = axes[0].figure.colorbar(image, ax=list(axes), shrink=0.9)
    bar.set_label(f"median correlation{bold}", fontsize="small")


def correlation_matrix(ax: Axes, pairs: np.ndarray, outcomes: Any) -> AxesImage:
    """``pairs`` has three quantiles for each entry of the upper triangle."""
    q = len(outcomes)
    cells, upper = np.full((q, q, 3), np.nan), np.triu_indices(q, 1)
    cells[upper] = cells[upper[::-1]] = pairs
    image = ax.imshow(cells[..., 1], _COLOURS.with_extremes(bad=IMPOSSIBLE), vmin=-1, vmax=1)
    ax.set_xticks(*tick_labels(outcomes), rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(*tick_labels(outcomes))
    ax.grid(False)
    for row, column in np.argwhere(~np.eye(q, dtype=bool)) if q <= _MOST_WITH_NUMBERS else ():
        low, median, high = cells[row, column]
        style: dict[str, Any] = {"ha": "center", "color": "white" if median > 0.75 else "black"}
        weight, is_roomy = "bold" if low * high > 0 else "normal", q <= _MOST_WITH_INTERVALS
        place, size = ("bottom", 11) if is_roomy else ("center", 8)
        ax.text(column, row, f"{median:.2f}", va=place, size=size, weight=weight, **style)
        if is_roomy:
            ax.text(column, row + 0.05, f"{low:.2f} to {high:.2f}", va="top", size=8, **style)
    return image
