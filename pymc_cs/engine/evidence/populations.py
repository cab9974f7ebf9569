"""The evidence for hypotheses about the covariances of several independent populations.

Every population has its own flat coefficients under every hypothesis, and all share one d.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.evidence.co_precision import co_precision_density
from pymc_cs.engine.evidence.correlation import log_prior_density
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


def pooled_prior(populations: Sequence[Whitened], weight: float) -> CSPrior:
    variance = np.average(
        [data.within_mean_square() for data in populations],
        weights=[data.within_dof for data in populations],
    )
    return centred_prior(float(variance), weight / 2)


def solve_each(
    populations: Sequence[Whitened], quantity: str, d: int, weight: float
) -> list[LineSolution]:
    """Independent posteriors, under priors that give the quantity one distribution in all."""
    variances = [data.within_mean_square() for data in populations]
    # An ICC has no units, so each prior can follow its own population's. Co-precisions need one
    # scale: the smallest, since an inverse gamma yields to larger values but not to smaller ones.
    scales = variances if quantity == "icc" else [min(variances)] * len(variances)
    return [
        solve(data, centred_prior(scale, weight / 2), d)
        for data, scale in zip(populations, scales, strict=True)
    ]


def evidence_of_separate(solutions: Sequence[LineSolution]) -> float:
    return sum(solution.log_evidence for solution in solutions)


def evidence_of_equal_iccs(solutions: Sequence[LineSolution], chosen: Sequence[int]) -> float:
    """The log evidence that the chosen populations share t, while each keeps its own w.

    The shared t has the prior that each population's own t has, and w its prior given t.
    """
    densities = [_log_ratio_density(solutions[index]) for index in chosen]
    prior, repeats = solutions[0].conjugate_prior, len(chosen) - 1

    def log_density(log_ratio: np.ndarray) -> np.ndarray:
        product = np.sum([density(log_ratio) for density in densities], axis=0)
        return product - repeats * log_prior_density(prior, log_ratio)

    decay = _shared_decay([solutions[index].decay for index in chosen], prior)
    return evidence_of_separate(solutions) + float(LineDensity(log_density, decay).log_mass[0])


def evidence_of_order(
    solutions: Sequence[LineSolution], order: Sequence[int], quantity: str
) -> tuple[np.ndarray, np.ndarray]:
    """The log evidence that the quantity increases along ``order`` and that it does not; and the
    log prior mass of each.

    The prior of the quantity is the same in every population, so every order is as likely.
    """
    unit = 1e-12 / solutions[0].d / max(each.data.within_mean_square() for each in solutions)
    densities = [
        _log_ratio_density(solution) if quantity == "icc" else co_precision_density(solution, unit)
        for solution in (solutions[index] for index in order)
    ]
    one_order = -gammaln(len(order) + 1)
    before = np.array([one_order, np.log1p(-np.exp(one_order))])
    after = np.array(log_order_probabilities(densities))
    return evidence_of_separate(solutions) + after - before, before


def _log_ratio_density(solution: LineSolution) -> LogDensity:
    """At one d, the ICCs are in the order of their log t."""
    return lambda log_ratio: solution.log_density(log_ratio) - solution.line.log_mass[0]


def evidence_of_common(populations: Sequence[Whitened], prior: CSPrior, d: int) -> float:
    """The design is block diagonal, so its log determinant and sum of squares are sums."""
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
    """Each population's rates of decay include the prior's, which counts only once."""
    repeated = (len(decays) - 1) * np.array([prior.within[0], prior.between[0]])
    low, high = np.sum(decays, axis=0) - repeated
    return low, high
