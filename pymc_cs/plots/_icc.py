"""The density of the intraclass correlation."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from pymc_cs._arguments.checks import equal_tails
from pymc_cs.exact import cone
from pymc_cs.exact.prior import CSPrior
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.summaries import densities
from pymc_cs.plots._shared import IMPOSSIBLE, PALETTE, STYLES, axes_or_new, solutions_to_draw
from pymc_cs.posterior.posterior import CSPosterior, any_solution_of, grouping_index


def plot_icc(
    distribution: CSPosterior | CSPrior,
    d: int | None = None,
    *,
    prior: bool = True,
    prob: float = 0.95,
    grouping: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The exact density of the intraclass correlation over its valid range.

    The equal-tailed interval of mass ``prob`` is shaded. With several groupings, each one's
    posterior is drawn, or only that of ``grouping``, and no prior. The other parameters are those
    of :func:`plot_covariance`.

    Examples
    --------
    >>> ax = cs.plots.plot_icc(cs.fit(cs.datasets.dyestuff2(wide=True)))
    """
    levels = equal_tails(prob)
    if isinstance(distribution, CSPosterior):
        chosen = None if grouping is None else grouping_index(distribution, grouping)
        if isinstance(several := any_solution_of(distribution), Several):
            if d is not None:
                raise ValueError("`d` is for one grouping, and the posterior has several.")
            return _plot_several(several, distribution.groupings, chosen, levels, axes_or_new(ax))
    solutions, ax = solutions_to_draw(distribution, d, prior), axes_or_new(ax)
    for name, solution in solutions.items():
        d, (colour, style) = solution.d, STYLES[name]
        lowest = -1 / (d - 1)
        # The quantiles add points wherever the density is narrow.
        quantiles = cone.icc(solution.ppf(np.append(levels, np.linspace(1e-4, 1 - 1e-4, 400))), d)
        points = np.unique([*np.linspace(lowest, 1, 600), *quantiles])
        points = points[(points > lowest + 1e-9) & (points < 1 - 1e-9)]
        density = densities.icc_density(solution, points)
        # A tail of log t that falls more slowly than t has an infinite density in the ICC.
        ends = [
            end for end, rate in zip(("lower", "upper"), solution.decay, strict=True) if rate < 1
        ]
        spikes = (
            f" (infinite at {'both ends' if ends[1:] else f'the {ends[0]} end'})" if ends else ""
        )
        ax.plot(points, density, style, color=colour, label=name + spikes)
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


def _plot_several(
    solution: Several, names: tuple[str, ...], chosen: int | None, levels: np.ndarray, ax: Axes
) -> Axes:
    tops = []
    for index in range(len(names)) if chosen is None else [chosen]:
        found, colour = solution.icc_distributions[index], PALETTE[index % len(PALETTE)]
        low, _, high = found.ppf(levels)
        points = np.unique([low, high, *found.ppf(ndtr(np.linspace(-3.5, 3.5, 300)))])
        density = found.density(points)
        ax.plot(points, density, color=colour, label=names[index])
        shaded = (low <= points) & (points <= high)
        ax.fill_between(points, density, where=shaded, color=colour, alpha=0.2, lw=0)
        tops.append(min(density.max(), 3 * found.density(found.ppf(levels[1:2]))[0]))
    ax.axvline(0, color="0.3", ls=":", lw=1)
    ax.set(ylim=(0, 1.1 * max(tops)), xlabel="intraclass correlation", ylabel="density")
    title = f"{100 * (levels[2] - levels[0]):g}% intervals shaded"
    ax.legend(title=title, fontsize="small", title_fontsize="small")
    return ax
