"""The density of the intraclass correlation."""

import numpy as np
from matplotlib.axes import Axes

from pymc_cs._arguments.checks import equal_tails
from pymc_cs.exact import cone
from pymc_cs.exact.prior import CSPrior
from pymc_cs.exact.summaries import densities
from pymc_cs.plots._shared import IMPOSSIBLE, STYLES, axes_or_new, solutions_to_draw
from pymc_cs.posterior.posterior import CSPosterior


def plot_icc(
    distribution: CSPosterior | CSPrior,
    d: int | None = None,
    *,
    prior: bool = True,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The exact density of the intraclass correlation over its valid range.

    The equal-tailed interval of mass ``prob`` is shaded. The other parameters are those of
    :func:`plot_covariance`.

    Examples
    --------
    >>> ax = cs.plots.plot_icc(cs.fit(cs.datasets.dyestuff2(wide=True)))
    """
    solutions, levels, ax = (
        solutions_to_draw(distribution, d, prior),
        equal_tails(prob),
        axes_or_new(ax),
    )
    for name, solution in solutions.items():
        d, (colour, style) = solution.d, STYLES[name]
        lowest = -1 / (d - 1)
        # The quantiles add points wherever the density is narrow.
        quantiles = cone.icc(solution.ppf(np.append(levels, np.linspace(1e-4, 1 - 1e-4, 400))), d)
        points = np.unique([*np.linspace(lowest, 1, 600), *quantiles])
        points = points[(points > lowest + 1e-9) & (points < 1 - 1e-9)]
        density = densities.icc_density(solution, points)
        ax.plot(points, density, style, color=colour, label=name)
    shaded = (quantiles[0] <= points) & (points <= quantiles[2])
    label = f"{100 * prob:g}% interval"
    ax.fill_between(points, density, where=shaded, color=colour, alpha=0.2, lw=0, label=label)
    margin = 0.06 * (1 - lowest)
    ax.axvspan(lowest - margin, lowest, color=IMPOSSIBLE, label=f"impossible for d = {d}")
    ax.axvspan(1, 1 + margin, color=IMPOSSIBLE)
    ax.axvline(0, color="0.3", ls=":", lw=1)
    # A density may be infinite at an edge, which must not flatten the rest.
    inner = density[(points > lowest + margin / 20) & (points < 1 - margin / 20)]
    top = density.max() if 0 < density.argmax() < len(points) - 1 else 1.5 * inner.max()
    ax.set(xlim=(lowest - margin, 1 + margin), ylim=(0, 1.1 * top))
    ax.set(xlabel="intraclass correlation", ylabel="density")
    ax.legend(fontsize="small")
    return ax
