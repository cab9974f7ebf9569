"""The colours, the axes and the subjects that the plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from pymc_cs._arguments.checks import whole_number
from pymc_cs.exact.prior import CSPrior, agreed_size
from pymc_cs.exact.solutions.line_solution import LineSolution
from pymc_cs.exact.summaries import densities
from pymc_cs.posterior.posterior import CSPosterior, solution_of

# From Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
BLUE, ORANGE, VERMILION, SKY = "#0072B2", "#E69F00", "#D55E00", "#56B4E9"
PALETTE = (BLUE, VERMILION, "#009E73", ORANGE, "#CC79A7", SKY)
STYLES = {"prior": (VERMILION, "--"), "posterior": (BLUE, "-")}
IMPOSSIBLE = "0.9"


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


def solutions_to_draw(
    distribution: Any, d: int | None, with_prior: bool
) -> dict[str, LineSolution]:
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
    solution = solution_of(distribution, "This plot")
    if d not in (None, distribution.d):
        raise ValueError(f"`d`={d!r}, but the posterior is for d={distribution.d}.")
    if not (with_prior and solution.prior.proper):
        return {"posterior": solution}
    prior = densities.prior_solution(solution.prior, solution.d, solution.positive)
    return {"prior": prior, "posterior": solution}
