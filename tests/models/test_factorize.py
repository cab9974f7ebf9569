import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_cs as cs
from tests.stack import QUIET, assert_same_posterior, run


def assert_factors_add_up(factors, joint, pairs):
    marginal = pm.logp(factors.marginal(), pairs[:, 0])
    conditional = pm.logp(factors.conditional(pairs[:, 0]), pairs[:, 1])
    np.testing.assert_allclose(
        run(marginal + conditional), run(pm.logp(joint, pairs)), rtol=1e-8, atol=1e-8
    )


@pytest.mark.parametrize(
    ("d", "alpha", "lam"),
    [
        (2, (0.8, 3), (1, 4)),
        (5, (2, 3), (2, 2)),
        (5, (4, 1.5), (7, 0.2)),
        (30, (900, 26000), (40, 3)),
    ],
)
def test_the_factors_of_a_prior_add_up_to_it(d, alpha, lam):
    joint = cs.CSPrecision.dist(d, alpha, lam)
    generators = np.random.default_rng(0).gamma(alpha, 1 / np.array(lam), (20, 2))
    assert_factors_add_up(cs.factorize(joint), joint, generators @ [[1, 1], [1, -1 / (d - 1)]])


@pytest.mark.parametrize("half", [False, True])
def test_the_factors_of_a_posterior_follow_the_papers_update(half):
    y, multiple = cs.datasets.dyestuff2(wide=True).to_numpy() - 5, 1 if half else 0.5
    with pm.Model():
        eta = cs.CSPrecision("eta", 5, m=2, beta=(30, 4))
        cs.CSNormal("y", 0, **{"half_precision" if half else "tau": eta}, observed=y)
        posterior = cs.recognize().posterior
    cross_products = multiple * y.T @ y
    beta = np.array(
        [30 + np.trace(cross_products), 4 + cross_products.sum() - np.trace(cross_products)]
    )
    pairs = np.array([[0.04, 0.002], [0.07, -0.01], [0.03, 0.02]])
    assert_factors_add_up(cs.factorize(posterior), cs.CSPrecision.dist(5, m=8, beta=beta), pairs)
    halved = cs.CSPrecision.dist(5, m=8, beta=2 * beta)
    assert_factors_add_up(cs.factorize(posterior, half=True), halved, pairs)


def test_a_model_written_either_way_has_the_same_posterior():
    y, prior = cs.datasets.dyestuff2(wide=True), {"d": 5, "alpha": (2, 4), "lam": (60, 40)}
    with pm.Model():
        cs.CSNormal("y", 5.5, tau=cs.CSPrecision("eta", **prior), observed=y)
        joint = cs.sample(random_seed=0)
    factors = cs.factorize(cs.CSPrecision.dist(**prior))
    with pm.Model():
        diagonal = factors.marginal("diagonal")
        eta = pm.Deterministic("eta", pt.stack([diagonal, factors.conditional(diagonal, "off")]))
        cs.CSNormal("y", 5.5, tau=eta, observed=y)
        factored = cs.sample(chains=2, tune=500, random_seed=0, **QUIET)
    assert_same_posterior(joint, factored, ["eta"])


def test_what_cannot_be_factorised():
    with pytest.raises(ValueError, match="CSPrecision variable or a CSPosterior"):
        cs.factorize(cs.CSCovariance.dist(3, (1, 1), (1, 1)))
    with pytest.raises(cs.NotConjugateError, match="unequal"):
        cs.factorize(cs.fit(cs.datasets.dyestuff(wide=True, cut=True)))
