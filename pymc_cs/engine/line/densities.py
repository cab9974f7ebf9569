"""The normalised density of one grouping's (variance, covariance), for drawing."""

import numpy as np
from scipy.special import gammaln

from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.integration.line import LIMIT
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.prior import Prior


def prior_solution(prior: Prior, d: int, positive: bool = False) -> LineSolution:
    """A proper prior, as the posterior given no data."""
    return solve(Whitened(Statistics.empty(0)), prior, d, positive)


def _ratio_log_density(solution: LineSolution, log_ratio: np.ndarray) -> np.ndarray:
    logs = solution.log_density(log_ratio) - solution.line.log_mass[0]
    return np.where(solution.positive & (log_ratio < 0), -np.inf, logs)


def pair_log_density(solution: LineSolution, between: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Of (variance, covariance), at the points with these eigenvalues; −∞ outside the cone."""
    result = np.full(between.shape, -np.inf)
    inside = (between > 0) & (within > 0) & np.isfinite(between + within)
    between, within = between[inside], within[inside]
    log_ratio = np.clip(np.log(between) - np.log(within), -LIMIT, LIMIT)
    gamma = solution.scale(log_ratio) / within
    conditional = solution.shape * np.log(gamma) - gamma - gammaln(solution.shape)
    jacobian = np.log(solution.d) - np.log(between) - np.log(within)
    result[inside] = _ratio_log_density(solution, log_ratio) + conditional + jacobian
    return result
