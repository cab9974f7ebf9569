import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_cs as cs
from tests.reference import dense, dense_logpdf
from tests.stack import PYTHON, run

PAIR = np.array([2.0, -0.45])


@given(st.integers(0, 10**6), st.integers(2, 6), st.floats(-0.95, 0.95), st.booleans())
def test_logp_matches_scipy_for_every_layout(seed, d, position, gaps):
    rng = np.random.default_rng(seed)
    pair = 1.7 * np.array([1, position / (d - 1) if position < 0 else position])
    values = rng.normal(size=(4, d))
    if gaps:
        values[rng.random(values.shape) < 0.4] = np.nan
    mu = rng.normal(size=[(), (d,), (4, 1), (4, d)][seed % 4])
    expected = [dense_logpdf(row, pair) for row in values - mu]
    precision = np.linalg.inv(dense(pair, d))[0, :2]
    scale = [{"cov": pair}, {"tau": precision}, {"half_precision": precision / 2}][seed % 3]
    np.testing.assert_allclose(
        run(pm.logp(cs.CSNormal.dist(mu, d=d, **scale), values)), expected, atol=1e-9
    )
    order = rng.permutation(values.size)
    labels = np.repeat(list("dcab"), d)[order]
    rows_mu = mu if mu.ndim == 0 else np.broadcast_to(mu, values.shape).ravel()[order]
    long = cs.CSNormal.dist(rows_mu, groups=labels, **scale)
    assert run(pm.logp(long, values.ravel()[order])) == pytest.approx(sum(expected))


def test_a_shared_mean_far_from_zero_loses_no_digits():
    mu = 1e8 * np.arange(5)
    values = mu + np.random.default_rng(0).normal(size=(3, 5))
    expected = [dense_logpdf(row, PAIR) for row in values - mu]
    np.testing.assert_allclose(
        run(pm.logp(cs.CSNormal.dist(mu, PAIR), values)), expected, rtol=1e-10
    )


def test_batched_covariances():
    pairs = np.array([PAIR, [1, 0.5]])
    values = np.random.default_rng(0).normal(size=(2, 5))
    expected = [dense_logpdf(row, pair) for row, pair in zip(values, pairs, strict=True)]
    for layout in ({"d": 5}, {"groups": [7] * 5}):
        np.testing.assert_allclose(
            run(pm.logp(cs.CSNormal.dist(0, pairs, **layout), values)), expected
        )


def test_draws_have_the_mean_and_negative_correlation():
    groups = np.array([2, 0, 2, 1, 2, 0, 2, 2])
    same = groups[:, None] == groups
    for layout, cov in (({}, dense(PAIR, 5)), ({"groups": groups}, dense(PAIR, 8) * same)):
        mu = np.arange(len(cov))
        draws = pm.draw(cs.CSNormal.dist(mu, PAIR, size=100_000, **layout), random_seed=3)
        np.testing.assert_allclose(draws.mean(axis=0), mu, atol=0.02)
        np.testing.assert_allclose(np.cov(draws.T), cov, atol=0.04)


def test_a_group_too_large_for_any_matrix():
    d = 300_000
    normal = cs.CSNormal.dist(0, (1, -0.5 / d), d=d)
    draw = pm.draw(normal, random_seed=0)
    # So weak a correlation changes the density of white noise by about one.
    assert run(pm.logp(normal, draw)) == pytest.approx(stats.norm.logpdf(draw).sum(), abs=5)


