"""Orders of independent variables, and the co-precision's density, against formulas."""

import itertools

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, log_ndtr, logsumexp

import pymc_cs as cs
from pymc_cs.engine.evidence.co_precision import co_precision_density
from pymc_cs.engine.evidence.ordering import log_order_probabilities
from pymc_cs.posterior.posterior import solution_of


def normal(mean, sd):
    return lambda x: -(((x - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))


def log_of_exponential(log_rate):
    return lambda x: x + log_rate - np.exp(x + log_rate)


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-6, 1), st.floats(-6, 1))
def test_two_normals_however_far_in_the_tail(first, second, log_sd_first, log_sd_second):
    sds = np.exp([log_sd_first, log_sd_second])
    z = (second - first) / np.hypot(*sds)
    found = log_order_probabilities([normal(first, sds[0]), normal(second, sds[1])])
    np.testing.assert_allclose(found, log_ndtr([z, -z]), rtol=1e-9, atol=1e-7)


@given(st.lists(st.floats(-25, 25), min_size=2, max_size=6))
def test_exponential_clocks_ring_in_proportion_to_their_rates(log_rates):
    expected = sum(rate - logsumexp(log_rates[k:]) for k, rate in enumerate(log_rates))
    found = log_order_probabilities([log_of_exponential(rate) for rate in log_rates])
    assert found[0] == pytest.approx(expected, abs=1e-7)
    assert logsumexp(found) == pytest.approx(0, abs=1e-12)


def test_a_nearly_certain_order_has_an_accurate_complement():
    log_rates = [50.0, 10.0, -31.0, -70.0]
    with mpmath.workdps(60):
        rates = [mpmath.exp(rate) for rate in log_rates]
        ordered = mpmath.fprod(rate / sum(rates[k:]) for k, rate in enumerate(rates))
        expected = float(mpmath.log(1 - ordered))
    found = log_order_probabilities([log_of_exponential(rate) for rate in log_rates])
    assert found[1] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("count", [2, 5, 30])
def test_every_order_of_like_variables_is_as_likely(count):
    found, _ = log_order_probabilities([normal(0.3, 0.05)] * count)
    assert found == pytest.approx(-gammaln(count + 1), abs=1e-7)


def test_the_orders_of_variables_with_two_modes_add_up_to_one():
    def two_modes(first, second):
        return lambda x: np.logaddexp(normal(first, 0.1)(x), normal(second, 0.3)(x)) - np.log(2)

    densities = [two_modes(-5, 3), two_modes(2.9, -9), two_modes(0.4, 21)]
    logs = [log_order_probabilities(order)[0] for order in itertools.permutations(densities)]
    assert logsumexp(logs) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("n_groups", [3, 400])
@pytest.mark.parametrize("value", [-30, -0.2, -1e-4, 1e-7, 0.05, 8])
def test_the_co_precision_is_a_difference_of_gammas(n_groups, value):
    rng, d, unit = np.random.default_rng(0), 3, 1e-12
    posterior = cs.fit(rng.normal(size=(n_groups, d)) + rng.normal(size=(n_groups, 1)))
    updated = posterior.as_prior()
    between, within = (
        stats.gamma(a, scale=1 / s / d) for a, s in (updated.between, updated.within)
    )
    log_smaller = np.linspace(-45, 6, 40001)
    smaller = np.exp(log_smaller)
    joint = between.logpdf(smaller + max(value, 0)) + within.logpdf(smaller + max(-value, 0))
    expected = logsumexp(joint + log_smaller) + np.log(log_smaller[1] - log_smaller[0])

    density = co_precision_density(solution_of(posterior), unit)
    found = density(np.arcsinh([value / unit]))[0] - np.log(np.hypot(value, unit))
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-8)


def test_a_sharp_shoulder_on_a_gentle_density_is_resolved():
    def shouldered(x):
        return np.logaddexp(normal(0.9, 1)(x) + np.log(0.9), normal(1.1, 0.1)(x) + np.log(0.1))

    expected = stats.norm.cdf([0.6 / np.hypot(1, 1), 0.4 / np.hypot(0.1, 1)]) @ [0.9, 0.1]
    found, _ = log_order_probabilities([shouldered, normal(1.5, 1)])
    assert found == pytest.approx(np.log(expected), abs=1e-8)
