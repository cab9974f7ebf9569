"""The posterior of a group's mean, or of one more observation."""

import numpy as np

from pymc_cs.exact.data.statistics import blocks
from pymc_cs.exact.integration.line import LineDensity
from pymc_cs.exact.normal import absent_members
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.summaries.marginals import student_quantiles


def log_ratio_for_one_more(d: int) -> float:
    """The least log t at which a full group can take another member."""
    return -float(np.log(d + 1))


def predict(
    solution: Solution,
    line: LineDensity,
    design: np.ndarray,
    sizes: np.ndarray,
    means: np.ndarray,
    observation: bool,
    levels: np.ndarray,
) -> np.ndarray:
    """The mean and quantiles for each row of ``design``: rows × (1 + levels).

    ``sizes`` and ``means`` (of z = [X y]) describe each row's group; a new group has size 0.
    """
    kept, weights = line.significant
    nodes = line.nodes[kept]
    estimates, roots = solution.coefficients(nodes)
    scales = solution.scale(nodes)
    result = np.empty((len(design), 1 + len(levels)))
    for rows in blocks(len(design), len(nodes) * (design.shape[1] + 4), 2**20):
        shrinkage, shared = absent_members(sizes[rows, None], np.exp(nodes), 1.0, solution.d)
        if not observation:
            # A group has a level of its own only where σ2 > 0; elsewhere it is the population's.
            shrinkage = np.maximum(shrinkage, 0)
        contrasts = design[rows, None, :] - shrinkage[:, :, None] * means[rows, None, :-1]
        centres = np.einsum("rnj,nj->rn", contrasts, estimates) + shrinkage * means[rows, -1:]
        spreads = np.sum((np.swapaxes(contrasts, 0, 1) @ roots) ** 2, axis=2).T
        if observation:
            spreads += np.maximum(1 + shared, 0)
        else:
            spreads += np.maximum(shared, 0) * (sizes[rows, None] > 0)
        result[rows, 0] = centres @ weights
        if len(levels):
            result[rows, 1:] = student_quantiles(
                weights, centres, spreads * scales, solution.shape, levels
            )
    return result
