import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import pymc_cs as cs
from pymc_cs.engine.iterative.completion import CompletedGroups
from pymc_cs.engine.iterative.em import _Step
from pymc_cs.posterior.posterior import solution_of
from tests.reference import dense_logpdf, simulate
from tests.stack import assert_same_posterior


def dense_log_likelihood(y, X, groups, beta, pair):
    residuals = y - beta[0] - X @ beta[1:]
    return sum(dense_logpdf(residuals[groups == label], pair) for label in np.unique(groups))


@given(st.integers(0, 10**6), st.floats(-0.19, 0.95))
def test_the_log_likelihood_never_falls_and_is_the_dense_one(seed, icc):
    rng = np.random.default_rng(seed)
    y, groups = simulate(rng, np.append([6] * 4, rng.integers(1, 7, 8)), icc)
    X = rng.normal(size=(len(y), 1))
    fit = cs.maximum_likelihood(y, X, groups)
    assert fit.converged
    assert np.all(np.diff(fit.history) >= 0)
    beta, pair = fit.coefficients.to_numpy(), (fit.variance, fit.covariance)
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(y, X, groups, beta, pair))


def test_a_plain_step_climbs_with_no_safeguard():
    rng = np.random.default_rng(0)
    y, groups = simulate(rng, [6, 6, 6, 1, 2, 4, 3], icc=0.2)
    step = _Step(CompletedGroups(solution_of(cs.fit(y, rng.normal(size=len(y)), groups)).data, 6))
    for point in rng.normal(size=(200, 4)):
        assert step.log_likelihood(step(point)) > step.log_likelihood(point)


def test_em_finds_the_maximum_with_covariates():
    rng = np.random.default_rng(1)
    y, groups = simulate(rng, [5] * 5 + [1, 2, 3, 4] * 2, icc=0.4)
    X = rng.normal(size=(len(y), 2))
    fit = cs.maximum_likelihood(y + X[:, 0], X, groups)
    best = minimize(
        lambda v: -dense_log_likelihood(y + X[:, 0], X, groups, v[:3], (v[3], v[3] * v[4])),
        [0, 1, 0, 1, 0.3],
        bounds=[(None, None)] * 3 + [(0.1, 9), (-0.24, 0.99)],
        tol=1e-13,
    )
    np.testing.assert_allclose([*fit.coefficients, fit.variance, fit.icc], best.x, atol=1e-4)


@pytest.mark.parametrize(
    ("data", "options", "message", "converged", "unbounded"),
    [
        ([[1, 2, 1.5, 1.2], [5, 6, 5.5], [9, 8], [3, 3.5], [7, 6]], {}, "local one", True, True),
        ([[1, 9, 2, 8], [4, 7, 3], [9, 2], [3, 6]], {}, "edge.*unbounded", False, True),
        ([[1, 9, 5], [4, 8, 3.2], [9, 2, 3.9]], {"d": 5}, "edge.*stopped", False, False),
        (
            cs.datasets.dyestuff(wide=True, cut=True),
            {"max_iterations": 1},
            "in 1 iter",
            False,
            False,
        ),
    ],
)
def test_trouble_is_reported(data, options, message, converged, unbounded):
    with pytest.warns(UserWarning, match=message):
        fit = cs.maximum_likelihood(data, **options)
    assert (fit.converged, fit.unbounded) == (converged, unbounded)
    assert np.all(np.diff(fit.history) >= 0)


@pytest.mark.parametrize("icc", [-0.15, 0.6])
def test_gibbs_agrees_with_the_integral(icc, capsys):
    rng = np.random.default_rng(2)
    y, groups = simulate(rng, [6, 1, 2, 5, 3, 4, 4, 2, 5], icc)
    posterior = cs.fit(y, rng.normal(size=(len(y), 2)), groups, prior=cs.CSPrior((2, 1), (1, 2)))
    with warnings.catch_warnings(action="error"):
        gibbs = posterior.sample(1500, 16, 0, method="gibbs", tune=200)
    assert "Gibbs" in capsys.readouterr().err
    assert gibbs.posterior.attrs["cs_method"] == "gibbs"
    assert_same_posterior(posterior.sample(6000, random_seed=1), gibbs)


@pytest.mark.parametrize(("icc", "d"), [(-0.08, None), (0.5, 16)])
def test_gibbs_has_the_tails_of_the_integral_under_the_default_prior(icc, d):
    rng = np.random.default_rng(4)
    y, groups = simulate(rng, [12, 1, 2, 5, 3, 4, 2], icc)
    posterior = cs.fit(y, rng.normal(size=len(y)), groups, d=d)
    exact = posterior.summary().loc[[posterior.terms[0], "icc", "within_variance"]]
    # Only the last draw of each chain is used, so that the draws are independent.
    last = posterior.sample(1, 4000, 0, method="gibbs", tune=150, progressbar=False).posterior
    found = np.hstack([last["beta"][..., 0], last["icc"], last["within_variance"]])
    below = (found[..., None] < exact.iloc[:, 2:5].to_numpy()).mean(axis=0)
    levels = np.array([0.025, 0.5, 0.975])
    assert np.all(np.abs(below - levels) < 4 * np.sqrt(levels * (1 - levels) / 4000))


def test_slow_mixing_is_reported(caplog):
    y, groups = simulate(np.random.default_rng(3), [300] + [2] * 60, icc=0.3)
    cs.fit(y, groups=groups).sample(100, 2, 0, method="gibbs", tune=10, progressbar=False)
    assert "effective draws" in caplog.text
