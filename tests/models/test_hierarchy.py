"""Models as people write them are solved rightly, or refused by name."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_cs as cs
from pymc_cs.models.hierarchy import back_end as understood
from pymc_cs.models.hierarchy import integral
from tests.models.hierarchies import (
    EFFECTS,
    ERRORS,
    FIXED,
    GROUP,
    SCALES,
    J,
    N,
    X,
    Y,
    assert_follows_its_gradient,
    assert_right_given_theta,
    build,
)
from tests.stack import (
    PYTHON,
    QUIET,
    assert_same_distribution,
    assert_same_posterior,
    group,
    group_names,
)


@pytest.mark.parametrize("index", range(len(EFFECTS)), ids=list(EFFECTS))
def test_every_piece(index):
    def piece(options, shift=0):
        return list(options)[(index + shift) % len(options)]

    scales = piece(SCALES), piece(SCALES, 4)
    assert_right_given_theta(build(piece(FIXED), piece(EFFECTS), piece(ERRORS, 5), scales))


@pytest.mark.parametrize("errors", ["sigma", "weights", "finer groups"])
@pytest.mark.parametrize("effects", ["zero sum", "nested", "crossed zero sums"])
def test_effects_that_are_absorbed(effects, errors):
    assert_right_given_theta(build("flat", effects, errors))


def names(options):
    return st.sampled_from(list(options))


def effects(family, name="bad", **parameters):
    """Too many to be parameters, unless they are Gaussian."""
    return family(name, **parameters, shape=(14, J)).mean(axis=0)[GROUP]


# Each adds a term to the mean, or something to the model.
NEAR_MISSES = {
    "Laplace effects": lambda: effects(pm.Laplace, mu=0, b=1),
    "Student effects": lambda: effects(pm.StudentT, nu=4),
    "positive effects": lambda: effects(pm.Normal, transform=pm.distributions.transforms.log),
    "exponentiated effects": lambda: pt.exp(effects(pm.Normal)),
    "product of effects": lambda: effects(pm.Normal) * effects(pm.Normal, "bad2"),
    "scale by mean": lambda: (
        (m := effects(pm.Normal)) + 0 * pm.Normal("more", m, abs(m), observed=Y)
    ),
    "discrete": lambda: pm.Bernoulli("bad", 0.5) * X,
    "curve": lambda: pt.exp(-pm.HalfNormal("bad") * X),
    "wave": lambda: pt.sin(pm.Normal("bad")) * X,
    "threshold": lambda: pt.switch(pm.Normal("bad") < X, 1.0, 0.0),
    "index by value": lambda: pt.as_tensor(Y)[pt.argmax(pm.Normal("bad", shape=2))],
    "circular": lambda: pm.VonMises("bad", 0, 1) * X,
    "censored": lambda: pm.Censored("bad", pm.Normal.dist(), lower=0, upper=None) * X,
    "potential": lambda: 0 * pm.Potential("bad", -(pm.Normal("other") ** 4)),
    "other likelihood": lambda: 0 * pm.StudentT("bad", nu=4, observed=Y),
    "upper chol": lambda: (
        0 * pm.MvNormal("bad", 0 * X[:2], chol=np.tri(2).T, observed=[X[:2]])[0, 0]
    ),
    "unused flat": lambda: 0 * pm.Flat("bad"),
    "collinear flats": lambda: (pm.Flat("bad") + pm.Flat("bad2")) * X**3,
}


def near_miss(miss, fixed="normal", effects="centred"):
    with pm.Model() as model:
        mean = FIXED[fixed]() + EFFECTS[effects](pm.HalfNormal("sd_a")) + NEAR_MISSES[miss]()
        pm.Normal("y", mean, pm.HalfNormal("sd_y"), observed=Y)
    return model


@pytest.mark.parametrize("miss", NEAR_MISSES)
def test_near_misses_are_refused_by_name(miss):
    model = near_miss(miss)
    verdict = cs.recognize(model)
    assert not verdict.exact and "'bad" in verdict.reason
    with pytest.raises(cs.NotConjugateError, match="'bad"):
        cs.sample(model=model, method="exact")


@settings(max_examples=10)
@given(
    names(FIXED),
    names(EFFECTS),
    names(ERRORS),
    st.tuples(names(SCALES), names(SCALES)),
    st.none() | names(NEAR_MISSES),
)
def test_generated_models_are_solved_rightly_or_refused(fixed, effects, errors, scales, miss):
    if miss:
        assert not cs.recognize(near_miss(miss, fixed, effects)).exact
        return
    assert_right_given_theta(build(fixed, effects, errors, scales))


def hyperpriors():
    with pm.Model() as model:
        sds = pm.HalfNormal("sds", pm.Gamma("top", 3, 3), shape=2)
        z = pm.Normal("z", shape=J)
        pm.Normal("y", pm.Laplace("b", 0, 1) * X + z[GROUP] * sds[0], sds[1], observed=Y)
    return model


def shares():
    with pm.Model() as model:
        sds = pt.sqrt(pm.Dirichlet("shares", [2, 2]) * pm.Gamma("total", 2, 1))
        pm.Normal("y", pm.Normal("z", shape=J)[GROUP] * sds[0], sds[1], observed=Y)
    return model


def two_parts():
    with pm.Model() as model:
        pairs = cs.CSCovariance("pairs", 4, (3, 3), (1, 1), shape=(2, 2))
        means = pm.Normal("means", 0, 3, shape=(2, 1, 1))
        cs.CSNormal("y", means, pairs[:, None], observed=Y.reshape(2, 3, 4))
        pm.Normal("apart", pm.Normal("level"), pm.HalfNormal("sd"), observed=X)
        cs.CSMean("unseen", np.zeros(4), 2, pairs[0])
    return model


def test_values_that_pymc_imputes():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        mean = pm.Normal("z", shape=J)[GROUP] * pm.HalfNormal("sd_a")
        pm.Normal("y", mean, pm.HalfNormal("sd_y"), observed=np.where(X > 1, np.nan, Y))
    assert_right_given_theta(model)


@pytest.mark.parametrize("model", [hyperpriors, shares, two_parts])
def test_draws_follow_the_models_own_gradient(model):
    assert_follows_its_gradient(model())


def assert_as_by_brute_force(model, name, points, log_density):
    """``log_density`` is of the data and one variable, at closely spaced points."""
    idata = cs.sample(2500, model=model, method="exact", random_seed=0)
    density = np.exp(log_density - log_density.max())
    running = np.append(0, np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(points)))
    evidence = log_density.max() + np.log(running[-1])
    assert idata.posterior.attrs["cs_log_evidence"] == pytest.approx(evidence, abs=1e-3)
    levels = np.interp(idata.posterior[name].to_numpy().ravel(), points, running / running[-1])
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


SCHOOLS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools_likelihood(tau):
    variances = SCHOOLS[1] ** 2 + tau[:, None] ** 2
    covariances = variances[:, :, None] * np.eye(8) + 25
    distances = np.linalg.solve(covariances, SCHOOLS[0][:, None])[..., 0] @ SCHOOLS[0]
    return -(np.linalg.slogdet(2 * np.pi * covariances)[1] + distances) / 2


def mixture(weights, means, sds):
    def prior():
        return pm.Mixture("tau", weights, pm.LogNormal.dist(means, sds))

    return prior, lambda tau: np.log(
        stats.lognorm(sds, scale=np.exp(means)).pdf(tau[:, None]) @ weights
    )


TAU_PRIORS = {
    "half Cauchy": (lambda: pm.HalfCauchy("tau", 5), stats.halfcauchy(scale=5).logpdf),
    "hard edge": (lambda: pm.Uniform("tau", 0, 3), stats.uniform(0, 3).logpdf),
    "two modes": mixture([0.4, 0.6], [-4, 2.5], [0.05, 0.05]),
    "spike in a slab": mixture([0.5, 0.5], [0, 0.4], [1.5, 0.003]),
}


@pytest.mark.parametrize("prior", TAU_PRIORS)
def test_eight_schools_and_their_evidence(prior):
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), TAU_PRIORS[prior][0](), shape=8)
        pm.Normal("y", theta, SCHOOLS[1], observed=SCHOOLS[0])
    tau = np.geomspace(1e-6, 3 if prior == "hard edge" else 1e3, 40_000)
    with np.errstate(divide="ignore"):
        log_density = TAU_PRIORS[prior][1](tau) + schools_likelihood(tau)
    assert_as_by_brute_force(model, "tau", tau, log_density)


def test_both_signs_of_a_product_of_gaussians_are_found():
    y = 0.05 * np.random.default_rng(0).normal(size=2000)
    with pm.Model() as model:
        product = pm.Normal("z", shape=2000) * pm.Normal("loading", 0.1, 0.2)
        pm.Normal("y", product, 0.01, observed=y)
    points = np.linspace(-0.08, 0.08, 4001)
    log_density = stats.norm(0, np.hypot(points, 0.01)[:, None]).logpdf(y).sum(axis=1)
    log_density += stats.norm(0.1, 0.2).logpdf(points)
    assert_as_by_brute_force(model, "loading", points, log_density)


def test_the_datas_mode_is_found_far_from_the_priors():
    y = 1000 + X[:6]
    with pm.Model() as model:
        pm.Normal("y", pm.Cauchy("mu", 0, 1), pm.LogNormal("sd", 0, 5), observed=y)
    draws = cs.sample(model=model, method="exact", random_seed=0).posterior
    assert float(draws["mu"].median()) == pytest.approx(y.mean(), abs=0.05)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Normal("bad", 0, 1),  # a hard edge at zero, where the density is highest
        lambda: pt.exp(pm.Flat("bad")),  # improper, with a level tail towards zero
    ],
)
def test_an_integral_that_cannot_be_trusted_is_refused_by_name(prior):
    with pm.Model():
        pm.Normal("y", pm.Normal("a", 0, prior(), shape=8), SCHOOLS[1], observed=SCHOOLS[0])
        verdict = cs.recognize()
    assert not verdict.exact and "'bad'" in verdict.reason


@pytest.mark.parametrize(("nu", "distance", "n"), [(30, 300, 10), (7, 3000, 5)])
def test_the_priors_mode_is_found_far_from_the_datas(nu, distance, n):
    y = distance + np.linspace(-1, 1, n)
    with pm.Model():
        pm.Normal("y", pm.StudentT("mu", nu=nu, mu=0, sigma=1), pm.HalfCauchy("sd", 1), observed=y)
        found = cs.sample(5, method="exact").posterior.attrs["cs_log_evidence"]
    steps, sd = np.geomspace(1e-4, 1e7, 600), np.geomspace(1e-3, 1e8, 400)
    mu = np.unique([steps, -steps, distance + steps, distance - steps])[:, None]
    logs = stats.t(nu).logpdf(mu) + stats.halfcauchy.logpdf(sd)
    logs += sum(stats.norm(mu, sd).logpdf(value) for value in y)
    mass = np.trapezoid(np.trapezoid(np.exp(logs) * sd, np.log(sd)), mu[:, 0])
    assert found == pytest.approx(np.log(mass), abs=2e-3)


@pytest.mark.parametrize(
    "scale",
    [
        lambda: pm.Gamma("bad", 0.001, 0.001),
        lambda: pt.sqrt(pm.Gamma("bad", 0.001, 0.001)),
        lambda: 1 + 0 * pm.InverseGamma("bad", 0.001, 0.001),
        lambda: 1 + pm.Beta("bad", 0.01, 0.01),
    ],
)
def test_mass_beyond_floating_point_is_not_dropped(scale):
    with pm.Model():
        pm.Normal("y", pm.Normal("a", 0, scale(), shape=8), SCHOOLS[1], observed=SCHOOLS[0])
        verdict = cs.recognize()
    assert not verdict.exact and "'bad'" in verdict.reason


def test_a_scale_of_both_signs_is_named():
    with pm.Model():
        pm.Normal("y", 0, pm.HalfNormal("sd") * X, observed=Y)
        assert "scale of 'y' is negative" in cs.recognize().reason


@pytest.mark.parametrize("precision", [10, 1e3, 1e5])
def test_a_level_tail_is_refused_however_low_it_is(precision):
    with pm.Model():
        a = pm.Normal("a", 0, pt.exp(pm.Flat("bad")), shape=8)
        pm.Normal("y", a, SCHOOLS[1] / precision, observed=SCHOOLS[0])
        assert "tail" in cs.recognize().reason


def test_a_wide_posterior_is_no_level_tail():
    with pm.Model():
        pm.Normal("y", pm.CustomDist("p", logp=lambda x: -((x / 1e5) ** 2)) * X, 1e5, observed=Y)
        assert cs.recognize().exact


def test_a_model_with_no_parameter_has_the_normal_evidence():
    with pm.Model():
        pm.Normal("y", pm.Normal("a", 1, 2, shape=J)[GROUP], 0.5, observed=Y)
        found = cs.sample(5, method="exact").posterior.attrs["cs_log_evidence"]
    covariance = 4 * (GROUP[:, None] == GROUP) + np.eye(N) / 4
    assert found == pytest.approx(stats.multivariate_normal(np.ones(N), covariance).logpdf(Y))


def test_flat_and_improper_priors_leave_no_evidence():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), pm.HalfFlat("sd"), observed=Y)
    for item in (model, build("flat")):
        assert "cs_log_evidence" not in cs.sample(5, model=item, method="exact").posterior.attrs


def test_offsets_and_units_do_not_matter():
    def draws(offset, unit):
        with pm.Model():
            a = pm.Normal("a", pm.Flat("mu"), pm.HalfCauchy("sd_a", unit), shape=J)
            mean, sd = a[GROUP] + pm.Flat("b") * (X + offset), pm.HalfNormal("sd_y", unit)
            pm.Normal("y", mean, sd, observed=unit * (Y + offset))
            return cs.sample(method="exact", random_seed=0).posterior

    plain, shifted = draws(0, 1), draws(1e8, 1e-9)
    for name in ("b", "sd_a", "sd_y"):
        assert_same_distribution(plain[name], 1e9 * shifted[name])


def textbook():
    with pm.Model(coords={"county": list("abcdefg"), "house": range(N)}) as model:
        mu, b = pm.Normal("mu", 0, 10), pm.Normal("b", 0, 10)
        sd_a, sd_y = pm.Exponential("sd_a", 1), pm.HalfNormal("sd_y", 1)
        a = pm.Deterministic("a", mu + sd_a * pm.Normal("z", dims="county"), dims="county")
        county = pm.Data("county_of", GROUP, dims="house")
        pm.Normal("y", a[county] + b * X, sd_y, observed=Y, dims="house")
    return model


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_the_result_is_what_nuts_gives_and_auto_waits_for_no_integral(monkeypatch, caplog):
    model, options = textbook(), {**QUIET, "chains": 2, "log_likelihood": True, "random_seed": 1}
    exact = cs.sample(500, model=model, method="exact", **options)
    monkeypatch.setattr(integral.Integral, "__init__", lambda *_: pytest.fail("it integrated"))
    with caplog.at_level(logging.INFO, logger="pymc_cs"):
        mcmc = cs.sample(500, model=model, tune=400, target_accept=0.95, **options)
    assert "method='exact'" in caplog.text
    assert [item.posterior.attrs["cs_method"] for item in (exact, mcmc)] == ["quadrature", "nuts"]
    assert_same_posterior(exact, mcmc)
    assert group_names(exact) == group_names(mcmc) - {"sample_stats"}
    for name in group_names(exact):
        xr.testing.assert_equal(*(xr.zeros_like(group(item, name)) for item in (exact, mcmc)))
    draw = group(exact, "posterior").sel(chain=1, draw=7)
    expected = stats.norm(draw["a"].values[GROUP] + float(draw["b"]) * X, float(draw["sd_y"]))
    found = group(exact, "log_likelihood")["y"].sel(chain=1, draw=7)
    np.testing.assert_allclose(found, expected.logpdf(Y))
    assert az.loo(exact).n_data_points == N
    predicted = pm.sample_posterior_predictive(
        exact, model, progressbar=False, random_seed=0, compile_kwargs={"mode": PYTHON}
    )
    assert float(predicted.posterior_predictive["y"].mean()) == pytest.approx(Y.mean(), abs=0.05)


def test_nothing_is_compiled(monkeypatch):
    models = [textbook(), build("MvNormal", "zero sum", "long", ("half t", "uniform"))]

    def refuse(*args, **kwargs):
        raise SystemExit("something was compiled")  # no `except Exception` can hide this

    monkeypatch.setattr(pytensor.link.basic.LocalLinker, "make_thunk", refuse)
    monkeypatch.setattr(pytensor.link.c.basic.CLinker, "make_thunk", refuse)
    for model in models:
        idata = cs.sample(10, model=model, method="exact", log_likelihood=True)
        assert np.isfinite(group(idata, "log_likelihood")["y"]).all()


def test_other_methods_say_what_would_work():
    for method in ("conjugate", "gibbs"):
        with pytest.raises(cs.NotConjugateError, match="method='exact'"):
            cs.sample(model=textbook(), method=method)


def test_single_precision_has_the_same_evidence():
    def evidence():
        model = build("normal", "zero sum", "long", ("half t", "uniform"))
        return cs.sample(5, model=model, method="exact").posterior.attrs["cs_log_evidence"]

    with pytensor.config.change_flags(floatX="float32"):
        single = evidence()
    assert single == pytest.approx(evidence(), abs=1e-3)


def test_seeds_reproduce_and_blocks_of_draws_do_not_repeat(monkeypatch):
    monkeypatch.setattr(understood, "_NUMBERS_AT_ONCE", 2**12)
    model = textbook()
    first = group(cs.sample(100, model=model, method="exact", random_seed=3), "posterior")
    monkeypatch.setattr(understood, "_MOST_THREADS", 1)
    second = group(cs.sample(100, model=model, method="exact", random_seed=3), "posterior")
    xr.testing.assert_equal(first, second)
    assert len(np.unique(first["z"].sel(county="d"))) == 400  # no row sees it: it is pure noise


def test_a_scale_whose_support_point_is_zero():
    assert_right_given_theta(build(errors="inverse matrix", scales=("known", "any truncated")))
