"""The evidence for hypotheses that confine the correlation to a range or to a point.

The correlation rises with t, the ratio of the between to the within eigenvalue of the covariance.
Each hypothesis takes one prior, conditioned on what it asserts. Its evidence is then that prior's
evidence times the ratio of the posterior to the prior mass, or density, of the assertion.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import betaln, logsumexp

from pymc_cs.engine.evidence import Evidence
from pymc_cs.engine.integration.line import LineDensity
from pymc_cs.engine.line.closed_form import ratio_log_kernel
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.prior import CSPrior

Range = tuple[float, float]


def evidence_of_signs(solution: LineSolution) -> Evidence:
    """The evidence for a negative, a zero and a positive correlation. Zero's is Savage–Dickey's."""
    zero = np.zeros(1)
    gain = log_posterior_density(solution, zero) - log_prior_density(solution.conjugate_prior, zero)
    sides = (-np.inf, 0), (0, np.inf)
    negative, positive = (_given_range(solution, [side])[0] for side in sides)
    return Evidence(np.array([negative, solution.log_evidence + gain[0], positive]))


def evidence_of_range(solution: LineSolution, low: float, high: float) -> Evidence:
    """The evidence that log t is inside this range, and that it is outside."""
    rest = [(start, stop) for start, stop in [(-np.inf, low), (high, np.inf)] if start < stop]
    inside, outside = _given_range(solution, [(low, high)]), _given_range(solution, rest)
    return Evidence(*np.transpose([inside, outside]))


def _given_range(solution: LineSolution, ranges: Sequence[Range]) -> tuple[float, float]:
    """The log evidence that log t is in one of these disjoint ranges, and its log prior mass."""
    prior = solution.conjugate_prior
    log_prior = logsumexp([_log_prior_mass(prior, bounds) for bounds in ranges])
    log_mass = logsumexp([solution.line_within(bounds).log_mass[0] for bounds in ranges])
    return solution.log_evidence + log_mass - solution.line.log_mass[0] - log_prior, log_prior


def log_posterior_density(solution: LineSolution, log_ratio: np.ndarray) -> np.ndarray:
    """The normalised posterior density of log t."""
    return solution.log_density(log_ratio) - solution.line.log_mass[0]


def log_prior_density(prior: CSPrior, log_ratio: np.ndarray) -> np.ndarray:
    """The normalised prior density of log t."""
    (shape_b, scale_b), (shape_w, scale_w) = prior.between, prior.within
    kernel = ratio_log_kernel(log_ratio - np.log(scale_b / scale_w), shape_b, shape_w)
    return kernel - betaln(shape_b, shape_w)


def _log_prior_mass(prior: CSPrior, bounds: Range) -> float:
    # The incomplete beta function underflows in a tail, and cancels over a short range.
    decay = (prior.within[0], prior.between[0])
    line = LineDensity(lambda log_ratio: log_prior_density(prior, log_ratio), decay, bounds)
    return float(line.log_mass[0])
