"""The priors on the cone with a ``mean_size``, against inverse gammas that are kept if valid."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.distributions.distribution import support_point
from scipy import stats

import pymc_cs as cs
from tests.distributions.nested_draws import drawn
from tests.stack import assert_same_distribution, run

D, SIZE, SHAPES, SCALES = 6, 2.5, np.array([1.5, 2.0]), np.array([2.0, 3.0])
PRIOR = cs.CSPrior(*zip(SHAPES, SCALES, strict=True))


def pairs(count=400_000):
    """Draws of (variance, covariance) that are positive definite, and their share."""
    b, w = SCALES[:, None] / np.random.default_rng(0).gamma(SHAPES[:, None], size=(2, count))
    covariance = (b - w) / SIZE
    kept = w + D * covariance > 0
    return np.column_stack([w + covariance, covariance])[kept], kept.mean()


def test_the_density_of_the_covariance():
    values, share = pairs()
    w, covariance = values[:5, 0] - values[:5, 1], values[:5, 1]
    strata = np.column_stack([w + SIZE * covariance, w])
    expected = stats.invgamma(SHAPES, scale=SCALES).logpdf(strata).sum(1) + np.log(SIZE / share)
    dist = cs.CSCovariance.dist(**PRIOR.covariance_params(D), mean_size=SIZE)
    np.testing.assert_allclose(run(pm.logp(dist, values[:5])), expected, atol=4e-3)
    assert run(pm.logp(dist, [1, -0.21])) == -np.inf


def test_the_precision_is_the_inverse_of_the_covariance():
    def inverse(pair):
        return np.linalg.inv(np.where(np.eye(D), *pair))[0, :2]

    covariance = cs.CSCovariance.dist(**PRIOR.covariance_params(D), mean_size=SIZE)
    precision = cs.CSPrecision.dist(**PRIOR.precision_params(D), mean_size=SIZE)
    at = np.array([0.9, -0.1])
    jacobian = [(inverse(at + step) - inverse(at - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    expected = run(pm.logp(covariance, inverse(at))) + np.linalg.slogdet(jacobian)[1]
    assert run(pm.logp(precision, at)) == pytest.approx(expected)
    many = cs.CSPrecision.dist(**PRIOR.precision_params(D), mean_size=SIZE, size=4000)
    inverses = np.array([*map(inverse, drawn(many))])
    for ours, theirs in zip(inverses.T, pairs(10_000)[0].T, strict=True):
        assert_same_distribution(ours[None], theirs[None])


def test_nested_draws_follow_the_density():
    """Weighted by the ratio of the densities, draws of the conjugate prior have the same law."""
    params = {"d": (4, 3), "alpha": (3, 3, 3), "lam": (1, 1, 2)}
    ours = cs.NestedCSCovariance.dist(**params, mean_size=(7, 2.5), size=20_000)
    conjugate = cs.NestedCSCovariance.dist(**params)
    draws = drawn(ours)
    weights = np.exp(run(pm.logp(conjugate, draws) - pm.logp(ours, draws)))
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / np.sqrt(len(draws)))
    w, inner, outer = (draws - np.column_stack([draws[:, 1:], 0 * draws[:, 0]])).T
    assert min((w + 3 * inner).min(), (w + 3 * inner + 12 * outer).min()) > 0


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("family", [cs.CSCovariance, cs.CSPrecision, cs.NestedCSCovariance])
def test_at_the_full_size_it_is_the_conjugate_prior_in_a_model(family, dtype):
    d, size = ((4, 3), (12, 3)) if family is cs.NestedCSCovariance else (6, 6)
    numbers = np.arange(2.0, 3 + np.size(d))
    found = []
    for mean_size in (size, None):
        with pytensor.config.change_flags(floatX=dtype), pm.Model() as model:
            rv = family("x", d, numbers, numbers[::-1], mean_size=mean_size, size=2)
            start = model.rvs_to_transforms[rv].forward(support_point(rv), *rv.owner.inputs)
            start, (value,) = run(start), model.value_vars
            found.append([start, run(model.logp(), [value], [start + np.float32(0.3)])])
        assert start.dtype == dtype
    for ours, conjugate in zip(*found, strict=True):
        np.testing.assert_allclose(ours, conjugate, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean_size": 7}, "exceed a full group"),
        ({"mean_size": 0}, "positive number of rows"),
        ({"mean_size": (2, 3)}, "for each level"),
        ({"alpha": pm.HalfNormal.dist(shape=2)}, "must be numbers"),
        ({"lam": (1, -1)}, "2 positive numbers"),
        ({"alpha": (50, 50), "lam": (1e-3, 1)}, "of the prior is positive definite"),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises(ValueError, match=message):
        cs.CSCovariance.dist(**{"d": 6, "alpha": (1, 1), "lam": (1, 1), "mean_size": 2} | change)
