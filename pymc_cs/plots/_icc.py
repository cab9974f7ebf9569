"""The density of the intraclass correlation."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes

from pymc_cs._arguments.checks import equal_tails
from pymc_cs.engine.prior import CSPrior
from pymc_cs.plots._shared import IMPOSSIBLE, PALETTE, STYLES, axes_or_new, solutions_to_draw
from pymc_cs.posterior.posterior import CSPosterior, grouping_index


def plot_icc(
    distribution: CSPosterior | CSPrior,
    d: int | None = None,
    *,
    prior: bool = True,
    prob: float = 0.95,
    grouping: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of the intraclass correlation over its valid range.

    The equal-tailed interval of mass ``prob`` is shaded. With several groupings, each one's
    posterior is drawn, or only that of ``grouping``, and no prior. The other parameters are those
    of :func:`plot_covariance`.

    Examples
    --------
    >>> ax = cs.plots.plot_icc(cs.fit(cs.datasets.dyestuff2(wide=True)))
    """
    levels = equal_tails(prob)
    structure, solutions = solutions_to_draw(distribution, d, prior)
    terms = list(range(len(structure.names)))
    if grouping is not None and isinstance(distribution, CSPosterior):
        terms = [grouping_index(distribution, grouping)]
    ax, tops, (*_, main) = axes_or_new(ax), [], solutions
    for term, (name, solution) in product(terms, solutions.items()):
        (colour, style), label = STYLES[name], name
        if len(structure.names) > 1:
            colour, label = PALETTE[term % len(PALETTE)], structure.names[term]
        values, density, ends = solution.density_curve(icc := structure.icc(term))
        if ends:
            label += f" (infinite at {'both ends' if ends[1:] else f'the {ends[0]} end'})"
        ax.plot(values, density, style, color=colour, label=label)
        if name == main:
            low, median, high = solution.quantiles([icc], levels)[0]
            inside = np.concatenate([[low], values[(low < values) & (values < high)], [high]])
            ax.fill_between(
                inside, np.interp(inside, values, density), color=colour, alpha=0.2, lw=0
            )
            # A density may be infinite at an edge, which must not flatten the rest.
            away = np.minimum(values - values[0], values[-1] - values) > 0.003 * np.ptp(values)
            peak = max(density[away].max(), np.interp(median, values, density))
            tops.append(min(density.max(), 1.5 * peak))
    if (lowest := structure.lowest_icc) is not None:
        margin, label = 0.06 * (1 - lowest), f"impossible for {structure.describe_sizes()}"
        ax.axvspan(lowest - margin, lowest, color=IMPOSSIBLE, label=label)
        ax.axvspan(1, 1 + margin, color=IMPOSSIBLE)
        ax.set_xlim(lowest - margin, 1 + margin)
    ax.axvline(0, color="0.3", ls=":", lw=1)
    ax.set(ylim=(0, 1.1 * max(tops)), xlabel="intraclass correlation", ylabel="density")
    title = f"{100 * prob:g}% interval shaded"
    ax.legend(title=title, fontsize="small", title_fontsize="small")
    return ax
