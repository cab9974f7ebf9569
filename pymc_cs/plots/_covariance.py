"""The cone, and distributions on it."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from pymc_cs._arguments.checks import equal_tails, positive_number, whole_number
from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine import cone
from pymc_cs.engine.line import densities
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.prior import CSPrior
from pymc_cs.plots._shared import (
    IMPOSSIBLE,
    ORANGE,
    SKY,
    STYLES,
    axes_or_new,
    solutions_to_draw,
)
from pymc_cs.posterior.posterior import CSPosterior, solution_of


def plot_cone(d: int, *, max_variance: float = 1.0, ax: Axes | None = None) -> Axes:
    """The (variance, covariance) pairs that are possible in groups of d.

    Examples
    --------
    >>> ax = cs.plots.plot_cone(5)
    """
    d, ax = whole_number("d", d, 2), axes_or_new(ax)
    edge = np.array([0, positive_number("max_variance", max_variance)])
    ax.fill_between(edge, edge, color=SKY, alpha=0.6, lw=0, label="positive correlation")
    negative = ax.fill_between(edge, -edge / (d - 1), label="negative correlation")
    negative.set(facecolor=ORANGE, edgecolor="white", hatch="//", alpha=0.6, linewidth=0)
    _frame_the_cone(ax, d, edge, 1.08 * edge[1] * np.array([-1 / (d - 1), 1]))
    ax.set_title(f"The cone for groups of {d}")
    ax.legend(loc="upper left", fontsize="small")
    return ax


def plot_covariance(
    distribution: CSPosterior | CSPrior,
    d: int | None = None,
    *,
    prior: bool = True,
    draws: int = 1500,
    probs: Sequence[float] = (0.5, 0.9),
    random_seed: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draws of (variance, covariance) in the cone, with contours of their exact density.

    Parameters
    ----------
    distribution : CSPosterior or CSPrior
        The view is fitted to this one.
    d : int, optional
        Needed for a ``CSPrior`` that has none.
    prior : bool
        Also show a posterior's prior, if it is proper.
    draws : int
        The number of points of each.
    probs : sequence of float
        The mass inside each contour, as estimated from 20,000 draws.
    random_seed : int or numpy.random.Generator
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = cs.plots.plot_covariance(cs.fit(cs.datasets.dyestuff2(wide=True)), prior=False)
    """
    if isinstance(distribution, CSPosterior):
        solution_of(distribution, "This plot")
    solutions = cast(dict[str, LineSolution], solutions_to_draw(distribution, d, prior)[1])
    draws = whole_number("draws", draws, 0)
    count, p = max(draws, 20_000), max(item.data.n_coefficients for item in solutions.values())
    require_memory(count * (6 * p + 50), f"{count:,} draws", "A few thousand fill the plot.")
    outside = np.sort([2 * equal_tails(prob)[0] for prob in probs])
    ax, rng = axes_or_new(ax), np.random.default_rng(random_seed)
    drawn = {name: item.draw(count, rng) for name, item in solutions.items()}
    samples = {name: (item.between, item.within) for name, item in drawn.items()}
    *_, (main, solution) = solutions.items()
    d = solution.d
    variance, covariance = cone.entries(*samples[main], d)
    reach = 0.97 if main == "posterior" else 0.9  # a prior's tails are often far heavier
    x_limits = np.array([0, 1.2 * np.quantile(variance, reach)])
    y_limits = np.quantile(covariance[variance < x_limits[1]], [0.001, 0.999])
    y_limits = np.array([min(y_limits[0], 0), max(y_limits[1], 0)])
    y_limits += np.ptp(y_limits) * np.array([-0.12, 0.3])

    for name, item in solutions.items():
        colour, style = STYLES[name]
        x, y = cone.entries(*samples[name], d)
        seen = np.mean((x < x_limits[1]) & (y_limits[0] < y) & (y < y_limits[1]))
        ax.scatter(x[:draws], y[:draws], s=5, color=colour, alpha=0.3, lw=0, rasterized=True)
        corners = _draw_contours(ax, item, samples[name], outside, x_limits[1], colour, style)
        label = name if seen > 0.895 else f"{name} ({seen:.0%} in view)"
        line = style if _can_be_seen(corners, d, x_limits, y_limits) else ""
        ax.plot([], [], ls=line, marker=".", color=colour, label=label)
    _frame_the_cone(ax, d, x_limits, y_limits)
    masses = ", ".join(f"{1 - tail:.0%}" for tail in outside[::-1])
    title = f"contours hold {masses}" if masses else None
    ax.legend(loc="upper left", title=title, fontsize="small", title_fontsize="small")
    return ax


def _frame_the_cone(ax: Axes, d: int, x_limits: np.ndarray, y_limits: np.ndarray) -> None:
    far = 2 * max(x_limits[1], *np.abs(y_limits))
    for slope, beyond in ((1, far), (-1 / (d - 1), -far)):
        ax.fill_between(x_limits, slope * x_limits, beyond, color=IMPOSSIBLE, lw=0, zorder=0)
        ax.plot(x_limits, slope * x_limits, color="0.4", lw=1)
    ax.axhline(0, color="black", ls=":", lw=1.2, label=r"$\sigma_2 = 0$")
    ax.fill_between([], [], color=IMPOSSIBLE, label="impossible")
    ax.set(xlim=x_limits, ylim=y_limits)
    ax.locator_params(nbins=6)
    ax.set(xlabel=r"variance $\sigma_1$", ylabel=r"covariance $\sigma_2$")


def _draw_contours(
    ax: Axes,
    solution: LineSolution,
    sample: tuple[np.ndarray, ...],
    outside: np.ndarray,
    max_variance: float,
    colour: str,
    style: str,
) -> np.ndarray:
    """Their corners, from a logarithmic grid of the eigenvalues, which is fine near the edges."""
    if not len(outside):
        return np.zeros((0, 2))
    levels = np.unique(np.quantile(densities.pair_log_density(solution, *sample), outside))
    axes = []
    for values, most in zip(sample, (solution.d, 2), strict=True):
        high = min(1.5 * np.quantile(values, 0.9999), 1.5 * most * max_variance)
        axes.append(np.geomspace(min(values.min() / 1.5, high / 2), high, 200))
    between, within = np.meshgrid(*axes)
    heights = densities.pair_log_density(solution, between, within)
    x, y = cone.entries(between, within, solution.d)
    drawn = ax.contour(x, y, heights, levels, colors=colour, linestyles=style, linewidths=1.4)
    return np.vstack([np.reshape(path.vertices, (-1, 2)) for path in drawn.get_paths()])


def _can_be_seen(corners: np.ndarray, d: int, x_limits: np.ndarray, y_limits: np.ndarray) -> bool:
    """Whether a contour is in view anywhere but on the edges of the cone, which hide it."""
    x, y = corners.T
    clear = np.minimum(x - y, y + x / (d - 1)) > 0.02 * np.ptp(y_limits)
    return bool(np.any(clear & (x < x_limits[1]) & (y_limits[0] < y) & (y < y_limits[1])))
