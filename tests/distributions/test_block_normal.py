import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError

import pymc_cs as cs
from pymc_cs.models.reading.evaluate import evaluate
from tests import block_reference as dense
from tests.no_compiler import no_compiler  # noqa: F401
from tests.stack import PYTHON, run

PAIR = np.array([[[2, 0.5], [0.5, 1]], [[-0.4, 0.1], [0.1, 0.3]]])
cases = given(st.integers(0, 999), st.integers(1, 3), st.integers(2, 5), st.booleans())
few = settings(max_examples=15)


def logp_of(variable, value, symbolic=False):
    """Constant data take a shorter way than data that may be swapped."""
    if not symbolic:
        return evaluate(pm.logp(variable, value), {})
    stand_in = pt.tensor(shape=(None,) * value.ndim)
    return evaluate(pm.logp(variable, stand_in), {stand_in: value})


@few
@cases
def test_wide_with_absent_members_against_kronecker(seed, q, d, symbolic):
    rng = np.random.default_rng(seed)
    pair, values = dense.random_pair(rng, q, d), rng.normal(size=(5, d, q))
    values[rng.random((5, d)) < 0.35] = np.nan
    mu = rng.normal(size=(5, d, q)[seed % 4 :])
    expected = [dense.group_logpdf(group, pair) for group in values - mu]
    found = logp_of(cs.BlockCSNormal.dist(mu, pair, shape=values.shape), values, symbolic)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@few
@cases
def test_long_against_kronecker(seed, q, d, symbolic):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(list("abcd"), [d, 1, *rng.integers(1, d + 1, 2)]))
    pair, values = dense.random_pair(rng, q, d), rng.normal(size=(len(groups), q))
    values[0] = np.nan
    mu = rng.normal(size=values.shape[seed % 3 :])
    found = logp_of(cs.BlockCSNormal.dist(mu, pair, groups=groups), values, symbolic)
    assert found == pytest.approx(dense.long_logpdf(values - mu, groups, pair), rel=1e-9)


@pytest.mark.parametrize("symbolic", [False, True])
def test_a_batch_of_covariances(symbolic):
    rng, groups = np.random.default_rng(0), np.array([1, 0, 1])
    pairs = np.stack([dense.random_pair(rng, 2, 3) for _ in range(4)])
    values = rng.normal(size=(2, 4, 3, 2))
    values[0, 1, 2] = np.nan
    for labels, given_groups in ((np.zeros(3), None), (groups, groups)):
        variable = cs.BlockCSNormal.dist(0, pairs, d=3, groups=given_groups)
        expected = [list(map(dense.long_logpdf, part, [labels] * 4, pairs)) for part in values]
        np.testing.assert_allclose(logp_of(variable, values, symbolic), expected)
        assert pm.draw(variable, mode=PYTHON).shape == run(support_point(variable)).shape
        assert run(support_point(variable)).shape == (4, 3, 2)


@pytest.mark.parametrize(("name", "multiple"), [("tau", 1), ("half_precision", 0.5)])
def test_a_precision_is_that_of_a_full_group(name, multiple):
    inverse = multiple * np.linalg.inv(dense.kronecker(PAIR, 4))
    values = np.random.default_rng(0).normal(size=(3, 2))
    variable = cs.BlockCSNormal.dist(
        **{name: [inverse[:2, :2], inverse[:2, 2:4]]}, d=4, shape=(3, 2)
    )
    assert logp_of(variable, values) == pytest.approx(dense.group_logpdf(values, PAIR))


def test_one_outcome_is_the_scalar_distribution():
    values, pair = np.array([[1, 2, np.nan], [0.5, -1, 3]]), np.array([2, -0.6])
    found = logp_of(cs.BlockCSNormal.dist(0.3, pair[:, None, None], d=3), values[..., None])
    np.testing.assert_allclose(found, logp_of(cs.CSNormal.dist(0.3, pair, d=3), values))


