from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import integrate, stats

from pymc_cs.distributions.convolved_gamma import ConvolvedGamma
from tests.distributions import kummer_references as references
from tests.distributions.kummer_checks import (
    SHAPES,
    UNCOMPILED,
    assert_accurate,
    assert_draws_follow,
    evaluate,
    log_uniform,
    sampler,
    with_gradient,
)

QUANTITIES = (pm.logp, pm.logcdf, pm.logccdf)
HARD_PARAMETERS = [  # the first shape and rate, then the second
    (2, 1.5, 3, 1),
    (500, 1, 2000, 2),
    (3, 50, 20, 0.5),
    (0.05, 2, 0.05, 102),
    (1e5, 1e5, 0.05, 0.1),  # a spike with a long tail
    (0.05, 1e5, 1e5, 1.2e5),
    (1e5, 3, 1e5, 1),
]


def from_terms(shape1, rate1, shape2, rate2):
    return ConvolvedGamma.dist(shapes=(shape1, shape2), rates=(rate1, rate2))


def compute(quantity, *arguments):
    return with_gradient(quantity, from_terms, 4)(*arguments)


def integrated_tails(*arguments):
    return references.convolved_tails(partial(compute, pm.logp), *arguments)


def mean_and_sd(shape1, rate1, shape2, rate2):
    return shape1 / rate1 + shape2 / rate2, np.sqrt(shape1 / rate1**2 + shape2 / rate2**2)


def assert_matches_references(*arguments):
    expected = [references.convolved_logp(*arguments), *integrated_tails(*arguments)]
    for quantity, row in zip(QUANTITIES, expected, strict=True):
        assert_accurate(compute(quantity, *arguments), row)


@pytest.mark.parametrize(
    ("parameters", "x", "expected"),
    [
        ((2, 1.5, 3, 0.5), 2, -1.97495576990523),
        ((500, 1, 2000, -1), 1500, -4.37281618833445),
        ((3, 50, 20, 49.5), 40, -3.11264637069487),
        ((0.3, 2, 0.4, -100), 0.001, 3.81097245423636),
    ],
)
def test_logp_matches_mpmath_values(parameters, x, expected):
    logp = pm.logp(ConvolvedGamma.dist(*parameters), x)
    assert evaluate(logp) == pytest.approx(expected, abs=1e-11)


def test_density_and_cdf_are_the_convolution():
    first, second = stats.gamma(2.5, scale=1 / 3), stats.gamma(1.5, scale=1 / 0.4)
    for quantity, of_second in zip(QUANTITIES[:2], (second.pdf, second.cdf), strict=True):
        expected = integrate.quad(lambda y, f=of_second: first.pdf(y) * f(2 - y), 0, 2)[0]
        assert np.exp(compute(quantity, 2, 2.5, 3, 1.5, 0.4)[0]) == pytest.approx(expected)


@pytest.mark.parametrize("parameters", HARD_PARAMETERS)
def test_accuracy_near_the_mean_and_in_both_tails(parameters):
    mean, sd = mean_and_sd(*parameters)
    for x in (1e-6 * mean, mean * np.exp(-0.3 * sd / mean), mean + 0.2 * sd, 3 * mean + 3 * sd):
        assert_matches_references(x, *parameters)


@pytest.mark.parametrize("shapes", [(1, 1e5), (1e5, 0.5), (300, 1200), (1e5, 1e5)])
def test_a_derivative_of_zero_is_off_by_the_rounding_of_its_terms_alone(shapes):
    """With equal rates, each term's share of the sum's mean is its own mean."""
    in_rates = compute(pm.logp, sum(shapes), shapes[0], 1, shapes[1], 1)[[3, 5]]
    assert np.abs(in_rates).max() <= 1e-14 + 1e-15 * min(shapes)


@settings(max_examples=10)
@given(SHAPES, SHAPES, log_uniform(1e-4, 1e4), st.floats(-3, 3))
@example(1.0, np.exp(5), 1.0, 0.0)
@example(1.0, np.exp(8), np.exp(-4), 0.0)
def test_accuracy_across_the_range(shape1, shape2, rate2, score):
    # The test above has the point at which two large terms cancel to zero.
    assume(min(shape1, shape2) < 10 or max(abs(rate2 - 1), abs(score)) > 1e-6)
    mean, sd = mean_and_sd(shape1, 1, shape2, rate2)
    x = min(mean * np.exp(score * sd / mean), 1e6 / max(1, rate2))
    assert_matches_references(x, shape1, 1, shape2, rate2)


@settings(max_examples=150)
@given(log_uniform(1e-200, 1e6), SHAPES, log_uniform(1e-6, 1e6), SHAPES, log_uniform(1e-6, 1e6))
def test_the_cdf_grows_by_the_density_everywhere(x, shape1, rate1, shape2, rate2):
    rows = np.array([compute(each, x, shape1, rate1, shape2, rate2) for each in QUANTITIES])
    assert np.isfinite(rows).all()
    logp, *tails = rows
    log_tail, slope = min(tails, key=lambda row: row[0])[:2]
    assert log_tail + np.log(abs(slope)) == pytest.approx(logp[0], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("shape1", "shape2"), [(0.05, 0.3), (0.25, 0.75), (2, 3), (400, 7)])
