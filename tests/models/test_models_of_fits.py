"""The model of a fit under the default prior, whose ``mean_size`` makes it not conjugate."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import pymc_cs as cs
from pymc_cs.engine.line.standardised import StandardisedPosterior
from pymc_cs.posterior.posterior import solution_of
from tests.grouped_reference import simulate_grouped
from tests.models.hierarchies import assert_follows_its_gradient, coordinates, density_and_gradient
from tests.stack import PYTHON, assert_same_posterior, group

RNG = np.random.default_rng(0)
OUTER = np.repeat(range(6), [1, 2, 2, 3, 5, 2])
INNER = np.repeat(range(len(OUTER)), RNG.integers(1, 6, len(OUTER)))
TABLE = pd.DataFrame({"a": OUTER[INNER], "b": INNER, "x": RNG.normal(size=len(INNER))})
TABLE["y"] = simulate_grouped(RNG, [OUTER[INNER], INNER], [0.3, 0.3])
FULL = RNG.normal(size=(8, 3, 2))
PLAIN = {"d": 6, "alpha": (2, 3), "lam": (1, 2)}
NESTED = {"d": (3, 2), "alpha": (2, 3, 4), "lam": (1, 2, 1)}


def exact(model, draws=50):
    return cs.sample(draws, chains=2, model=model, method="exact", random_seed=1)


@pytest.mark.parametrize(("formula", "d"), [("y ~ x + (1|a)", None), ("y ~ 1 + (1|b)", 9)])
def test_one_grouping_gives_the_fit_back(formula, d):
    post = cs.fit(formula, TABLE, d=d)
    verdict = cs.recognize(model := post.to_model())
    assert verdict.exact and not verdict.conjugate and "`mean_size` of 'sigma'" in verdict.reason
    assert verdict.posterior.prior.mean_size == post.prior.mean_size < post.d
    np.testing.assert_allclose(verdict.posterior.summary(), post.summary(), rtol=1e-6)
    assert verdict.posterior.log_evidence == pytest.approx(post.log_evidence)
    again = cs.fit(formula, TABLE, prior=verdict.posterior.prior)
    np.testing.assert_allclose(again.summary(), post.summary(), rtol=1e-6)
    xr.testing.assert_allclose(
        group(exact(model), "posterior"), group(post.sample(50, 2, 1), "posterior")
    )


@pytest.mark.parametrize("formula", ["y ~ 0 + (1|a/b)", "y ~ x + (1|b) + (1|a)"])
def test_nested_groupings_give_the_fit_back(formula):
    post = cs.fit(formula, TABLE)
    idata = exact(post.to_model(), 10_000)
    assert idata.posterior.attrs["cs_method"] == "quadrature"
    assert_same_posterior(idata, post.sample(10_000, 2, random_seed=2))
    if not post.terms:
        assert idata.posterior.attrs["cs_log_evidence"] == pytest.approx(
            post.log_evidence, abs=1e-3
        )


def plain(mean, **options):
    sigma = cs.CSCovariance("s", **PLAIN, **options)
    cs.CSNormal("y", mean("mu"), sigma, observed=FULL.reshape(-1, 6))


def nested(**options):
    sigma = cs.NestedCSCovariance("s", **NESTED, **options)
    cs.NestedCSNormal("y", pm.Flat("mu"), sigma, observed=FULL)


def by_arm():
    tau = cs.CSPrecision("s", **PLAIN, mean_size=2, shape=(2, 2))
    cs.CSNormal("y", 0, tau=tau[np.arange(8) % 2], observed=FULL.reshape(-1, 6))


@pytest.mark.parametrize(
    "build",
    [
        lambda: plain(pm.Flat, mean_size=2),
        lambda: plain(pm.Normal, mean_size=2),
        by_arm,
    ],
)
def test_full_groups_have_no_closed_form(build):
    with pm.Model() as model:
        build()
    with pytest.raises(cs.NotConjugateError):
        cs.sample(model=model, method="conjugate")
    assert_follows_its_gradient(model)


@pytest.mark.parametrize("mean_size", [(1, 0.5), (1, 2)])
def test_full_nested_groups_have_no_closed_form(mean_size):
    """Under draws of the posterior, the mean gradient of the model's log density is zero."""
    with pm.Model() as model:
        nested(mean_size=mean_size)
    assert not cs.recognize(model).conjugate
    draws, density = exact(model, 100).posterior, density_and_gradient(model)
    values = {item: np.concatenate(draws[item.name].to_numpy()) for item in model.free_RVs}
    points = zip(*coordinates(model, values).values(), strict=True)
    scores = np.array([density(*point)[1] for point in points])
    assert np.abs(scores.mean(axis=0) / stats.sem(scores)).max() < 4


@pytest.mark.parametrize(
    "build", [lambda: plain(pm.Flat, mean_size=6), lambda: nested(mean_size=(6, 2))]
)
def test_the_size_of_a_full_group_is_the_conjugate_prior(build):
    with pm.Model():
        build()
        assert cs.recognize().conjugate


def test_with_nothing_observed_the_draws_are_not_the_conjugate_priors():
    with pm.Model() as model:
        cs.CSCovariance("s", **PLAIN, mean_size=2)
    assert_follows_its_gradient(model)
    with pm.Model(), pytest.raises(cs.NotConjugateError, match="sample_prior_predictive"):
        cs.NestedCSCovariance("s", **NESTED, mean_size=(2, 2))
        cs.sample(method="exact")


def test_tied_means_of_full_groups_leave_the_posterior_improper():
    with pm.Model():
        sigma = cs.NestedCSCovariance("s", **NESTED, mean_size=(2, 2))
        cs.NestedCSNormal("y", 0, sigma, observed=FULL - FULL.mean(axis=(1, 2), keepdims=True))
        verdict = cs.recognize()
    assert not verdict.exact and "improper" in verdict.reason


def test_nuts_on_many_rows_is_given_the_density_of_this_prior():
    values = np.random.default_rng(0).normal(size=(8, 6))
    with pm.Model() as model:
        cs.CSNormal("y", 0, cs.CSCovariance("sigma", **PLAIN, mean_size=2), observed=values)
    reduced = StandardisedPosterior(solution_of(cs.recognize(model).posterior))
    logp = remove_value_transforms(model).compile_logp(mode=PYTHON)
    gaps = []
    for position in np.random.default_rng(1).normal(size=(4, 2)):
        draws = reduced.draws(position[None])
        between, within = draws.between[0], draws.within[0]
        sigma = np.array([between + 5 * within, between - within]) / 6
        expected = logp({"sigma": sigma}) + np.log(between * within)
        gaps.append(reduced.log_density(position, np) - expected)
    assert np.ptp(gaps) < 1e-9


def test_it_has_no_factors():
    with pytest.raises(ValueError, match="no `mean_size`"):
        cs.factorize(cs.CSPrecision.dist(**PLAIN, mean_size=2))
