"""The density of groups with several outcomes, for many draws at once."""

import numpy as np

from pymc_cs.engine.data.groupings import group_summer
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.normal import group_log_density


def log_likelihood_by_group(
    design: np.ndarray,
    outcomes: np.ndarray,
    codes: np.ndarray,
    beta: np.ndarray,
    between: np.ndarray,
    within: np.ndarray,
    d: int,
) -> np.ndarray:
    """Each group's log-likelihood: draws × groups.

    It is summed over independent combinations of outcomes: within = I, and between is diagonal.
    """
    sizes, q = np.bincount(codes), outcomes.shape[1]
    roots, summer = np.linalg.cholesky(within), group_summer(codes, len(sizes))
    rotations, singular, _ = np.linalg.svd(np.linalg.solve(roots, np.linalg.cholesky(between)))
    to_independent = np.linalg.solve(roots.mT, rotations)
    result = -np.outer(np.log(np.einsum("nii->ni", roots)).sum(axis=1), sizes)
    for draws in blocks(len(beta) if len(codes) else 0, outcomes.size, 2**20):
        residuals = np.hstack((outcomes - design @ beta[draws]) @ to_independent[draws])
        means = summer @ residuals / sizes[:, None]
        squares = summer @ (residuals - means[codes]) ** 2
        ratios = singular[draws].ravel() ** 2
        terms = group_log_density(sizes[:, None], means, squares, ratios, 1, d)
        result[draws] += terms.reshape(len(sizes), -1, q).sum(axis=2).T
    return result
