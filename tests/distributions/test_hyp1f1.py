import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

from pymc_cs.distributions._kernels.hyp1f1 import log_euler_integral, peak_log_odds
from pymc_cs.distributions._kernels.kummer_draws import envelope_below
from tests.distributions.kummer_checks import SHAPES, TILTS, assert_accurate, log_uniform
from tests.distributions.kummer_references import euler_integral, kummer_log_odds_density, mp


@pytest.mark.parametrize(
    ("a", "b", "z"),
    [
        (2, 3, -1.5),
        (0.05, 0.05, -40),
        (0.05, 7, 900),
        (300, 1200, 5000),
        (1e5, 0.5, 0),
        (3, 2, 1e5),
    ],
)
def test_kernel_and_reference_series_match_mpmath(a, b, z):
    def exact(a, b, z):
        return mp.log(mp.beta(a, b) * mp.hyp1f1(a, a + b, z, maxterms=10**5))

    point = tuple(map(mp.mpf, (a, b, z)))
    expected = [exact(*point), *(mp.diff(exact, point, order) for order in np.eye(3, dtype=int))]
    expected = np.array(expected, dtype=float)
    np.testing.assert_allclose(np.array(euler_integral(a, b, z), float), expected, rtol=1e-14)
    np.testing.assert_allclose(log_euler_integral(*map(float, point)), expected, rtol=1e-11)


@settings(max_examples=12)
@given(SHAPES, SHAPES, TILTS)
def test_accuracy_across_the_range(a, b, z):
    assert_accurate(log_euler_integral(a, b, z), np.array(euler_integral(a, b, z), dtype=float))


@settings(max_examples=300)
@example(1.67e-5, 1.0, 2.0)
@example(1e-8, 1.0, 2.0)
@example(8.4e6, 5e-4, -4.0)
@given(log_uniform(1e-8, 1e9), log_uniform(1e-8, 1e9), st.floats(-1e9, 1e9))
def test_raising_a_shape_multiplies_by_the_mean_even_beyond_the_range(a, b, z):
    value, _, _, mean = log_euler_integral(a, b, z)
    rounding = 1e-13 * max(10, abs(value), abs(z))
    assert log_euler_integral(a + 1, b, z)[0] - value == pytest.approx(np.log(mean), abs=rounding)


@pytest.mark.parametrize(
    "arguments", [(0.0, 1.0, 1.0), (1.0, -1.0, 1.0), (np.inf, 1.0, 1.0), (1.0, 1.0, np.nan)]
)
def test_bad_arguments_give_nan(arguments):
    assert np.isnan(log_euler_integral(*arguments)).all()


@settings(max_examples=12)
@given(SHAPES, SHAPES, TILTS)
def test_rejection_envelope_covers_the_density_without_much_waste(a, b, z):
    peak = peak_log_odds(a, b, z)
    area, width, log_height, rate = envelope_below(a, b, z, peak)
    distances = np.r_[0, np.geomspace(1e-5, 1e3, 2000)]
    log_density = kummer_log_odds_density(peak - distances, a, b, -z)[0]
    log_envelope = np.where(distances <= width, 0, log_height - rate * (distances - width))
    assert np.all(log_density - log_density[0] <= log_envelope + 1e-8)
    total_area = area + envelope_below(b, a, -z, -peak)[0]
    assert np.exp(-log_density[0]) / total_area > 0.2


@given(SHAPES, SHAPES)
def test_no_tilt_is_the_beta_function(a, b):
    by_sum = special.digamma(a + b)
    expected = [float(mp.log(mp.beta(a, b))), special.digamma(a) - by_sum]
    expected += [special.digamma(b) - by_sum, a / (a + b)]
    assert_accurate(log_euler_integral(a, b, 0.0), expected)
