"""The compound-symmetric distributions as citizens of a PyMC model."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_cs as cs
from tests.stack import QUIET, assert_same_posterior, group, run

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning", "error::FutureWarning")


@pytest.fixture(scope="module")
def model():
    """Every distribution, with hyperpriors, a batch, gaps and long data."""
    gaps = cs.datasets.dyestuff2(wide=True, cut=True).to_numpy() / 4
    long = cs.datasets.dyestuff2(cut=True).sample(frac=1, random_state=0)
    with pm.Model(coords={"arm": ["a", "b"], "entry": [1, 2]}) as model:
        scale = pm.Gamma("scale", 8, 4)
        sigma = cs.CSCovariance("sigma", 5, (4, 4), (scale / 4, scale), dims=("arm", "entry"))
        eta = cs.CSPrecision("eta", m=pm.Gamma("m", 8, 2), rate_matrix=3 * np.eye(5))
        level = cs.CSMean("level", 1.0, 1.0, cov=sigma[0])
        profile = cs.CSMean("profile", np.ones(5), 2.0, half_precision=eta)
        cs.CSNormal("gaps", level, sigma[0], observed=gaps)
        cs.CSNormal("long", 1.4, sigma[1], groups=long["Batch"], observed=long["Yield"] / 4)
        cs.CSNormal("full", profile, half_precision=eta, observed=gaps[:4])
    return model


def test_names_are_readable(model):
    for text in (model.str_repr(), pm.model_to_graphviz(model).source):
        for name in ("CSCovariance", "CSPrecision", "CSMean", "CSNormal"):
            assert name in text
    assert isinstance(model["long"].owner.op, cs.CSNormal)


def test_a_pickled_model_has_the_same_density(model):
    point = model.initial_point(0)
    logps = [
        run(copy.logp(), copy.value_vars, [point[value.name] for value in copy.value_vars])
        for copy in (model, cloudpickle.loads(cloudpickle.dumps(model)))
    ]
    assert np.isfinite(logps[0])
    assert logps[0] == logps[1]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_both_samplers_agree_and_predict(model):
    options = {**QUIET, "draws": 600, "tune": 500, "chains": 2, "random_seed": 1, "model": model}
    own = pm.sample(**options | {"cores": 2}, nuts_sampler="pymc")
    assert_same_posterior(
        own, pm.sample(**options, nuts_sampler="nutpie"), ["sigma", "eta", "level"]
    )
    predicted = pm.sample_posterior_predictive(own, model=model, progressbar=False, random_seed=0)
    assert group(predicted, "posterior_predictive")["long"].shape == (2, 600, 27)
    assert np.isfinite(group(predicted, "posterior_predictive")["gaps"]).all()


def test_prior_predictive(model):
    prior = group(pm.sample_prior_predictive(4000, model=model, random_seed=0), "prior")
    assert prior["sigma"].dims == ("chain", "draw", "arm", "entry")
    assert cs.in_cone(prior["sigma"], 5).all()
    # E[scale] = 2, and each inverse gamma's mean is its scale / 3.
    assert float(prior["sigma"][..., 0].mean()) == pytest.approx((0.5 + 2) / 3, rel=0.05)
