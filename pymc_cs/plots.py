"""Pictures of the cone, of priors and posteriors, and of exact draws against MCMC.

Each function draws on the axes that it is given, or on new ones, and returns them.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from pymc_cs._arguments.checks import equal_tails, positive_number, whole_number
from pymc_cs.exact import cone
from pymc_cs.exact.prior import CSPrior, agreed_size
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.summaries import densities
from pymc_cs.posterior.comparing import both_posteriors, paired_draws
from pymc_cs.posterior.posterior import CSPosterior, solution_of

__all__ = ["plot_comparison", "plot_cone", "plot_covariance", "plot_icc"]

# From Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
_BLUE, _ORANGE, _VERMILION, _SKY = "#0072B2", "#E69F00", "#D55E00", "#56B4E9"
_STYLES = {"prior": (_VERMILION, "--"), "posterior": (_BLUE, "-")}
_IMPOSSIBLE = "0.9"
_MOST_PANELS = 24


def plot_cone(d: int, *, max_variance: float = 1.0, ax: Axes | None = None) -> Axes:
    """The (variance, covariance) pairs that are possible in groups of d.

    Examples
    --------
    >>> ax = cs.plots.plot_cone(5)
    """
    d, ax = whole_number("d", d, 2), _axes(ax)
    edge = np.array([0, positive_number("max_variance", max_variance)])
    ax.fill_between(edge, edge, color=_SKY, alpha=0.6, lw=0, label="positive correlation")
    negative = ax.fill_between(edge, -edge / (d - 1), label="negative correlation")
    negative.set(facecolor=_ORANGE, edgecolor="white", hatch="//", alpha=0.6, linewidth=0)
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
    solutions, draws = _solutions(distribution, d, prior), whole_number("draws", draws, 0)
    outside = np.sort([2 * equal_tails(prob)[0] for prob in probs])
    ax, rng = _axes(ax), np.random.default_rng(random_seed)
    samples = {name: item.draw(max(draws, 20_000), rng)[1:] for name, item in solutions.items()}
    *_, (main, solution) = solutions.items()
    d = solution.d
    variance, covariance = cone.entries(*samples[main], d)
    reach = 0.97 if main == "posterior" else 0.9  # a prior's tails are often far heavier
    x_limits = np.array([0, 1.2 * np.quantile(variance, reach)])
    y_limits = np.quantile(covariance[variance < x_limits[1]], [0.001, 0.999])
    y_limits = np.array([min(y_limits[0], 0), max(y_limits[1], 0)])
    y_limits += np.ptp(y_limits) * np.array([-0.12, 0.3])

    for name, item in solutions.items():
        colour, style = _STYLES[name]
        x, y = cone.entries(*samples[name], d)
        seen = np.mean((x < x_limits[1]) & (y_limits[0] < y) & (y < y_limits[1]))
        ax.scatter(x[:draws], y[:draws], s=5, color=colour, alpha=0.3, lw=0, rasterized=True)
        _draw_contours(ax, item, samples[name], outside, x_limits[1], colour, style)
        label = name if seen > 0.895 else f"{name} ({seen:.0%} in view)"
        ax.plot([], [], style, marker=".", color=colour, label=label)
    _frame_the_cone(ax, d, x_limits, y_limits)
    masses = ", ".join(f"{1 - tail:.0%}" for tail in outside[::-1])
    title = f"contours hold {masses}" if masses else None
    ax.legend(loc="upper left", title=title, fontsize="small", title_fontsize="small")
    return ax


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
    solutions, levels, ax = _solutions(distribution, d, prior), equal_tails(prob), _axes(ax)
    for name, solution in solutions.items():
        d, (colour, style) = solution.d, _STYLES[name]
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
    ax.axvspan(lowest - margin, lowest, color=_IMPOSSIBLE, label=f"impossible for d = {d}")
    ax.axvspan(1, 1 + margin, color=_IMPOSSIBLE)
    ax.axvline(0, color="0.3", ls=":", lw=1)
    # A density may be infinite at an edge, which must not flatten the rest.
    inner = density[(points > lowest + margin / 20) & (points < 1 - margin / 20)]
    top = density.max() if 0 < density.argmax() < len(points) - 1 else 1.5 * inner.max()
    ax.set(xlim=(lowest - margin, 1 + margin), ylim=(0, 1.1 * top))
    ax.set(xlabel="intraclass correlation", ylabel="density")
    ax.legend(fontsize="small")
    return ax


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
        panel.stairs(first, bins, fill=True, color=_SKY, alpha=0.7, label="exact")
        panel.stairs(second, bins, color=_VERMILION, lw=1.5, label="MCMC")
        panel.set(xlabel=label.replace("$", r"\$"), ylabel="density")
        panel.locator_params(nbins=5)
    axes[0].legend()
    return axes


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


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


def _solutions(distribution: Any, d: int | None, with_prior: bool) -> dict[str, Solution]:
    """What to draw, by name, with the main subject last."""
    if isinstance(distribution, CSPrior):
        if not distribution.proper:
            raise ValueError(f"{distribution} is improper, so it has no density to draw.")
        d = whole_number("d", agreed_size(distribution, d), 2)
        return {"prior": densities.prior_solution(distribution, d)}
    if not isinstance(distribution, CSPosterior):
        raise ValueError(
            "`distribution` must be a CSPrior or a CSPosterior, such as `fit(...)` or "
            f"`recognize().posterior`; got {type(distribution).__name__}."
        )
    if d not in (None, distribution.d):
        raise ValueError(f"`d`={d!r}, but the posterior is for d={distribution.d}.")
    shown = with_prior and distribution.prior.proper
    prior = _solutions(distribution.prior, distribution.d, False) if shown else {}
    return {**prior, "posterior": solution_of(distribution)}


def _frame_the_cone(ax: Axes, d: int, x_limits: np.ndarray, y_limits: np.ndarray) -> None:
    far = 2 * max(x_limits[1], *np.abs(y_limits))
    for slope, beyond in ((1, far), (-1 / (d - 1), -far)):
        ax.fill_between(x_limits, slope * x_limits, beyond, color=_IMPOSSIBLE, lw=0, zorder=0)
        ax.plot(x_limits, slope * x_limits, color="0.4", lw=1)
    ax.axhline(0, color="black", ls=":", lw=1.2, label=r"$\sigma_2 = 0$")
    ax.fill_between([], [], color=_IMPOSSIBLE, label="impossible")
    ax.set(xlim=x_limits, ylim=y_limits)
    ax.locator_params(nbins=6)
    ax.set(xlabel=r"variance $\sigma_1$", ylabel=r"covariance $\sigma_2$")


def _draw_contours(
    ax: Axes,
    solution: Solution,
    sample: tuple[np.ndarray, ...],
    outside: np.ndarray,
    max_variance: float,
    colour: str,
    style: str,
) -> None:
    """On a logarithmic grid of the two eigenvalues, which stays fine near the edges."""
    if not len(outside):
        return
    levels = np.unique(np.quantile(densities.pair_log_density(solution, *sample), outside))
    axes = []
    for values, most in zip(sample, (solution.d, 2), strict=True):
        high = min(1.5 * np.quantile(values, 0.9999), 1.5 * most * max_variance)
        axes.append(np.geomspace(min(values.min() / 1.5, high / 2), high, 200))
    between, within = np.meshgrid(*axes)
    heights = densities.pair_log_density(solution, between, within)
    x, y = cone.entries(between, within, solution.d)
    ax.contour(x, y, heights, levels, colors=colour, linestyles=style, linewidths=1.4)