@pytest.mark.parametrize("long", [False, True])
def test_gaps_are_marginalised_and_leave_gradients_finite(long):
    values = cs.datasets.dyestuff2(wide=True, cut=True)
    layout = {"observed": values}
    if long:
        layout = {"observed": values.to_numpy().ravel(), "groups": np.repeat(values.index, 5)}
    with pm.Model() as model:
        sigma = cs.CSCovariance("sigma", 5, (2, 2), (1, 10), default_transform=None)
        slope = pm.Flat("slope")
        x = np.arange(30.0).reshape(layout["observed"].shape)
        cs.CSNormal("y", slope * x, sigma, **layout)
    assert model.free_RVs == [sigma, slope]

    def expected(point):
        residuals = values.to_numpy() - point[2] * x.reshape(6, 5)
        return sum(dense_logpdf(row, point[:2]) for row in residuals)

    at = np.array([14, -2, 0.3])
    logp = model.logp(model.observed_RVs)
    value, *gradient = run(
        [logp, *pt.grad(logp, model.value_vars)], model.value_vars, [at[:2], at[2]]
    )
    numeric = [(expected(at + h) - expected(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert value == pytest.approx(expected(at))
    np.testing.assert_allclose(np.hstack(gradient), numeric, rtol=1e-5)


def test_every_spelling_of_an_absent_member():
    spellings = [
        [[1, np.nan, 2]],
        [[1, None, 2]],
        np.ma.masked_equal([[1, 9, 2]], 9),
        pd.DataFrame([[1, pd.NA, 2]], dtype="Int64"),
    ]
    for observed in spellings:
        with pm.Model() as model:
            cs.CSNormal("y", 0, PAIR, observed=observed)
        assert run(model.logp()) == pytest.approx(dense_logpdf([1, 2], PAIR))


def test_a_group_larger_than_d_is_refused():
    with pm.Model() as model:
        sigma = cs.CSCovariance("sigma", 3, (2, 2), (1, 1))
        for layout in ({"observed": np.ones((2, 4))}, {"observed": np.ones(4), "groups": [1] * 4}):
            with pytest.raises(ValueError, match=r"4 members.*d=3"):
                cs.CSNormal("y", 0, sigma, **layout)
        codes = pm.Data("codes", np.array([0, 0, 1, 1]))
        cs.CSNormal("y", 0, sigma, groups=codes, observed=np.arange(4))
        pm.set_data({"codes": np.zeros(4, dtype=int)})
    with pytest.raises(AssertionError, match="more members than the d"):
        run(model.logp(), model.value_vars, [np.zeros(2)])
    with pytest.raises(AssertionError, match="more members than the d"):
        pm.draw(model["y"], mode=PYTHON)


def test_series_in_different_orders_are_refused():
    data = cs.datasets.dyestuff()
    with pm.Model(), pytest.raises(ValueError, match="another order"):
        cs.CSNormal("y", 0, PAIR, groups=data["Batch"], observed=data["Yield"][::-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"d": 3}, "exactly one.*got none"),
        ({"cov": PAIR, "tau": PAIR, "d": 3}, "got cov and tau"),
        ({"cov": np.eye(3)}, r"must be a pair.*\(3, 3\)"),
        ({"cov": PAIR}, "Pass `d`"),
        ({"cov": PAIR, "mu": np.zeros(3), "shape": (2, 4)}, "`mu` has 3 members"),
        ({"cov": PAIR, "groups": list("aab"), "shape": 4}, "4 rows, but `groups` has 3"),
        ({"cov": PAIR, "groups": ["a", None, "a"]}, "no label in row 1"),
        ({"cov": PAIR, "groups": pt.vector()}, "integer codes"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cs.CSNormal.dist(**arguments)


def test_a_symbolic_covariance_outside_the_cone_gets_pymcs_error():
    pair = pt.vector()
    logp = pm.logp(cs.CSNormal.dist(0, pair, d=5), np.zeros(5))
    with pytest.raises(ParameterValueError, match=r"-0\.25"), np.errstate(all="ignore"):
        run(logp, [pair], [[1, -0.5]])


def test_the_conjugate_mean_is_the_mean_of_kappa_groups():
    cov, kappa, nu = dense(PAIR, 5), 2.5, np.arange(5.0)
    vector = cs.CSMean.dist(nu, kappa, PAIR, size=50_000)
    scalar = cs.CSMean.dist(1.0, kappa, PAIR, d=5, size=50_000)
    grand_mean = stats.norm(1, np.sqrt(cov.mean() / kappa))
    expected = stats.multivariate_normal(nu, cov / kappa).logpdf(np.ones(5))
    assert run(pm.logp(cs.CSMean.dist(nu, kappa, PAIR), np.ones(5))) == pytest.approx(expected)
    assert run(pm.logp(cs.CSMean.dist(1, kappa, PAIR, d=5), 0.7)) == pytest.approx(
        grand_mean.logpdf(0.7)
    )
    vectors, scalars = pm.draw([vector, scalar], random_seed=0)
    np.testing.assert_allclose(np.cov(vectors.T), cov / kappa, atol=0.02)
    assert stats.kstest(scalars, grand_mean.cdf).pvalue > 1e-3


def test_the_conjugate_mean_checks_its_arguments():
    for nu, value in ((0.0, 0.0), (np.zeros(5), np.zeros(5))):
        with pytest.raises(ParameterValueError), np.errstate(all="ignore"):
            run(pm.logp(cs.CSMean.dist(nu, -1, PAIR, d=5), value))
    with pytest.warns(UserWarning, match="batch of 5 independent scalar means"):
        cs.CSMean.dist(0, 1, PAIR, d=5, shape=5)
    with pytest.raises(ValueError, match="`nu` has length 5"):
        cs.CSMean.dist(np.zeros(5), 1, PAIR, shape=4)


@pytest.mark.parametrize(
    "values",
    [[[1.0], [2.0]], [[3.0, 3.0], [1.0, 1.0]], [[1.0, -1.0], [-2.0, 2.0]], [[np.nan, np.nan]]],
    ids=["groups of one", "no scatter", "means of zero", "nothing"],
)
def test_data_whose_sums_are_zero_have_a_gradient(values):
    with pm.Model() as model:
        pair = pm.Flat("pair", shape=2)
        cs.CSNormal("y", 0, pair, d=4, observed=values)
    numeric = [
        sum(
            dense_logpdf(np.array(row), PAIR + h) - dense_logpdf(np.array(row), PAIR - h)
            for row in values
        )
        / 2e-6
        for h in 1e-6 * np.eye(2)
    ]
    gradient = run(model.dlogp(), model.value_vars, [PAIR])
    np.testing.assert_allclose(gradient, numeric, rtol=1e-6, atol=1e-12)
