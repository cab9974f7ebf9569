"""The posterior of a group's mean, or of one more observation."""

import numpy as np

from pymc_cs.exact.data.statistics import blocks
from pymc_cs.exact.integration.line import LineDensity
from pymc_cs.exact.normal import absent_members
from pymc_cs.exact.solutions.base import Mixture
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.summaries.student import student_marginals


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
