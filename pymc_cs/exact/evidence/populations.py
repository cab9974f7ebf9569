"""The evidence for hypotheses about the covariances of several independent populations.

Every population has its own flat coefficients under every hypothesis, and all share one d.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.evidence.co_precision import co_precision_density
from pymc_cs.exact.evidence.ordering import log_order_probabilities
from pymc_cs.exact.integration.line import LineDensity, LogDensity
from pymc_cs.exact.likelihood.profile import Profile
from pymc_cs.exact.normal import LOG_2PI
from pymc_cs.exact.prior import CSPrior, centred_prior, log_kernel_integral
from pymc_cs.exact.solutions.quadrature import conditional_scale, marginal_log_density
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.solutions.solve import solve, tail_decay

#: The largest ratio of two populations' variances at which their co-precisions fit on one line.
WIDEST_RATIO = 1e30


def evidence_of_sharing(populations: Sequence[Whitened], d: int, weight: float) -> np.ndarray:
    """The log evidence of one common covariance, and of a separate one for each population."""
    variance = np.average(
        [data.within_mean_square() for data in populations],
        weights=[data.within_dof for data in populations],
    )
    prior = centred_prior(float(variance), weight / 2)
    separate = sum(solve(data, prior, d).log_evidence for data in populations)
    return np.array([_evidence_of_common(populations, prior, d), separate])


def evidence_of_order(
    populations: Sequence[Whitened], order: Sequence[int], quantity: str, d: int, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """The log evidence that the quantity increases along ``order`` and that it does not; and the
    log prior mass of each.

    The prior of the quantity is the same in every population, so every order is as likely.
    """
    variances = [data.within_mean_square() for data in populations]
    # An ICC has no units, so each prior can follow its own population's. Co-precisions need one
    # scale: the smallest, since an inverse gamma yields to larger values but not to smaller ones.
    scales = variances if quantity == "icc" else [min(variances)] * len(variances)
    solutions = [
        solve(data, centred_prior(scale, weight / 2), d)
        for data, scale in zip(populations, scales, strict=True)
    ]
    unit = 1e-12 / d / max(variances)
    densities = [
        _log_ratio_density(solution) if quantity == "icc" else co_precision_density(solution, unit)
        for solution in (solutions[index] for index in order)
    ]
    one_order = -gammaln(len(order) + 1)
    before = np.array([one_order, np.log1p(-np.exp(one_order))])
    after = np.array(log_order_probabilities(densities))
    return sum(solution.log_evidence for solution in solutions) + after - before, before


def _log_ratio_density(solution: Solution) -> LogDensity:
    """At one d, the ICCs are in the order of their log t."""
    return lambda log_ratio: solution.log_density(log_ratio) - solution.line.log_mass[0]


def _evidence_of_common(populations: Sequence[Whitened], prior: CSPrior, d: int) -> float:
    """The design is block diagonal, so its log determinant and sum of squares are sums."""
    (shape_b, scale_b), (shape_w, scale_w) = prior.between, prior.within
    profiles = [Profile(data, d) for data in populations]
    residual_dof = sum(data.n_rows - data.n_coefficients for data in populations)
    shape = shape_b + shape_w + residual_dof / 2

    def log_density(log_ratio: np.ndarray) -> np.ndarray:
        log_determinant, rss = np.sum([part.log_terms(log_ratio) for part in profiles], axis=0)
        scale = conditional_scale(log_ratio, rss, scale_b, scale_w)
        return marginal_log_density(log_ratio, log_determinant, scale, shape_b, shape)

    # Each population's rates of decay include the prior's, which counts only once.
    decay = np.sum([tail_decay(data, prior, d) for data in populations], axis=0)
    low, high = decay - (len(populations) - 1) * np.array([shape_w, shape_b])
    log_integral = gammaln(shape) + LineDensity(log_density, (low, high)).log_mass[0]
    return float(log_integral - residual_dof / 2 * LOG_2PI - log_kernel_integral(prior))
