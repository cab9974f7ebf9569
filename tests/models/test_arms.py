"""Independent arms are solved as each would be alone."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_cs as cs
from tests.models.hierarchies import assert_follows_its_gradient
from tests.reference import dense_logpdf
from tests.stack import group

Y = np.random.default_rng(0).normal([[[0]], [[5]]], [[[1]], [[3]]], (2, 6, 4))
LAM = np.array([[1.0, 2], [3, 1]])
ARM, GROUPS = np.repeat([0, 1], 24), np.repeat(range(12), 4)


def alone(arm, name="", family=cs.CSCovariance, key="cov", d=4):
    scale = {key: family(f"s{name}", d, (2, 3), LAM[arm])}
    cs.CSNormal(f"y{name}", cs.CSMean(f"mu{name}", 1, 0.5, **scale), **scale, observed=Y[arm])


def batch(family=cs.CSCovariance, key="cov"):
    s = family("s", 4, (2, 3), LAM)
    return s, cs.CSMean("mu", 1, 0.5, **{key: s})


def wide():
    s, mu = batch()
    cs.CSNormal("y", mu[:, None, None], s[:, None], observed=Y)


def long():
    s, mu = batch()
    cs.CSNormal("y", mu[ARM], s[ARM], groups=GROUPS, observed=Y.ravel())


def matrices():
    s, mu = batch()
    tau = pt.linalg.inv(cs.cs_matrix(s))[ARM[::4]]
    pm.MvNormal("y", mu[ARM[::4], None] * np.ones(4), tau=tau, observed=Y.reshape(12, 4))


def stacked():
    s = pt.stack([cs.CSCovariance(f"s{arm}", 4, (2, 3), LAM[arm]) for arm in range(2)])
    cs.CSNormal("y", cs.CSMean("mu", 1, 0.5, s)[:, None, None], s[:, None], observed=Y)


def built(write):
    with pm.Model() as model:
        write()
    return model


@pytest.mark.parametrize(
    "write", [lambda: (alone(0), alone(1, "2")), wide, long, matrices, stacked]
)
def test_every_layout_is_conjugate_with_the_arms_own_evidence(write):
    model = built(write)
    idata = cs.sample(10, model=model)
    assert idata.posterior.attrs["cs_method"] == "conjugate"
    arms = [cs.recognize(built(lambda arm=arm: alone(arm))).posterior for arm in range(2)]
    expected = sum(arm.log_evidence for arm in arms)
    assert idata.posterior.attrs["cs_log_evidence"] == pytest.approx(expected)


def test_draws_and_log_likelihood_belong_to_their_arms():
    assert_follows_its_gradient(built(wide))
    idata = cs.sample(5, model=built(long), log_likelihood=True)
    draw = group(idata, "posterior").sel(chain=1, draw=2)
    expected = dense_logpdf(Y[1, 2] - float(draw["mu"][1]), draw["s"].values[1])
    assert float(group(idata, "log_likelihood")["y"][1, 2, 8]) == pytest.approx(expected)


def test_one_arm_without_a_closed_form_leaves_the_whole_exact():
    model = built(lambda: (alone(0), alone(1, "2", cs.CSPrecision, "tau", d=6)))
    verdict = cs.recognize(model)
    assert verdict.exact and not verdict.conjugate
    assert_follows_its_gradient(model)


@pytest.mark.parametrize("tie", ["mean", "covariance"])
def test_arms_that_are_tied_are_not_taken_for_independent(tie):
    with pm.Model() as model:
        s = cs.CSCovariance("s", 4, (2, 3), LAM)
        mean = pm.Flat("mu") if tie == "mean" else 2.0
        cs.CSNormal("y", mean, s[:, None] if tie == "mean" else s.mean(axis=0), observed=Y)
    assert not cs.recognize(model).conjugate
    assert_follows_its_gradient(model)


def test_an_arm_with_an_improper_posterior_is_refused():
    with built(wide):
        pm.Flat("forgotten")
        verdict = cs.recognize()
    assert not verdict.exact and "'forgotten'" in verdict.reason
