"""The variances and correlations of several groupings, with no Monte Carlo error."""

from functools import partial

import numpy as np
from scipy.special import gammainccinv

from pymc_cs.exact.integration.pushforward import Independent
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.summaries.student import Marginals


def component_marginals(solution: Several, levels: np.ndarray) -> Marginals:
    """The variance, each component, and the within variance. A missing moment is not finite."""
    rows, (_, means, products) = solution.strata.variances, solution.generator_moments
    mean, sd = np.empty((2, len(rows)))
    for index, row in enumerate(rows):
        used = row != 0
        weights, second = row[used], products[np.ix_(used, used)]
        with np.errstate(invalid="ignore"):
            mean[index] = weights @ means[used]
        finite = np.isfinite(second).all()
        sd[index] = np.sqrt(weights @ second @ weights - mean[index] ** 2) if finite else np.inf
    quantiles = np.array([_quantiles(solution, row, levels) for row in rows])
    positive = [1, *map(solution.prob_positive, range(len(solution.spans))), 1]
    return Marginals(mean, sd, quantiles, np.array(positive, dtype=float))


def _quantiles(solution: Several, row: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """A variance is a function of the point, over an independent gamma."""

    def numerator(points: np.ndarray) -> np.ndarray:
        return (row[0] + np.exp(points[..., :-1]) @ row[1:]) * np.exp(points[..., -1])

    # Tabulated through asinh, on which scale a heavy tail is nearly straight.
    unit = np.exp(solution.mean_of(lambda points: np.log(np.abs(numerator(points)) + 1e-300))) / 3
    first = solution.distribution(lambda points: np.arcsinh(numerator(points) / unit))
    gamma = partial(gammainccinv, solution.shape)
    both = Independent([lambda u: np.sinh(first.ppf(u)), lambda u: solution.shape / gamma(u)])
    found = both.distribution(lambda pair: np.arcsinh(pair[..., 0] * pair[..., 1]))
    return np.sinh(found.ppf(levels)) * unit / solution.shape


def icc_marginals(solution: Several, levels: np.ndarray) -> Marginals:
    """Of each grouping's ICC."""
    mean = solution.mean_of(solution.iccs_at)
    variance = solution.mean_of(lambda points: (solution.iccs_at(points) - mean) ** 2)
    found = solution.icc_distributions
    positive = [1.0 if solution.positive else 1 - own.cdf(0) for own in found]
    if not solution.positive:  # the same event, and so the same figure
        outermost = solution.grouped.groupings.chain[-1]
        positive[outermost] = solution.prob_positive(outermost)
    quantiles = np.array([own.ppf(levels) for own in found])
    return Marginals(mean, np.sqrt(variance), quantiles, np.array(positive))


def agreement_marginals(solution: Several, sizes: list[float], levels: np.ndarray) -> Marginals:
    """The first component's share of the variance of a mean over that many of all else."""
    assert solution.positive

    def single(points: np.ndarray) -> np.ndarray:
        ratios = solution.strata.ratios(points[..., :-1])
        return ratios[..., 0] / (1 + ratios.sum(axis=-1))

    def of_means(share: np.ndarray) -> np.ndarray:
        return share[:, None] / (share[:, None] + (1 - share[:, None]) / sizes)

    mean = solution.mean_of(lambda points: of_means(single(points)))
    sd = np.sqrt(solution.mean_of(lambda points: (of_means(single(points)) - mean) ** 2))
    quantiles = of_means(solution.distribution(single).ppf(levels)).T
    return Marginals(mean, sd, quantiles, np.ones(len(sizes)))
