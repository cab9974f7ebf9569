"""The integrators, on densities whose answers are known."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from scipy.special import digamma, gammaln

from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.chebyshev import interpolant
from pymc_cs.engine.integration.gauss import GaussRules
from pymc_cs.engine.integration.grid import GridDensity
from pymc_cs.engine.integration.pushforward import Independent

LEVELS = np.array([0.025, 0.5, 0.975])


def log_gammas(shapes):
    """The logs of independent inverse gammas of scale one."""
    return lambda x: np.sum(-np.asarray(shapes) * x - np.exp(-x), axis=1)


@pytest.mark.parametrize("thorough", [True, False])
@pytest.mark.parametrize("shapes", [[0.6], [0.6, 3], [5e4, 1.1], [2, 0.6, 40], [3, 9, 2, 100]])
def test_skewed_densities(shapes, thorough):
    grid = GridDensity(log_gammas(shapes), np.ones(len(shapes)), thorough=thorough)
    assert grid.log_mass == pytest.approx(gammaln(shapes).sum(), abs=1e-4)
    draws = grid.draw(5000, np.random.default_rng(0))
    for column, shape in zip(draws.T, shapes, strict=True):
        assert stats.kstest(np.exp(column), stats.invgamma(shape).cdf).pvalue > 1e-3
    points, weights = grid.rule()
    np.testing.assert_allclose(weights @ points, -digamma(shapes), atol=1e-3)


@pytest.mark.parametrize("shapes", [[0.6, 3], [4, 4], [2, 0.6, 40]])
def test_the_distribution_of_a_function(shapes):
    spaces = [
        GridDensity(log_gammas(shapes), np.zeros(len(shapes))),
        Independent([lambda u, a=a: np.log(stats.invgamma(a).ppf(u)) for a in shapes]),
    ]
    expected = stats.beta(shapes[1], shapes[0])
    for space in spaces:
        found = space.distribution(lambda x: 1 / (1 + np.exp(x[..., 1] - x[..., 0])))
        np.testing.assert_allclose(found.ppf(LEVELS), expected.ppf(LEVELS), atol=5e-4)
        assert found.cdf(0.6) == pytest.approx(expected.cdf(0.6), abs=3e-4)
        assert found.density(np.array([0.6]))[0] == pytest.approx(expected.pdf(0.6), rel=0.02)


def test_heavy_tails_keep_their_moments_or_have_none():
    grid = GridDensity(log_gammas([1.1, 2.1]), np.zeros(2))
    moments = grid.mean_of(lambda x: np.exp(np.hstack([x, 2 * x])))
    np.testing.assert_allclose(moments, [10, 1 / 1.1, np.inf, 1 / 0.11], rtol=0.01)


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.9999])
def test_correlated_and_badly_scaled(correlation):
    sds = np.array([300, 1e-3])
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    grid = GridDensity(lambda x: normal.logpdf((x - [1500, 2]) / sds), np.zeros(2))
    assert grid.log_mass == pytest.approx(np.log(sds.prod()), abs=1e-4)
    found = np.corrcoef(grid.draw(4000, np.random.default_rng(0)).T)[0, 1]
    assert np.arctanh(found) == pytest.approx(np.arctanh(correlation), abs=0.06)


@pytest.mark.parametrize("other", [[6, 0], [5, -7], [1.2, 1.2]])
def test_a_second_mode_is_found(other):
    first, second = stats.multivariate_normal([0, 0], 0.09), stats.multivariate_normal(other, 0.2)
    grid = GridDensity(lambda x: np.logaddexp(first.logpdf(x), second.logpdf(x) - 1), np.zeros(2))
    assert grid.log_mass == pytest.approx(np.logaddexp(0, -1), abs=2e-4)


def test_a_funnel():
    def funnel(x):
        return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1], 0, np.exp(x[:, 0] / 2))

    assert GridDensity(funnel, np.ones(2)).log_mass == pytest.approx(0, abs=2e-4)


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x: -(x[:, 0] ** 2) + np.logaddexp(-(x[:, 1] ** 2), -8),
        lambda x: x[:, 0] - x[:, 1] ** 2,
        lambda x: np.where(x.sum(axis=1) < 1, -(x**2).sum(axis=1), -np.inf),
        lambda x: -(x**2).sum(axis=1) + 0.01 * np.sin(1e4 * x[:, 0]),
        lambda x: np.full(len(x), np.nan),
    ],
    ids=["plateau", "rising", "edge", "noise", "nothing"],
)
def test_what_cannot_be_resolved_is_refused(log_density):
    with pytest.raises(UnresolvedError):
        GridDensity(log_density, np.zeros(2))


def test_a_gauss_rule_stands_in_for_many_nodes():
    nodes = np.linspace(-8, 8, 2001)
    points, weights = GaussRules(nodes, stats.norm.pdf(nodes)).rule(12)
    assert weights @ stats.norm.cdf(1 + points / 2) == pytest.approx(stats.norm.cdf(1.25**-0.5))


def test_an_interpolant_meets_its_tolerance_or_declines():
    points = np.random.default_rng(0).normal(size=(500, 2)) * [2, 0.1]

    def function(x):
        return np.column_stack([np.logaddexp(x[:, 0], x[:, 1]), np.exp(x[:, 1])])

    np.testing.assert_allclose(
        interpolant(function, points, 1e-7, 500)(points), function(points), atol=1e-6
    )
    assert interpolant(lambda x: np.abs(x), points, 1e-7, 500) is None


@pytest.mark.parametrize("shapes", [(0.7, 0.7), (0.6, 1.1), (1.1, 1.6), (2.6, 4), (4.6, 10)])
def test_the_upper_quantile_of_a_sum_of_two_variances(shapes):
    """Far out in either variance, the sum is level along the other, and few lines make steps."""
    first, second = map(stats.invgamma, shapes)
    grid = GridDensity(log_gammas(shapes), np.zeros(2))
    total = grid.distribution(lambda points: np.logaddexp(points[..., 0], points[..., 1]))

    def excess(bound, level):
        def below(log_first):
            value = np.exp(log_first)
            return value * first.pdf(value) * second.cdf(bound - value)

        return integrate.fixed_quad(below, -5, np.log(bound), n=2000)[0] - level

    for level in (0.95, 0.975, 0.99):
        expected = optimize.brentq(excess, 0.1, 1e5, args=(level,))
        assert np.exp(total.ppf(level)) == pytest.approx(expected, rel=0.005)
