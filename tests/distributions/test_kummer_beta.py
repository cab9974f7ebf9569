import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from pytensor.gradient import NullTypeGradError
from scipy import integrate, special, stats

from pymc_cs.distributions.kummer_beta import KummerBeta
from tests.distributions import kummer_references as references
from tests.distributions.kummer_checks import (
    REWRITTEN,
    SHAPES,
    TILTS,
    UNCOMPILED,
    assert_accurate,
    assert_draws_follow,
    evaluate,
    sampler,
    with_gradient,
)

QUANTITIES = (pm.logp, pm.logcdf, pm.logccdf)
HARD_PARAMETERS = [
    (2, 3, 1.5),
    (300, 1200, -5000),
    (0.05, 0.05, 8),  # a pile at each end
    (0.05, 1e5, 1e6),
    (0.05, 1e5, -101_200),  # a narrow peak beside a long shelf
    (1e5, 1e5, -1e6),
    (1e5, 0.3, 2e5),
]


def compute(quantity, x, alpha, beta, lam, loc=0, scale=1):
    return with_gradient(quantity, KummerBeta.dist, 5)(x, alpha, beta, lam, loc, scale)


def assert_matches_references(*arguments):
    expected = [references.kummer_logp(*arguments), *references.kummer_tails(*arguments)]
    for quantity, row in zip(QUANTITIES, expected, strict=True):
        assert_accurate(compute(quantity, *arguments)[:5], row)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((0.3, 2, 3, 1.5), 0.674063979385738),
        ((0.02, 0.5, 0.5, 40), 2.43177254227916),
        ((0.75, 300, 1200, -5000), -4.40560096664446),
        ((0.0001, 2, 5000, 30000), 8.21589641253357),
    ],
)
def test_logp_matches_mpmath_values(arguments, expected):
    assert compute(pm.logp, *arguments)[0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("parameters", HARD_PARAMETERS)
def test_accuracy_near_the_peak_and_in_both_tails(parameters):
    peak = references.kummer_peak(*parameters)
    for log_odds in (peak - 0.002, peak + 0.003, -80, 25):
        assert_matches_references(special.expit(log_odds), *parameters)


@settings(max_examples=10)
@given(SHAPES, SHAPES, TILTS, st.floats(0.1, 4), st.sampled_from([-1, 1]))
def test_accuracy_across_the_range(alpha, beta, lam, distance, side):
    offset = side * distance / min(alpha, beta) ** 0.5
    log_odds = min(references.kummer_peak(alpha, beta, lam) + offset, 30)
    assert_matches_references(special.expit(log_odds), alpha, beta, lam)


@settings(max_examples=150)
@given(st.floats(1e-300, 1, exclude_max=True), SHAPES, SHAPES, TILTS)
def test_everything_is_finite_inside_the_support(x, alpha, beta, lam):
    logp, logcdf, logccdf = (compute(quantity, x, alpha, beta, lam) for quantity in QUANTITIES)
    assert np.isfinite([logp, logcdf, logccdf]).all()
    assert np.logaddexp(logcdf[0], logccdf[0]) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("alpha", "beta"), [(0.05, 0.3), (1, 1), (1, 4), (4, 1), (40, 7)])
