"""The short cuts for wide designs: a few decompositions stand in for many."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_cs as cs
from pymc_cs.engine.line import quadrature
from pymc_cs.engine.solutions.coefficient_draws import interpolated_draws
from pymc_cs.posterior.posterior import solution_of
from tests.reference import BruteForce, simulate


def table(n_groups, icc):
    rng = np.random.default_rng(n_groups)
    errors, groups = simulate(rng, rng.integers(3, 12, n_groups), icc)
    levels = rng.permutation(len(errors)) % 35
    return pd.DataFrame(
        {"y": errors + levels, "f": levels.astype(str), "g": groups, "x": 1e9 + groups % 7}
    )


@pytest.mark.parametrize("options", [{}, {"prior": "uniform"}, {"positive": True}])
@pytest.mark.parametrize(("n_groups", "icc"), [(30, 0.99), (60, -0.08), (300, 0.3)])
def test_a_narrowed_line_loses_no_digit(n_groups, icc, options, monkeypatch):
    frame = table(n_groups, icc)
    quick = cs.fit("y ~ x + C(f)", frame, "g", **options)
    monkeypatch.setattr(quadrature, "_MANY_COEFFICIENTS", np.inf)
    whole = cs.fit("y ~ x + C(f)", frame, "g", **options)
    if "prior" not in options:  # whose lower tail may be too heavy to cut off
        assert np.ptp(solution_of(quick).line.nodes) < 100 < np.ptp(solution_of(whole).line.nodes)
    assert quick.log_evidence == pytest.approx(whole.log_evidence, abs=1e-6)
    expected = whole.summary()
    assert (
        (quick.summary() - expected).iloc[:, :5].abs().max(axis=1) < 1e-6 * expected["sd"]
    ).all()
    assert quick.prob_positive() == pytest.approx(whole.prob_positive(), abs=1e-7)


def test_against_brute_force():
    frame = table(60, 0.1)
    post = cs.fit("y ~ 0 + C(f)", frame, "g", prior="weak")
    prior = post.prior.between, post.prior.within
    brute = BruteForce(
        pd.get_dummies(frame["f"]).to_numpy(float), frame["y"], frame["g"], prior, points=301
    )
    assert post.log_evidence == pytest.approx(brute.log_evidence, abs=1e-6)
    assert post.icc_interval()[0] == pytest.approx(brute.icc_quantile(0.025), abs=1e-6)
    np.testing.assert_allclose(post.summary()["mean"][:35], brute.weights @ brute.beta, atol=1e-6)


def test_interpolated_draws_have_the_conditionals_of_generalised_least_squares():
    frame = table(30, 0.3)
    solution = solution_of(cs.fit("y ~ 0 + C(f)", frame, "g"))
    values, X = np.array([-1.5, 0.3, 4.0]), pd.get_dummies(frame["f"]).to_numpy(float)
    beta, within = interpolated_draws(
        solution, values.repeat(3000)[:, None], np.random.default_rng(0), 1e-7
    )
    same = frame["g"].to_numpy()[:, None] == frame["g"].to_numpy()
    for value, own, variances in zip(values, np.split(beta, 3), np.split(within, 3), strict=True):
        inverse = np.linalg.inv(np.eye(len(X)) + np.expm1(value) / solution.d * same)
        precision = X.T @ inverse @ X
        estimate = np.linalg.solve(precision, X.T @ inverse @ frame["y"])
        white = (own - estimate) @ np.linalg.cholesky(precision) / np.sqrt(variances)[:, None]
        assert np.abs(white.T @ white / 3000 - np.eye(35)).max() < 5 / 3000**0.5
        residual = frame["y"] - X @ estimate
        scale = solution.prior.within[1] * (1 + np.exp(-value)) + residual @ inverse @ residual / 2
        assert (
            stats.kstest(variances, stats.invgamma(solution.shape, scale=scale).cdf).pvalue > 0.01
        )