def test_equal_rates_are_a_gamma_distribution_on_and_off_the_support(shape1, shape2):
    x = np.array([-np.inf, -1, 0, 0.02, 0.3, 2, 160, 250]) * (1 if shape1 < 400 else 1.5)
    x = x[(x <= 0) | (x > shape1 / 10)]  # SciPy underflows further out
    plain = stats.gamma(shape1 + shape2, scale=1 / 2.5)
    for quantity, expected in zip(
        QUANTITIES, (plain.logpdf, plain.logcdf, plain.logsf), strict=True
    ):
        actual = compute(quantity, x, shape1, 2.5, shape2, 2.5)[0]
        np.testing.assert_allclose(actual, expected(x), rtol=1e-10)


def test_limits_have_no_gradient():
    rows = np.array([compute(each, np.array([-1, np.inf]), 2, 1, 3, 4) for each in QUANTITIES])
    np.testing.assert_equal(rows[:, 0], [[-np.inf, -np.inf], [-np.inf, 0], [0, -np.inf]])
    assert (rows[:, 1:] == 0).all()


@pytest.mark.parametrize(
    "parameters", [(0, 1, 2, 1), (1, -1, 2, 1), (1, 1, np.nan, 1), (1, 1, 2, 0), (1, np.inf, 2, 1)]
)
def test_bad_parameters_are_refused(parameters):
    for quantity in QUANTITIES:
        with pytest.raises(ParameterValueError, match="rates > 0"):
            compute(quantity, 0.3, *parameters)
    with pytest.raises(ValueError, match="must be positive"):
        sampler(from_terms, 4)(1, *parameters)


@pytest.mark.parametrize("shape", [1e-20, 1e20])
def test_tails_are_nan_where_they_cannot_be_trusted(shape):
    for quantity in (pm.logcdf, pm.logccdf):
        assert np.isnan(compute(quantity, 0.3, shape, 1, 2, 3)[0])


def test_delta_must_be_below_beta():
    with pytest.raises(ParameterValueError, match="delta < beta"):
        evaluate(pm.logp(ConvolvedGamma.dist(2, 1.5, 3, 1.5), 1.0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "got none of them"),
        ({"alpha": 1, "beta": 2, "lam": 3}, "got alpha, beta, lam[.]"),
        ({"shapes": (1, 2)}, "got shapes[.]"),
        ({"delta": 0, "shapes": (1, 2), "rates": (1, 2)}, "got delta, shapes, rates"),
        ({"shapes": (1, 2, 3), "rates": (1, 2)}, "shapes must hold two entries.*got 3"),
        ({"shapes": (1, 2), "rates": 2.0}, r"rates must be a pair.*got shape \(\)"),
        ({"shapes": np.ones((2, 3)), "rates": (1, 2)}, r"shapes must be a pair.*\(2, 3\)"),
    ],
)
def test_wrong_parametrisations_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        ConvolvedGamma.dist(**arguments)


def test_a_pair_of_unknown_length_is_checked_when_it_is_known():
    shapes = pt.dvector()
    logp = pm.logp(ConvolvedGamma.dist(shapes=shapes, rates=(1, 2)), 1.0)
    with pytest.raises(AssertionError, match="SpecifyShape"):
        logp.eval({shapes: np.ones(3)}, mode=UNCOMPILED)


def test_every_parametrisation_gives_the_same_batch():
    first = np.array([2, 5, 9])
    expected = compute(pm.logp, 0.1, first, 100, 3, 200)[0]
    for batch in (
        ConvolvedGamma.dist(first, 100, 3, -100),  # 100 − (−100) overflows PyTensor's int8
        ConvolvedGamma.dist(shapes=(first, 3), rates=[100, 200]),
        ConvolvedGamma.dist(shapes=np.c_[first, [3] * 3], rates=pt.as_tensor([100, 200])),
    ):
        np.testing.assert_allclose(evaluate(pm.logp(batch, 0.1)), expected)
        np.testing.assert_allclose(evaluate(support_point(batch)), first / 100 + 3 / 200)
        assert pm.draw(batch, mode=UNCOMPILED).shape == (3,)

    larger = ConvolvedGamma.dist(first, 100, 3, -100, size=(4, 3))
    assert evaluate(support_point(larger)).shape == (4, 3)
    assert np.unique(pm.draw(larger, mode=UNCOMPILED)).size == 12


def test_a_tiny_rate_survives_beside_a_huge_one():
    logp = compute(pm.logp, 3e9, 2, 1e9, 4, 1e-9)[0]
    assert logp == pytest.approx(stats.gamma.logpdf(3e9, 4, scale=1e9), abs=1e-10)


@pytest.mark.parametrize("parameters", HARD_PARAMETERS[:5:2])
def test_draws_follow_the_integrated_density(parameters):
    draws = sampler(from_terms, 4)(200_000, *parameters)
    assert_draws_follow(draws, lambda x: np.exp(integrated_tails(x, *parameters)[0, 0]))


def test_truncation_far_in_the_upper_tail():
    # Out there only the slower of two exponential terms is left, and it has no memory.
    truncated = pm.Truncated.dist(ConvolvedGamma.dist(shapes=(1, 1), rates=(2, 5)), lower=900)
    assert evaluate(pm.logp(truncated, 901)) == pytest.approx(np.log(2) - 2, abs=1e-10)