def test_no_tilt_is_a_beta_distribution_on_and_off_the_support(alpha, beta):
    x = np.array([-np.inf, -3, -2, -1.999, -1, 0.5, 1.9999, 2, 7, np.inf])
    plain = stats.beta(alpha, beta, loc=-2, scale=4)
    for quantity, expected in zip(
        QUANTITIES, (plain.logpdf, plain.logcdf, plain.logsf), strict=True
    ):
        actual = compute(quantity, x, alpha, beta, 0, -2, 4)[0]
        np.testing.assert_allclose(actual, expected(x), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_gradient_with_loc_and_scale_matches_differences(quantity):
    point = np.array([0.4, 1, 1, -2.5, -1, 3])  # shapes of exactly 1 take a branch of their own
    steps = 1e-6 * np.eye(6)
    ahead, behind = (compute(quantity, *(point + sign * steps).T)[0] for sign in (1, -1))
    np.testing.assert_allclose(compute(quantity, *point)[1:], (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_gradient_is_zero_outside_the_support(quantity):
    assert (compute(quantity, np.array([-0.5, 1.5]), 2, 3, 1.5)[1:] == 0).all()


@pytest.mark.parametrize("shape", [1e-20, 1e20])
def test_tails_are_nan_where_they_cannot_be_trusted(shape):
    for quantity in (pm.logcdf, pm.logccdf):
        assert np.isnan(compute(quantity, 0.3, shape, 2, 1)[0])


def test_second_derivatives_are_refused():
    lam = pt.dscalar()
    slope = pt.grad(pm.logp(KummerBeta.dist(2, 3, lam), 0.3), lam)
    with pytest.raises(NullTypeGradError, match="first derivatives only"):
        pt.grad(slope, lam)


@pytest.mark.parametrize(
    "parameters",
    [
        (0, 3, 1, 0, 1),
        (2, -1, 1, 0, 1),
        (np.inf, 3, 1, 0, 1),
        (2, 3, np.nan, 0, 1),
        (2, 3, 1, -np.inf, 1),
        (2, 3, 1, 0, 0),
    ],
)
def test_bad_parameters_are_refused(parameters):
    for quantity in QUANTITIES:
        with pytest.raises(ParameterValueError, match="alpha > 0"):
            compute(quantity, 0.3, *parameters)
    with pytest.raises(ValueError, match=r"KummerBeta: .* finite"):
        sampler(KummerBeta.dist, 5)(1, *parameters)


@pytest.mark.parametrize("parameters", HARD_PARAMETERS)
def test_draws_follow_the_integrated_density(parameters):
    draws = sampler(KummerBeta.dist, 5)(200_000, *parameters, 0, 1)
    assert_draws_follow(draws, lambda x: np.exp(references.kummer_tails(x, *parameters)[0, 0]))


def test_draws_follow_loc_and_scale():
    draws = sampler(KummerBeta.dist, 5)(50_000, 2, 3, 0, -1, 3)
    assert_draws_follow(draws, stats.beta(2, 3, loc=-1, scale=3).cdf)


@pytest.mark.parametrize(("loc", "scale"), [(0, 1), (-1, 3), (0.1, 0.2), (-5, 5), (1e6, 1e-3)])
def test_draws_never_round_onto_an_end(loc, scale):
    parameters = (0.005, 0.005, 0.5, loc, scale)
    draws = sampler(KummerBeta.dist, 5)(500, *parameters)
    assert np.isfinite(compute(pm.logp, draws, *parameters)[0]).all()


def test_batches_broadcast():
    alpha, lam = np.array([[200], [900]]), np.array([-300, 0, 4000])
    batch = KummerBeta.dist(alpha, 500, lam, loc=1, scale=2)
    means = [[references.euler_integral(a, 500, -z)[3] for z in lam.tolist()] for a in (200, 900)]
    means = 1 + 2 * np.array(means, dtype=float)
    np.testing.assert_allclose(evaluate(support_point(batch)), means)
    np.testing.assert_allclose(pm.draw(batch, mode=UNCOMPILED, random_seed=1), means, atol=0.15)
    for quantity in QUANTITIES:
        expected = compute(quantity, 1.7, alpha, 500, lam, 1, 2)[0]
        np.testing.assert_allclose(evaluate(quantity(batch, 1.7)), expected)

    larger = KummerBeta.dist(alpha, 500, lam, size=(4, 2, 3))
    assert evaluate(support_point(larger)).shape == (4, 2, 3)
    assert np.unique(pm.draw(larger, mode=UNCOMPILED)).size == 24


def test_transform_follows_random_ends_and_stays_exact_where_the_value_rounds_onto_one():
    with pm.Model() as model:
        loc, scale = pm.Flat("loc"), pm.Flat("scale")
        share = KummerBeta("share", 0.05, 0.05, 2, loc=loc, scale=scale, shape=4)
    log_odds = np.array([-900, -0.7, 60, 900])
    point = {"loc": 0.1, "scale": 0.7, "share_interval__": log_odds}

    logp, gradient = model.compile_fn([model.logp(), model.dlogp()], mode=REWRITTEN)(point)
    x = special.expit(log_odds)
    assert logp == pytest.approx(
        references.kummer_log_odds_density(log_odds, 0.05, 0.05, 2)[0].sum()
    )
    expected = np.r_[0, 0, 0.05 * (1 - 2 * x) - 2 * x * (1 - x)]
    np.testing.assert_allclose(gradient, expected, atol=1e-12)

    [value] = model.replace_rvs_by_values([share])
    np.testing.assert_allclose(model.compile_fn(value, mode=UNCOMPILED)(point), 0.1 + 0.7 * x)


def test_truncation_renormalises():
    def density(x):
        return x * (1 - x) ** 2 * np.exp(-1.5 * x)

    truncated = pm.Truncated.dist(KummerBeta.dist(2, 3, 1.5), lower=0.2, upper=0.6)
    expected = np.log(density(0.3) / integrate.quad(density, 0.2, 0.6)[0])
    assert evaluate(pm.logp(truncated, 0.3)) == pytest.approx(expected, abs=1e-12)
