"""KummerBeta and ConvolvedGamma inside PyMC models."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_cs.distributions.convolved_gamma import ConvolvedGamma
from pymc_cs.distributions.kummer_beta import KummerBeta
from tests.distributions.kummer_checks import REWRITTEN, UNCOMPILED

TRUTH = {"alpha": 2.0, "lam": 4.0, "rate": 0.5}
PRIOR_SD = {"alpha": 2.7, "lam": 5.5, "rate": 1.0}


def simulate_shares(rng, count):
    """Rejection from a beta distribution, which a mild tilt allows."""
    proposals = rng.beta(TRUTH["alpha"], 3, 20 * count)
    return proposals[rng.random(proposals.size) < np.exp(-TRUTH["lam"] * proposals)][:count]


@pytest.fixture(scope="module")
def model():
    """Each distribution as a prior, and as a likelihood that also needs its CDF."""
    rng = np.random.default_rng(1)
    shares = simulate_shares(rng, 300)
    waits = rng.gamma(3, 1 / TRUTH["rate"], 15) + rng.gamma(2, 1 / 1.5, 15)
    with pm.Model() as model:
        alpha = pm.LogNormal("alpha", 1, 0.7)
        lam = KummerBeta("lam", 2, 2, 0.5, loc=-10, scale=25)
        rate = ConvolvedGamma("rate", shapes=(1, 1), rates=(1, 3))
        share = KummerBeta.dist(alpha, 3, lam)
        pm.Truncated("shares", share, lower=0.05, observed=shares[shares > 0.05])
        wait = ConvolvedGamma.dist(2, 1.5, 3, 1.5 - rate)
        pm.Censored("waits", wait, None, 12, observed=np.minimum(waits, 12))
    return model


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_recovers_the_parameters(model, sampler):
    # Chains in other processes get the model this way.
    with pickle.loads(cloudpickle.dumps(model)):
        idata = pm.sample(
            draws=120,
            tune=120,
            chains=1,
            cores=1,
            nuts_sampler=sampler,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    assert idata.sample_stats["diverging"].sum() < 5
    for name, truth in TRUTH.items():
        draws = idata.posterior[name].values
        assert abs(draws.mean() - truth) < 3 * draws.std(), name
        assert draws.std() < PRIOR_SD[name] / 2, name


@pytest.mark.parametrize("wrapper", [pm.Truncated, pm.Censored])
@pytest.mark.parametrize(
    ("make_dist", "plain"),
    [
        (lambda shape: KummerBeta.dist(shape, 3, 0), lambda shape: stats.beta(shape, 3)),
        (lambda shape: ConvolvedGamma.dist(shape, 1, 1, 0), lambda shape: stats.gamma(shape + 1)),
    ],
    ids=["KummerBeta", "ConvolvedGamma"],
)
def test_two_bounds_give_the_right_logp_and_gradient(wrapper, make_dist, plain):
    data = np.array([0.1, 0.1, 0.3, 0.5, 0.8])

    def expected(shape):
        dist = plain(shape)
        if wrapper is pm.Truncated:
            return np.log(dist.pdf(data) / (dist.cdf(0.8) - dist.cdf(0.1))).sum()
        return 2 * dist.logcdf(0.1) + dist.logpdf([0.3, 0.5]).sum() + dist.logsf(0.8)

    shape = pt.dscalar()
    logp = pm.logp(wrapper.dist(make_dist(shape), lower=0.1, upper=0.8), data).sum()
    value, slope = pytensor.function([shape], [logp, pt.grad(logp, shape)], mode=REWRITTEN)(2)
    assert value == pytest.approx(expected(2), abs=1e-11)
    assert slope == pytest.approx((expected(2 + 1e-5) - expected(2 - 1e-5)) / 2e-5, abs=1e-7)


def test_truncated_draws_follow_the_truncated_distribution():
    share = pm.Truncated.dist(KummerBeta.dist(2, 3, 0), lower=0.3, size=2000)
    wait = pm.Truncated.dist(ConvolvedGamma.dist(2, 1, 3, 0), lower=4, size=2000)
    both = pm.draw([share, wait], random_seed=1, mode=REWRITTEN)
    for draws, plain, lower in zip(both, (stats.beta(2, 3), stats.gamma(5)), (0.3, 4), strict=True):
        assert stats.kstest(plain.sf(draws) / plain.sf(lower), "uniform").pvalue > 1e-3


def test_dims_initial_values_and_printing():
    with pm.Model(coords={"site": ["a", "b", "c"]}) as model:
        share = KummerBeta("share", 2, 3, 0, loc=1, scale=5, dims="site")
        wait = ConvolvedGamma("wait", 2, 4, 3, 1, dims="site")
    draws = pm.draw([share, wait], draws=2, mode=UNCOMPILED)
    assert np.shape(draws) == (2, 2, 3)
    start = model.initial_point()
    np.testing.assert_allclose(start["share_interval__"], [np.log(2 / 3)] * 3)
    np.testing.assert_allclose(start["wait_log__"], [np.log(2 / 4 + 3 / 3)] * 3)
    assert "share ~ KummerBeta(2, 3, 0, 1, 5)" in model.str_repr()
    assert "wait ~ ConvolvedGamma(2, 4, 3, 3)" in model.str_repr()
