"""Graphs that mean one thing as they are written, and another once PyTensor has compiled them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_cs as cs
from tests.stack import QUIET, group

RNG = np.random.default_rng(0)
A, B = RNG.integers(30_000, 90_000, (2, 20, 4))
Y = 2 * (A * B) / 1e9 + RNG.normal(0, 0.1, A.shape)
DYESTUFF = cs.datasets.dyestuff(wide=True).to_numpy()


def with_mean(mean):
    with pm.Model() as model:
        s = cs.CSCovariance("s", 4, (2, 2), (1, 1))
        cs.CSNormal("y", mean(pm.Flat("k")), s, observed=Y)
    return model


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (lambda k: k * (pm.Data("a", A) * pm.Data("b", B)) / 1e9, A * B / 1e9),
        (lambda k: k * pt.log(1 + pt.exp(pm.Data("a", A / 50))), A / 50),
    ],
)
def test_a_covariate_that_overflows_only_as_written(written, meant):
    found = cs.recognize(with_mean(written)).posterior
    expected = cs.recognize(with_mean(lambda k: k * meant)).posterior
    np.testing.assert_allclose(found.summary(), expected.summary(), rtol=1e-6)


def test_an_overflow_that_the_compiled_model_has_too_is_named():
    model = with_mean(lambda k: k * pt.sqrt(pm.Data("a", A) * pm.Data("b", B)))
    verdict = cs.recognize(model)
    assert verdict.posterior is None
    assert all(word in verdict.reason for word in ("'y'", "int32", "'a'", "'b'"))


@pytest.mark.parametrize(
    "rounded",
    [
        lambda k: pt.sum(k * np.ones(2), dtype="int64", acc_dtype="float64"),
        lambda k: pt.sum(k * np.ones(2), dtype="float32"),
        lambda k: k.astype("int64"),
    ],
)
def test_rounding_is_not_affine(rounded):
    assert "not linear in 'k'" in cs.recognize(with_mean(rounded)).reason


def test_deterministics_that_overflow_or_fail_as_written():
    with pm.Model():
        mu = pm.Flat("mu", shape=5)
        cs.CSNormal("y", mu, cs.CSCovariance("s", 5, (2, 2), (1000, 2000)), observed=DYESTUFF)
        pm.Deterministic("hidden", 1 / pt.log(1 + pt.exp(mu[0])))
        pm.Deterministic("total", pt.logsumexp(mu))
        pm.Deterministic("softmax", pt.exp(mu) / pt.exp(mu).sum())
        pm.Deterministic("padded", pt.pad(mu, 1))
        pm.Deterministic("product", mu[0] * (pm.Data("a", A[0]) * pm.Data("b", B[0])))
        draws = group(cs.sample(5, random_seed=0), "posterior")
    mu = draws["mu"].to_numpy()
    np.testing.assert_allclose(draws["hidden"], 1 / mu[..., 0])
    np.testing.assert_allclose(draws["total"], special.logsumexp(mu, axis=-1))
    np.testing.assert_allclose(draws["softmax"], special.softmax(mu, axis=-1))
    np.testing.assert_allclose(draws["padded"], np.pad(mu, [(0, 0), (0, 0), (1, 1)]))
    np.testing.assert_allclose(draws["product"], mu[..., :1] * (A[0] * B[0]))


def single_precision_models():
    long = cs.datasets.dyestuff(cut=True).drop([0, 1, 2, 3], errors="ignore")
    with pm.Model() as wide:
        s = cs.CSCovariance("s", 5, (2, 2), (1000, 2000))
        cs.CSNormal("y", pm.Flat("mu"), s / 3, observed=DYESTUFF)
    with pm.Model() as ragged:
        s = cs.CSPrecision("s", 5, (2, 2), (4000, 2000))
        mu = cs.CSMean("mu", 1500, 0.1, tau=s)
        cs.CSNormal("y", mu, tau=s, groups=long["Batch"], observed=long["Yield"])
    return wide, ragged


def test_single_precision_gives_the_same_posteriors():
    expected = [cs.recognize(model).posterior.summary() for model in single_precision_models()]
    with pytensor.config.change_flags(floatX="float32"):
        for model, summary in zip(single_precision_models(), expected, strict=True):
            np.testing.assert_allclose(cs.recognize(model).posterior.summary(), summary, rtol=1e-4)
            assert {item.dtype for item in model.value_vars} == {"float32"}
            assert cs.sample(5, model=model, method="exact").posterior["s"].dtype == "float32"


def test_single_precision_samples_with_nuts():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        cs.KummerBeta("k", 2, 3, 0.0, loc=1, scale=2)
        cs.ConvolvedGamma("c", shapes=(2, 3), rates=(1, 2))
        s = cs.CSCovariance("s", 2, (4, 4), (1, 1))
        cs.CSNormal("y", 0, s, groups=[0, 0, 1], observed=[0.1, 0.5, 1.0])
        draws = pm.sample(400, tune=300, chains=1, random_seed=0, nuts_sampler="pymc", **QUIET)
    assert float(draws.posterior["k"].mean()) == pytest.approx(1.8, abs=0.1)
    assert float(draws.posterior["c"].mean()) == pytest.approx(3.5, abs=0.4)


def test_misspelt_idata_kwargs_are_refused():
    with pytest.raises(TypeError, match="log_liklihood"):
        cs.sample(model=with_mean(lambda k: k), idata_kwargs={"log_liklihood": True})


def test_a_csmean_for_regression_coefficients_is_named_as_the_cause():
    with pm.Model():
        s = cs.CSCovariance("s", 4, (2, 2), (1, 1))
        beta = cs.CSMean("beta", np.zeros(2), 1, s)
        cs.CSNormal("y", beta[0] + beta[1] * np.arange(4), s, observed=Y)
        reason = cs.recognize().reason
    assert "'beta'" in reason and "regression" in reason and "unequal" not in reason


@pytest.mark.parametrize(
    ("codes", "cause"),
    [
        ([0, 0, 0, 1], "'y' has a group of 3 members"),
        ([0, -1, 1, 1], "row 1 has -1"),
    ],
)
def test_data_that_leave_no_density_are_named_before_any_sampler_starts(codes, cause):
    with pm.Model():
        s = cs.CSCovariance("s", 2, (2, 2), (1, 1))
        cs.CSNormal("y", pm.Normal("mu"), s, groups=pm.Data("g", [0, 0, 1, 1]), observed=Y[0])
        pm.set_data({"g": codes})
        assert cause in cs.recognize().reason
        with pytest.raises(ValueError, match=cause):
            cs.sample()
