"""Data that a model fits exactly are refused or solved rightly, whatever the rounding."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_cs as cs
from tests.models.hierarchies import GROUP, RATER, J, U, X, Y
from tests.models.test_hierarchy import assert_as_by_brute_force


def normal(name, **options):
    return pm.Normal(name, 0, 10, **options)


def effects():
    return pm.Normal("a", normal("m"), pm.HalfNormal("sd_a"), shape=J)[GROUP]


def one_arm(sd):
    arm = np.minimum(RATER, 1)
    sds = pt.stack([sd, pm.HalfNormal("other")])
    return normal("m", shape=2)[arm], sds[arm], np.where(arm, Y, 0.3)


# From an sd to the mean, the sd and the data.
EXACT_FITS = {
    "constant": lambda sd: (normal("m"), sd, [3.0] * 5),
    "zeros": lambda sd: (normal("m"), sd, [0.0] * 5),
    "rounded": lambda sd: (normal("m"), sd, [0.1 + 0.2, 0.3, 0.3]),
    "two rows": lambda sd: (normal("m"), sd, [0.7, 0.7]),
    "many rows": lambda sd: (normal("m"), sd, [0.1] * 20_000),
    "line": lambda sd: (pm.Flat("m") + normal("b") * X, sd, 1e6 + 0.1 * X),
    "known offset": lambda sd: (1e6 + normal("b") * X, sd, 1e6 + 0.1 * X),
    "far covariate": lambda sd: (pm.Flat("m") + normal("b") * (X + 1e6), sd, 0.1 * X),
    "one arm": one_arm,
    "groups": lambda sd: (effects(), sd, U[GROUP]),
    "groups and a slope": lambda sd: (effects() + normal("b") * X, sd, U[GROUP] + 0.3 * X),
}
# The second hides the infinite mass at zero behind a valley.
POSITIVE_AT_ZERO = {
    "half normal": lambda: pm.HalfNormal("sd", 2),
    "far from zero": lambda: pm.TruncatedNormal("sd", 500, 5, lower=0),
}


@pytest.mark.parametrize("prior", POSITIVE_AT_ZERO)
@pytest.mark.parametrize("case", EXACT_FITS)
def test_an_improper_posterior_is_refused(case, prior):
    with pm.Model():
        mean, sd, y = EXACT_FITS[case](POSITIVE_AT_ZERO[prior]())
        pm.Normal("y", mean, sd, observed=y)
        verdict = cs.recognize()
    assert not verdict.exact and "improper" in verdict.reason and "'sd'" in verdict.reason


@pytest.mark.parametrize(
    ("rest", "is_proper"),
    [
        (0.1 * X, False),
        (U[np.arange(24) // 4], False),
        (np.tile([0.1, -0.1], 12), False),
        (Y, True),
    ],
    ids=["a line", "nothing within", "nothing between", "noise"],
)
def test_a_large_known_mean_under_the_reference_prior(rest, is_proper):
    with pm.Model():
        sigma, known = cs.CSImproper("sigma", 4), 1e6 * np.sin(np.arange(24))
        mean = known + pm.Flat("b") * X
        cs.CSNormal("y", mean, sigma, groups=np.arange(24) // 4, observed=known + 1e-3 * rest)
        verdict = cs.recognize()
    assert (verdict.exact, "improper" in verdict.reason) == (is_proper, not is_proper)


def test_a_proper_posterior_below_the_rounding_is_refused():
    with pm.Model():  # its mode is at exp(−100)
        pm.Normal("y", normal("m"), pm.LogNormal("sd", 0, 5), observed=[3.0] * 5)
        assert "exactly" in cs.recognize().reason


@pytest.mark.parametrize(
    ("prior", "reference", "n"),
    [
        (lambda: pm.InverseGamma("sd", 3, 2), stats.invgamma(3, scale=2), 5),
        (lambda: pm.LogNormal("sd", 0, 1), stats.lognorm(1), 5),
        (lambda: pm.Gamma("sd", 5, 1), stats.gamma(5), 5),
        (lambda: pm.HalfNormal("sd", 2), stats.halfnorm(scale=2), 1),
    ],
)
def test_constant_data_with_a_proper_posterior(prior, reference, n):
    with pm.Model() as model:
        pm.Normal("y", normal("m"), prior(), observed=[0.3] * n)
    sd = np.geomspace(1e-9, 1e3, 20_000)
    log_likelihood = stats.norm(0, np.sqrt(sd**2 + 100 * n)).logpdf(0.3 * np.sqrt(n))
    log_likelihood += (n - 1) * stats.norm(0, sd).logpdf(0)
    assert_as_by_brute_force(model, "sd", sd, reference.logpdf(sd) + log_likelihood)


def test_small_noise_is_not_taken_for_rounding():
    with pm.Model():
        pm.Normal("y", pm.Flat("m"), pm.HalfNormal("sd"), observed=1e6 + 1e-5 * Y)
        draws = cs.sample(method="exact", random_seed=0).posterior["sd"]
    squares = np.sum((Y - Y.mean()) ** 2) * 1e-10 / draws.to_numpy().ravel() ** 2
    assert stats.kstest(squares, stats.chi2(len(Y) - 2).cdf).pvalue > 1e-3
