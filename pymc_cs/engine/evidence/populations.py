"""The evidence for hypotheses about the covariances of several independent populations.

Every population has separate flat coefficients under every hypothesis, and all share one d.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import gammaln

from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.evidence import Evidence
from pymc_cs.engine.evidence.co_precision import co_precision_density
from pymc_cs.engine.evidence.correlation import log_posterior_density, log_prior_density
from pymc_cs.engine.evidence.ordering import log_order_probabilities
from pymc_cs.engine.integration.line import LineDensity, LogDensity
from pymc_cs.engine.line.profile import Profile
from pymc_cs.engine.line.quadrature import conditional_scale, marginal_log_density
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.line.solve import solve, tail_decay
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.prior import CSPrior, centred_prior, log_kernel_integral

#: The largest ratio of two populations' variances at which their co-precisions fit on one line.
WIDEST_RATIO = 1e30


def evidence_of_sharing(
    populations: Sequence[Whitened], d: int, weight: float, with_equal_iccs: bool
) -> Evidence:
    """The evidence for a common covariance, for separate ones and, if asked, for equal ICCs."""
    variances = [data.within_mean_square() for data in populations]
    pooled = np.average(variances, weights=[data.within_dof for data in populations])
    prior = centred_prior(float(pooled), weight / 2)
    if with_equal_iccs:
        # The pooled scale would pull the ICC of a population with a small variance towards zero.
        solutions = _solve_each(populations, "icc", d, weight)
    else:
        solutions = [solve(data, prior, d) for data in populations]
    separate = sum(solution.log_evidence for solution in solutions)
    equal = [separate + _log_factor_of_equal_iccs(solutions)] if with_equal_iccs else []
    return Evidence(np.array([_evidence_of_common(populations, prior, d), separate, *equal]))


def evidence_of_order(
    populations: Sequence[Whitened],
    order: Sequence[int],
    quantity: str,
    d: int,
    weight: float,
    with_equal_iccs: bool,
) -> Evidence:
    """The evidence that the quantity increases along ``order``, that it does not and, if asked,
    that those populations' ICCs are equal. Every order is as likely beforehand.
    """
    solutions = _solve_each(populations, quantity, d, weight)
    ordered = [solutions[index] for index in order]
    if quantity == "icc":  # at one d, the ICCs are in the order of their log t
        densities: list[LogDensity] = [partial(log_posterior_density, each) for each in ordered]
    else:
        unit = 1e-12 / d / max(data.within_mean_square() for data in populations)
        densities = [co_precision_density(each, unit) for each in ordered]
    one_order = -gammaln(len(order) + 1)
    log_odds = np.array([one_order, np.log1p(-np.exp(one_order))])
    log_factors = log_order_probabilities(densities) - log_odds
    if with_equal_iccs:
        log_factors = np.append(log_factors, _log_factor_of_equal_iccs(ordered))
        log_odds = np.append(log_odds, 0)
    return Evidence(sum(solution.log_evidence for solution in solutions) + log_factors, log_odds)


def _solve_each(
    populations: Sequence[Whitened], quantity: str, d: int, weight: float
) -> list[LineSolution]:
    """Independent posteriors, under priors that give the quantity one distribution in all."""
    variances = [data.within_mean_square() for data in populations]
    # An ICC has no units, so each prior can take its population's scale. Co-precisions need
    # one: the smallest, since an inverse gamma yields to larger values but not to smaller ones.
    scales = variances if quantity == "icc" else [min(variances)] * len(variances)
    return [
        solve(data, centred_prior(scale, weight / 2), d)
        for data, scale in zip(populations, scales, strict=True)
    ]


def _log_factor_of_equal_iccs(solutions: Sequence[LineSolution]) -> float:
    """The log Bayes factor of one shared t, with a w for each population, against a t for each.

    The shared t has the prior that each separate t has, and w its prior given t.
    """
    prior, repeats = solutions[0].conjugate_prior, len(solutions) - 1

    def log_density(log_ratio: np.ndarray) -> np.ndarray:
        product = np.sum([log_posterior_density(each, log_ratio) for each in solutions], axis=0)
        return product - repeats * log_prior_density(prior, log_ratio)

    decay = _shared_decay([solution.decay for solution in solutions], prior)
    return float(LineDensity(log_density, decay).log_mass[0])


def _evidence_of_common(populations: Sequence[Whitened], prior: CSPrior, d: int) -> float:
    """The log evidence for one covariance. The populations' likelihood terms simply add up."""
    (shape_b, scale_b), (shape_w, scale_w) = prior.between, prior.within
    profiles = [Profile(data, d) for data in populations]
    residual_dof = sum(data.n_rows - data.n_coefficients for data in populations)
    shape = shape_b + shape_w + residual_dof / 2

    def log_density(log_ratio: np.ndarray) -> np.ndarray:
        log_determinant, rss = np.sum([part.log_terms(log_ratio) for part in profiles], axis=0)
        scale = conditional_scale(log_ratio, rss, scale_b, scale_w)
        return marginal_log_density(log_ratio, log_determinant, scale, shape_b, shape)

    decay = _shared_decay([tail_decay(data, prior, d) for data in populations], prior)
    log_integral = gammaln(shape) + LineDensity(log_density, decay).log_mass[0]
    return float(log_integral - residual_dof / 2 * LOG_2PI - log_kernel_integral(prior))


def _shared_decay(decays: Sequence[tuple[float, float]], prior: CSPrior) -> tuple[float, float]:
    """The rates at which the tails of a shared log t fall. The prior's part counts only once."""
    repeated = (len(decays) - 1) * np.array([prior.within[0], prior.between[0]])
    low, high = np.sum(decays, axis=0) - repeated
    return low, high
