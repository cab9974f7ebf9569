"""The colours, the axes and the subjects that the plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from pymc_cs._arguments.checks import whole_number
from pymc_cs.engine.data.rows import SummarisedRows
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.prior import CSPrior, agreed_size
from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.posterior.posterior import CSPosterior, fitted_of
from pymc_cs.structures import structure_for
from pymc_cs.structures.base import CovarianceStructure, Specification

# From Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
BLUE, ORANGE, VERMILION, SKY = "#0072B2", "#E69F00", "#D55E00", "#56B4E9"
PALETTE = (BLUE, VERMILION, "#009E73", ORANGE, "#CC79A7", SKY)
STYLES = {"prior": (VERMILION, "--"), "posterior": (BLUE, "-")}
IMPOSSIBLE = "0.9"


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


def as_text(label: object) -> str:
    """A label, or a tuple of them, with nothing that Matplotlib would take for mathematics."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(map(str, parts)).replace("$", r"\$")


def tick_labels(labels: Any) -> tuple[range, list[str]]:
    """The places and texts of at most twenty ticks."""
    places = range(0, len(labels), -(-len(labels) // 20))
    return places, [as_text(labels[place]) for place in places]


def solutions_to_draw(
    distribution: Any, d: int | None, with_prior: bool
) -> tuple[CovarianceStructure, dict[str, Solution]]:
    """The structure, and what to draw of it by name, with the main subject last."""
    if isinstance(distribution, CSPrior):
        if not distribution.proper:
            raise ValueError(f"{distribution} is improper, so it has no density to draw.")
        spans = [whole_number("d", agreed_size(distribution, d), 2)]
        no_rows = SummarisedRows(Statistics.empty(0))
        structure = structure_for(Specification(no_rows, distribution, spans))
        return structure, {"prior": structure.solve()}
    if not isinstance(distribution, CSPosterior):
        raise ValueError(
            "`distribution` must be a CSPrior or a CSPosterior, such as `fit(...)` or "
            f"`recognize().posterior`; got {type(distribution).__name__}."
        )
    if d is not None and len(distribution.groupings) > 1:
        raise ValueError("`d` is for one grouping, and the posterior has several.")
    if d not in (None, distribution.d):
        raise ValueError(f"`d`={d!r}, but the posterior is for d={distribution.d}.")
    fitted = fitted_of(distribution)
    prior = fitted.structure.prior_alone() if with_prior else None
    return fitted.structure, ({"prior": prior} if prior else {}) | {"posterior": fitted.solution}
