import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from scipy import integrate, stats

import pymc_cs as cs
from tests.reference import dense
from tests.stack import run

GENERATORS = {
    cs.CSCovariance: lambda alpha, lam: stats.invgamma(alpha, scale=lam),
    cs.CSPrecision: lambda alpha, lam: stats.gamma(alpha, scale=1 / np.asarray(lam)),
}
proper = pytest.mark.parametrize("family", GENERATORS)
positive_pairs = st.tuples(st.floats(0.1, 30), st.floats(0.1, 30))


def to_cone(d):
    return np.array([[1, 1], [1, -1 / (d - 1)]])


@proper
@given(st.integers(2, 12), positive_pairs, positive_pairs, positive_pairs)
def test_logp_is_the_change_of_variables(family, d, alpha, lam, point):
    expected = GENERATORS[family](alpha, lam).logpdf(point).sum() - np.linalg.slogdet(to_cone(d))[1]
    logp = run(pm.logp(family.dist(d, alpha, lam), to_cone(d) @ point))
    assert logp == pytest.approx(expected, rel=1e-10, abs=1e-10)


@proper
def test_draws_are_the_generators_mapped_into_the_cone(family):
    draws = pm.draw(family.dist(4, (0.7, 5), (2, 3), size=20_000), random_seed=1)
    generators = np.linalg.solve(to_cone(4), draws.T)
    for values, alpha, lam in zip(generators, (0.7, 5), (2, 3), strict=True):
        assert stats.kstest(values, GENERATORS[family](alpha, lam).cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(*generators).statistic) < 0.03


@proper
def test_the_transformed_density_integrates_to_one(family):
    with pm.Model() as model:
        family("pair", 4, (2, 3), (1.5, 0.5), shape=(201, 201, 2))
    axis = np.linspace(-12, 12, 201)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    density = np.exp(run(model.logp(sum=False)[0], model.value_vars, [grid]))
    assert integrate.trapezoid(integrate.trapezoid(density, axis), axis) == pytest.approx(
        1, abs=1e-7
    )


def test_wishart_parametrisations_restrict_the_wishart():
    rng = np.random.default_rng(2)
    root, m, d = rng.normal(size=(4, 4)), 3.0, 4
    rate = root @ root.T + np.eye(4)
    pairs = np.array([[1, 0.2], [0.4, -0.1], [2, 1.5]])
    wishart = stats.wishart(m + d + 1, np.linalg.inv(2 * rate))
    expected = np.array([wishart.logpdf(dense(pair, d)) for pair in pairs])
    by_matrix = run(pm.logp(cs.CSPrecision.dist(m=m, rate_matrix=rate), pairs))
    beta = (np.trace(rate), rate.sum() - np.trace(rate))
    by_sums = run(pm.logp(cs.CSPrecision.dist(d, m=m, beta=beta), pairs))
    np.testing.assert_allclose(np.diff(by_matrix), np.diff(expected))
    np.testing.assert_allclose(by_sums, by_matrix)


def test_improper_density_and_refusal_to_draw():
    within, _, between = np.linalg.eigvalsh(dense((2, 0.5), 3))
    logp = run(pm.logp(cs.CSImproper.dist(3, alpha=(0.5, 3)), [2, 0.5]))
    assert logp == pytest.approx(np.log(between**-1.5 * within**-4))
    with pytest.raises(NotImplementedError, match="CSImproper"):
        pm.draw(cs.CSImproper.dist(3))


def each_prior(**kwargs):
    return [family.dist(5, (2, 2), (1, 1), **kwargs) for family in GENERATORS] + [
        cs.CSImproper.dist(5, **kwargs)
    ]


def test_outside_the_cone_is_impossible():
    outside = [[1, -0.25], [1, -0.3], [1, 1], [1, 2], [-1, 0], [0, 0], [np.inf, 0]]
    for prior in each_prior():
        with np.errstate(invalid="ignore"):
            assert np.all(run(pm.logp(prior, outside)) == -np.inf)


