"""The posterior of a group's mean or effect, or of one more observation.

Rows come as their covariates and their ``codes``: rows × groupings, with −1 for a group that is not
known. ``statistics`` are those that were solved.
"""

import numpy as np

from pymc_cs.exact.data.statistics import Statistics, blocks
from pymc_cs.exact.integration.line import LineDensity
from pymc_cs.exact.normal import absent_members
from pymc_cs.exact.solutions.line_solution import LineSolution
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.solutions.solution import Mixture, Solution
from pymc_cs.exact.summaries import grouped_prediction
from pymc_cs.exact.summaries.student import student_marginals


def predict(
    solution: Solution,
    statistics: Statistics,
    design: np.ndarray,
    codes: np.ndarray,
    observation: bool,
    levels: np.ndarray,
) -> np.ndarray:
    """The mean and quantiles for each row: rows × (1 + levels)."""
    if isinstance(solution, Several):
        return grouped_prediction.predict_grouped(solution, design, codes, observation, levels)
    assert isinstance(solution, LineSolution)
    sizes, means = _sizes(statistics, codes), statistics.means[codes[:, 0]]
    outgrows = (sizes == solution.d) & observation
    values = np.empty((len(design), 1 + len(levels)))
    for chosen in (outgrows, ~outgrows):
        if chosen.any():
            line = solution.line
            if chosen is outgrows:
                line = solution.line_within((_least_for_one_more(solution.d), np.inf))
            rows = design[chosen], sizes[chosen], means[chosen]
            values[chosen] = _predict_on(line, solution, *rows, observation, levels)
    return values


def prob_no_room(solution: Solution, statistics: Statistics, codes: np.ndarray) -> np.ndarray:
    """For each row, the probability of a correlation too negative for its group to take it."""
    if isinstance(solution, Several):
        return grouped_prediction.prob_no_room(solution, codes)
    assert isinstance(solution, LineSolution)
    is_full = _sizes(statistics, codes) == solution.d
    return is_full * solution.cdf(_least_for_one_more(solution.d))


def _sizes(statistics: Statistics, codes: np.ndarray) -> np.ndarray:
    return np.where(codes[:, 0] >= 0, statistics.sizes[codes[:, 0]], 0)


def _least_for_one_more(d: int) -> float:
    """The least log t at which a full group can take another member."""
    return -float(np.log(d + 1))


def _predict_on(
    line: LineDensity,
    solution: LineSolution,
    design: np.ndarray,
    sizes: np.ndarray,
    means: np.ndarray,
    observation: bool,
    levels: np.ndarray,
) -> np.ndarray:
    """``sizes`` and ``means`` (of z = [X y]) describe each row's group; a new group has size 0."""

    def given(mixture: Mixture, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres, spreads = np.empty((2, len(mixture.points), len(chosen)))
        for at, (scale, estimate, root) in mixture.parts():
            ratio = np.exp(mixture.points[at])
            for part in blocks(len(chosen), len(ratio) * root.shape[2], 2**18):
                rows = chosen[part]
                shrinkage, shared = absent_members(sizes[rows], ratio, 1.0, solution.d)
                if observation:
                    own = np.maximum(1 + shared, 0)
                else:
                    # A group has a level of its own only where σ2 > 0.
                    shrinkage = np.maximum(shrinkage, 0)
                    own = np.maximum(shared, 0) * (sizes[rows] > 0)
                contrasts = design[rows].T - shrinkage[:, None] * means[rows, :-1].T
                loaded = np.swapaxes(root, 1, 2) @ contrasts
                centres[at, part] = (estimate[:, None] @ contrasts)[:, 0]
                centres[at, part] += shrinkage * means[rows, -1]
                spreads[at, part] = scale[:, None] * (
                    own + np.einsum("njr,njr->nr", loaded, loaded)
                )
        return centres.T, spreads.T

    mixtures = solution.mixtures_of(line, len(design))
    found = student_marginals(mixtures, given, len(design), solution.shape, levels)
    return np.column_stack([found.mean, found.quantiles])