@pytest.mark.parametrize("groups", [None, [7, 2, 7, 7, 2, 4]])
def test_draws_have_the_dense_covariance(groups):
    variable = cs.BlockCSNormal.dist([1, -2], PAIR, d=4, groups=groups, size=40_000)
    draws = pm.draw(variable, random_seed=0, mode=PYTHON)
    same = np.ones((4, 4)) if groups is None else np.equal.outer(groups, groups)
    expected = dense.kronecker(PAIR, len(same)) * np.kron(same, np.ones((2, 2)))
    np.testing.assert_allclose(np.cov(draws.reshape(40_000, -1).T), expected, atol=0.05)
    np.testing.assert_allclose(draws.mean(axis=0), [[1, -2]] * len(same), atol=0.03)


def test_data_can_be_swapped():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        codes, rows = pm.Data("codes", np.array([0, 0, 1])), pm.Data("rows", np.zeros((3, 2)))
        cs.BlockCSNormal("y", 0, PAIR, d=3, groups=codes, observed=rows)
        groups, values = np.array([3, 0, 3, 3, 0]), rng.normal(size=(5, 2))
        pm.set_data({"codes": groups, "rows": values})
        assert run(model.logp()) == pytest.approx(dense.long_logpdf(values, groups, PAIR))
        assert pm.draw(model["y"], mode=PYTHON).shape == (5, 2)
        pm.set_data({"codes": np.zeros(5, dtype=int)})
        with pytest.raises(AssertionError, match="more members"):
            run(model.logp())


def test_a_million_members_need_no_large_matrix():
    values = np.zeros((10**6, 2))
    variable = cs.BlockCSNormal.dist(0, [2 * np.eye(2), np.eye(2)], shape=values.shape)
    expected = -(10**6) * np.log(2 * np.pi) - np.log(10**6 + 1)
    assert logp_of(variable, values) == pytest.approx(expected)


def test_an_infinite_value_and_a_symbolic_covariance_outside_the_cone():
    cov, values = pt.tensor(shape=(2, 2, 2)), np.zeros((2, 3, 2))
    values[1, 0, 0] = np.inf
    logp = pm.logp(cs.BlockCSNormal.dist(0, cov, d=9, shape=(3, 2)), values)
    with np.errstate(all="ignore"):
        first, second = evaluate(logp, {cov: np.abs(PAIR)})
        assert np.isfinite(first) and second == -np.inf
        with pytest.raises(ParameterValueError):  # valid for 3 members, but not for 9
            evaluate(logp, {cov: PAIR})


ROWS = pd.DataFrame(np.arange(8.0).reshape(4, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov": None}, "exactly one"),
        ({"cov": np.eye(2)}, "pair of square matrices"),
        ({"d": 9}, "not positive definite with d=9"),
        ({"cov": PAIR + np.tri(2, k=-1) / 9}, "symmetric"),
        ({"d": 2}, "A group has 3 members"),
        ({"mu": np.zeros(3)}, "`mu` has 3 outcomes, but `cov` has 2"),
        ({"mu": np.zeros((4, 2))}, "`mu` has 4 members, but a group has 3"),
        ({"observed": np.zeros((4, 2, 3))}, "has 3 outcomes, but `cov` has 2"),
        ({"observed": np.zeros(2)}, "groups × members × outcomes"),
        ({"observed": ROWS}, "groups × members × outcomes"),
        ({"observed": [[[1, 2], [np.nan, 3]]]}, r"lack only some .* \[0, 1\]"),
        ({"observed": [[[1, 2], [np.inf, 3]]]}, "infinite"),
        ({"observed": ROWS, "groups": list("aab")}, "4 rows, but `groups` has 3"),
        ({"observed": ROWS[::-1], "groups": pd.Series(list("aabb"))}, "another order"),
    ],
)
def test_bad_arguments(arguments, message):
    with pm.Model(), pytest.raises((ValueError, ParameterValueError), match=message):
        cs.BlockCSNormal("y", **{"cov": PAIR, "observed": np.zeros((4, 3, 2)), **arguments})
