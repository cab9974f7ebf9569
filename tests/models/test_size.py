"""A model or a result that would not fit in memory is refused before any is taken."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest

import pymc_cs as cs
from pymc_cs._arguments import memory

Y = np.random.default_rng(0).normal(size=(5000, 4))


def conjugate():
    mu = pm.Flat("mu")
    y = cs.CSNormal("y", mu, cs.CSCovariance("s", 4, (2, 2), (1, 1)), observed=Y)
    pm.Deterministic("residuals", y - mu)


def hierarchy():
    effects = pm.Normal("a", 0, pm.HalfNormal("sd"), shape=len(Y))
    pm.Normal("y", effects[:, None], 1, observed=Y)


def not_understood():
    pm.StudentT("y", nu=4, mu=pm.Laplace("a", 0, 1, shape=Y.shape), observed=Y)


def very_long():
    pm.Normal("a", shape=10**9)


def many_coefficients():
    effects = pm.Flat("a", shape=2000)[np.arange(len(Y)) % 2000, None]
    cs.CSNormal("y", effects, cs.CSCovariance("s", 4, (2, 2), (1, 1)), observed=Y)


@pytest.fixture(autouse=True)
def little_memory_is_taken(monkeypatch):
    monkeypatch.setattr(memory, "MOST_BYTES", 2e8)
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@pytest.mark.parametrize(
    ("build", "options", "culprit"),
    [
        (conjugate, {}, "'residuals'"),
        (conjugate, {"var_names": ["s"], "log_likelihood": True}, "the log-likelihood of 'y'"),
        (conjugate, {"var_names": ["s"], "draws": 10**8, "method": "gibbs"}, "'s'"),
        (hierarchy, {"method": "exact"}, "'a'"),
        (hierarchy, {"method": "exact", "var_names": ["sd"]}, "'a'"),
        (not_understood, {}, "'a'"),
        (very_long, {}, "'a'"),
    ],
)
def test_draws_that_would_not_fit_are_refused(build, options, culprit):
    with pm.Model(), pytest.raises(ValueError, match=f"of {culprit} in each.* the limit is 0.2 GB"):
        build()
        cs.sample(**options)


def test_leaving_out_a_deterministic_makes_room():
    with pm.Model():
        conjugate()
        assert list(cs.sample(var_names=["s"]).posterior.data_vars) == ["s"]


@pytest.mark.parametrize(
    ("build", "cause"),
    [(very_long, "1,000,000,000 values"), (many_coefficients, "20,000 rows × 2,000 coefficients")],
)
def test_a_model_that_would_not_fit_is_not_exact(build, cause):
    with pm.Model():
        build()
        verdict = cs.recognize()
    assert not verdict.exact and cause in verdict.reason