@proper
@pytest.mark.parametrize(("alpha", "lam"), [((0, 1), (1, 1)), ((1, 1), (1, -1))])
def test_bad_parameters_get_pymcs_error(family, alpha, lam):
    with pytest.raises(ParameterValueError), np.errstate(all="ignore"):
        run(pm.logp(family.dist(3, alpha, lam), [1, 0]))


@proper
@pytest.mark.parametrize("alpha", [(0.01, 0.01), (1, 1), (1e5, 0.5)])
def test_support_point_exists_for_any_shape(family, alpha):
    prior = family.dist(5, alpha, (1, 2), size=3)
    point = run(support_point(prior))
    assert point.shape == (3, 2)
    assert np.isfinite(run(pm.logp(prior, point))).all()


@proper
def test_batching_and_dims(family):
    prior = family.dist(3, np.full((4, 2), 3.0), (1, 1))
    draws = pm.draw(change_dist_size(prior, (5,), expand=True), random_seed=0)
    assert draws.shape == (5, 4, 2)
    assert len(np.unique(draws)) == draws.size
    with pm.Model(coords={"arm": list("abc"), "entry": [0, 1]}):
        assert support_point(family("fine", 3, (2, 2), (1, 1), dims=("arm", "entry"))).ndim == 2
        for wrong in ({"dims": "arm"}, {"shape": (7, 3)}):
            with pytest.raises(ValueError, match=r"lengths \(2,\); got \(3,\)"):
                family("wrong", 3, (2, 2), (1, 1), **wrong)


@proper
def test_gradients_match_finite_differences(family):
    x = pt.vector(shape=(6,))
    logp = pm.logp(family.dist(4, x[2:4], x[4:]), x[:2])
    at = np.array([2, -0.3, 1.5, 2.5, 0.7, 1.2])
    steps = 1e-6 * np.eye(6)
    numeric = [(run(logp, [x], [at + h]) - run(logp, [x], [at - h])) / 2e-6 for h in steps]
    np.testing.assert_allclose(run(pt.grad(logp, x), [x], [at]), numeric, rtol=1e-6)


def test_wrong_parametrisations_are_named():
    with pytest.raises(ValueError, match=r"got \(d, alpha, m\)"):
        cs.CSPrecision.dist(3, (1, 1), m=2)
    with pytest.raises(ValueError, match="positive definite"):
        cs.CSPrecision.dist(m=2, rate_matrix=[[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="3×3, but d=4"):
        cs.CSPrecision.dist(4, m=2, rate_matrix=np.eye(3))
    with pytest.raises(ValueError, match="`alpha` must be a pair"):
        cs.CSCovariance.dist(3, 2.0, (1, 1))
    with pytest.raises(ValueError, match="`d` must be a whole number, at least 2; got 1"):
        cs.CSCovariance.dist(1, (2, 2), (1, 1))


def test_prior_objects_convert_to_both_families():
    prior = cs.CSPrior(between=(3, 7), within=(4, 2))
    sigma = pm.draw(cs.CSCovariance.dist(**prior.covariance_params(3), size=5000), random_seed=1)
    half = pm.draw(
        cs.CSPrecision.dist(**prior.precision_params(3, half=True), size=5000), random_seed=2
    )
    for matrices in (cs.cs_matrix(sigma, 3), np.linalg.inv(2 * cs.cs_matrix(half, 3))):
        between, within = matrices[:, 0].sum(axis=1), matrices[:, 0, 0] - matrices[:, 0, 1]
        assert stats.kstest(between, stats.invgamma(3, scale=7).cdf).pvalue > 1e-3
        assert stats.kstest(within, stats.invgamma(4, scale=2).cdf).pvalue > 1e-3


def test_a_strong_belief_concentrates_on_its_variance_and_icc():
    prior = cs.CSPrior.from_belief(variance=8, icc=-0.2, d=4, weight=1e7)
    draw = pm.draw(cs.CSCovariance.dist(**prior.covariance_params(4)), random_seed=0)
    np.testing.assert_allclose(draw, [8, -1.6], rtol=5e-3)
