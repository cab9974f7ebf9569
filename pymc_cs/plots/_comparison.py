"""Exact draws against MCMC."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pymc_cs.plots._shared import (
    SKY,
    VERMILION,
)
from pymc_cs.posterior.comparing import both_posteriors, paired_draws

_MOST_PANELS = 24


def plot_comparison(
    exact: Any, mcmc: Any, var_names: Sequence[str] | None = None, *, ax: Any = None
) -> np.ndarray:
    """Histograms of exact and MCMC draws, overlaid, with a panel for each number of the model.

    The parameters are those of :func:`~pymc_cs.compare_posteriors`; ``ax`` is a sequence of axes,
    one for each panel.

    Examples
    --------
    >>> post = cs.fit(cs.datasets.dyestuff(cut=True, wide=True))
    >>> gibbs = post.sample(method="gibbs", random_seed=1, progressbar=False)
    >>> axes = cs.plots.plot_comparison(post, gibbs, ["beta", "icc"])
    """
    pairs = paired_draws(*both_posteriors(exact, mcmc), var_names)
    axes = _grid(len(pairs)) if ax is None else np.ravel(ax)
    if len(axes) < len(pairs):
        raise ValueError(f"`ax` has {len(axes)} axes, but there are {len(pairs)} panels to draw.")
    for panel, (label, pair) in zip(axes, pairs.items(), strict=False):
        span = np.quantile(np.concatenate(pair, axis=None), [0.002, 0.99])
        bins = np.histogram_bin_edges(span, 40)
        # Weighted by hand, so that draws beyond the view still count towards the total.
        first, second = (np.histogram(d, bins)[0] / d.size / np.diff(bins) for d in pair)
        panel.stairs(first, bins, fill=True, color=SKY, alpha=0.7, label="exact")
        panel.stairs(second, bins, color=VERMILION, lw=1.5, label="MCMC")
        panel.set(xlabel=label.replace("$", r"\$"), ylabel="density")
        panel.locator_params(nbins=5)
    axes[0].legend()
    return axes


def _grid(count: int) -> np.ndarray:
    if count > _MOST_PANELS:
        raise ValueError(f"That would be {count} panels. Choose some with `var_names`.")
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (3.4 * columns, 2.7 * rows)
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]
