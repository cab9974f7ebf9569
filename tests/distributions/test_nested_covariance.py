import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_cs as cs
from pymc_cs.distributions.nested.covariance import covariance_params
from pymc_cs.engine.strata_prior import StrataPrior
from tests.distributions.nested_dense import entries_of, full_groups, nested_matrix, shares_of
from tests.distributions.nested_draws import drawn
from tests.stack import run

D, ALPHA, LAM = (3, 2), np.array([2.0, 3.0, 4.5]), np.array([1.0, 0.5, 2.0])


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.lists(st.integers(2, 4), min_size=1, max_size=3))
def test_logp_is_that_of_independent_shares_of_the_variance(seed, d):
    rng = np.random.default_rng(seed)
    alpha, lam, eigenvalues = rng.lognormal(size=(3, len(d) + 1))
    value = entries_of(eigenvalues, d)
    jacobian = np.array([shares_of(unit, d) for unit in np.eye(len(d) + 1)])
    expected = stats.invgamma.logpdf(shares_of(value, d), alpha, scale=lam).sum()
    found = run(pm.logp(cs.NestedCSCovariance.dist(d, alpha, lam), value))
    assert found == pytest.approx(expected + np.linalg.slogdet(jacobian)[1])


def test_the_support_is_the_positive_definite_matrices():
    values = np.column_stack([np.ones(200), np.random.default_rng(0).uniform(-1, 1.1, (200, 2))])
    inside = [np.linalg.eigvalsh(nested_matrix(row, full_groups(D)))[0] > 0 for row in values]
    logp = run(pm.logp(cs.NestedCSCovariance.dist(D, ALPHA, LAM), values))
    assert 20 < sum(inside) < 180
    assert np.array_equal(logp > -np.inf, inside) and not np.isnan(logp).any()


def test_draws_have_those_shares():
    draws = drawn(cs.NestedCSCovariance.dist(D, ALPHA, LAM, size=5000))
    shares = draws @ np.array([shares_of(unit, D) for unit in np.eye(3)])
    for share, alpha, lam in zip(shares.T, ALPHA, LAM, strict=True):
        assert stats.kstest(share, stats.invgamma(alpha, scale=lam).cdf).pvalue > 0.001
    assert np.abs(stats.spearmanr(shares).statistic - np.eye(3)).max() < 0.05


def test_the_transform_leaves_independent_log_gammas():
    with pm.Model() as model:
        sigma = cs.NestedCSCovariance("sigma", pm.Data("d", np.array(D)), ALPHA, LAM)
    point, (value,) = np.array([0.3, -1.0, 0.8]), model.value_vars
    (entries,) = model.replace_rvs_by_values([sigma])
    back = model.rvs_to_transforms[sigma].forward(entries, *sigma.owner.inputs)
    logp, entries, back = run([model.logp(), entries, back], [value], [point])
    np.testing.assert_allclose(entries, entries_of(np.exp(point), D))
    np.testing.assert_allclose(back, point)
    shares = shares_of(entries, D)
    assert logp == pytest.approx(
        np.sum(stats.invgamma.logpdf(shares, ALPHA, scale=LAM) + np.log(shares))
    )


def test_batches_and_the_support_point():
    lam = np.outer([1, 2, 3, 4], LAM)
    with pm.Model(coords={"arm": range(4), "entry": range(3)}):
        sigma = cs.NestedCSCovariance("sigma", D, ALPHA, lam, dims=("arm", "entry"))
    np.testing.assert_allclose(
        [shares_of(row, D) for row in run(support_point(sigma))], lam / ALPHA
    )
    larger = change_dist_size(cs.NestedCSCovariance.dist(D, ALPHA, lam), (5,), expand=True)
    assert drawn(larger).shape == (5, 4, 3)


def test_a_hyperprior_among_numbers():
    scale = pt.scalar()
    value = entries_of([3, 2, 1], D)
    found, expected = (
        pm.logp(cs.NestedCSCovariance.dist(D, ALPHA, [1, middle, 2]), value)
        for middle in (scale, 0.5)
    )
    assert run(found, [scale], [0.5]) == pytest.approx(run(expected))
    with pytest.raises(ParameterValueError, match="lam > 0"):
        run(found, [scale], [-1.0])


def test_one_level_is_the_plain_prior():
    assert isinstance(cs.NestedCSCovariance.dist((4,), (2, 3), (1, 2)).owner.op, cs.CSCovariance)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"d": 3}, "`d` must list a number for each level"),
        ({"d": ()}, "`d` must list"),
        ({"d": (3, 1)}, r"`d\[1\]` must be a whole number, at least 2"),
        ({"d": (2.5, 2)}, r"`d\[0\]`"),
        ({"alpha": (2, 2)}, r"`alpha` must have shape \(..., 3\)"),
        ({"lam": 1}, r"`lam` must have shape \(..., 3\)"),
        ({"shape": (7, 2)}, r"lengths \(3,\); got \(2,\)"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        cs.NestedCSCovariance.dist(**{"d": D, "alpha": ALPHA, "lam": LAM} | change)


def test_the_arguments_for_a_prior_on_the_eigenvalues():
    prior = StrataPrior(ALPHA[:2], np.array([5.0, 0.7]), (ALPHA[2], 1.3))
    dist = cs.NestedCSCovariance.dist(**covariance_params([6, 2], prior))
    np.testing.assert_allclose(run(support_point(dist)), entries_of([5, 0.7, 1.3] / ALPHA, D))
