"""Slopes, LKJ priors, gaps and many parameters in PyMC models, judged by their own density."""

import logging
import tracemalloc
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_cs as cs
from pymc_cs.models.hierarchy import back_end, blocks
from pymc_cs.models.reading import budget
from pymc_cs.models.reading.lkj import LKJ
from pymc_cs.models.understood import Understood
from tests.models.hierarchies import (
    ARM,
    GROUP,
    PARENT,
    RATER,
    SE,
    J,
    N,
    U,
    X,
    Y,
    assert_follows_its_gradient,
    assert_right_given_theta,
)
from tests.stack import assert_same_distribution, group
from tests.visits_reference import fanning_out, small_trial
from tests.visits_reference import trial as simulated_trial

Z = np.column_stack([np.ones(N), X, SE])
IS_PYMC_5 = pm.__version__.startswith("5.")


def cholesky(n=2, sd_dist=None, **options):
    sd_dist = pm.Exponential.dist(1) if sd_dist is None else sd_dist
    return pm.LKJCholeskyCov("bad", n=n, eta=2, sd_dist=sd_dist, **options)[0]


def correlation(n=2):
    if IS_PYMC_5:
        return pm.LKJCorr("bad", n=n, eta=1.5, return_matrix=True)
    return (lower := pm.LKJCorr("bad", n=n, eta=1.5)) @ lower.T


def along(effects, codes=GROUP, columns=Z):
    return (effects[codes] * columns[:, : effects.type.shape[1] or 2]).sum(axis=1)


def standard(*shape, name="z"):
    return pm.Normal(name, shape=shape)


SLOPES = {
    "centred": lambda: along(pm.MvNormal("u", standard(2), chol=cholesky(), shape=(J, 2))),
    "columns": lambda: along((cholesky() @ standard(2, J)).T),
    "rows": lambda: along(standard(J, 2) @ cholesky(sd_dist=pm.Uniform.dist(0, 4)).T),
    "not transposed": lambda: along(standard(J, 2) @ cholesky(sd_dist=pm.Normal.dist())),
    "three": lambda: ((cholesky(3) @ standard(3, J)).T[GROUP] * Z).sum(axis=1),
    "correlation": lambda: along(
        pm.MvNormal(
            "u", 0, correlation() * pt.outer(*2 * [pm.HalfNormal("sds", shape=2)]), shape=(J, 2)
        )
    ),
    "predictor": lambda: along(pm.MvNormal("u", U[:, None] * standard(2), chol=cholesky())),
    "independent": lambda: (
        pm.Normal("a", 0, pm.HalfNormal("sd_a"), shape=J)[GROUP]
        + pm.Normal("b", 0, pm.HalfNormal("sd_b"), shape=J)[GROUP] * (X + 100)
    ),
    "mostly zero": lambda: along(
        (cholesky() @ standard(2, J)).T, columns=Z * [1, 0, 0] + np.c_[0 * X, X > 1, X]
    ),
    "by arm": lambda: pm.Normal("b", 0, pm.HalfNormal("sds", shape=2)[ARM])[GROUP] * X,
    "one factor": lambda: along(standard(J)[:, None] * pm.HalfNormal("sds", shape=2)),
    "nested": lambda: (
        along(standard(J, 2) @ cholesky().T)
        + (standard(3, name="c") * pm.HalfNormal("sd_c"))[PARENT][GROUP] * X
    ),
    "crossed": lambda: (
        along(standard(J, 2) @ cholesky().T)
        + along(standard(3, 2, name="c") * pm.HalfNormal("sd_c"), RATER)
    ),
}
NOISES = {
    "one": lambda: pm.HalfNormal("sd"),
    "by rater": lambda: pm.HalfNormal("sd", shape=3)[RATER] * SE,
}


def with_slopes(slopes, noise="one"):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 5) + slopes(), NOISES[noise](), observed=Y)
    return model


@pytest.mark.parametrize(
    ("slopes", "noise"), [*((name, "one") for name in SLOPES), ("crossed", "by rater")]
)
def test_slopes_are_absorbed_and_right(slopes, noise, monkeypatch):
    monkeypatch.setattr(blocks, "_WORTH_ABSORBING", 1)
    model = with_slopes(SLOPES[slopes], noise)
    (part,) = Understood(model).hierarchy.parts
    assert len(part.structure.coefficients) <= 3 and part.structure.blocks[0].slopes
    assert_right_given_theta(model)


def test_effects_are_absorbed_beside_an_sd_for_each_of_many_groups():
    rng, codes = np.random.default_rng(0), np.arange(60) // 3
    with pm.Model() as model:
        effects = pm.Normal("a", pm.Normal("mu"), pm.HalfNormal("sd_a"), shape=20)
        sds = pm.LogNormal("sds", 0, 0.3, shape=20)
        pm.Normal("y", effects[codes], sds[codes], observed=rng.normal(codes / 10))
    (part,) = Understood(model).hierarchy.parts
    assert len(part.structure.coefficients) == 1
    assert_right_given_theta(model)


@pytest.mark.parametrize("slopes", ["columns", "independent"])
def test_sampled_draws_follow_the_models_gradient(slopes):
    assert_follows_its_gradient(with_slopes(SLOPES[slopes]), correlated=True)


@pytest.mark.parametrize("n", [2, 3])
def test_the_lkj_density_is_normalised_and_has_its_marginals(n):
    lkj = LKJ(n, 1.7, None, "correlations")
    axis = np.linspace(-6, 6, 41)
    points = np.stack(np.meshgrid(*[axis] * len(lkj.pairs)), axis=-1).reshape(-1, len(lkj.pairs))
    weights = np.exp(lkj.log_densities(points).sum(axis=1)) * 0.3 ** len(lkj.pairs)
    assert weights.sum() == pytest.approx(1, abs=1e-6)
    expected = 4 * stats.beta.var(0.7 + n / 2, 0.7 + n / 2)
    np.testing.assert_allclose(
        weights @ lkj.values(np.ones((len(points), n)), points) ** 2, expected, rtol=1e-5
    )


TWINS = {
    "upper chol": lambda: along(pm.MvNormal("bad2", 0, chol=cholesky().T, shape=(J, 2))),
    "free eta": lambda: along(
        standard(J, 2)
        @ pm.LKJCholeskyCov("bad", n=2, eta=pm.HalfNormal("e"), sd_dist=pm.HalfNormal.dist())[0]
    ),
    "other transform": lambda: along(standard(J, 2) @ cholesky(default_transform=None).T),
    "point mass": lambda: along(standard(J, 2) @ cholesky(sd_dist=pm.DiracDelta.dist(1.0)).T),
    "hyperprior": lambda: pm.Laplace("b", 0, cholesky()[0, 0]) * X,
    "funnel": lambda: 0.1 * pm.StudentT("t", nu=4, sigma=pm.LogNormal("bad"), shape=4)[GROUP % 4],
    "random walk": lambda: pm.GaussianRandomWalk("bad", init_dist=pm.Normal.dist(), shape=N),
}


@pytest.mark.parametrize("twin", TWINS)
def test_the_nearest_wrong_twins_are_refused_by_name(twin):
    try:
        model = with_slopes(TWINS[twin])
    except NotImplementedError:
        pytest.skip("PyMC itself refuses it")
    verdict = cs.recognize(model)
    assert not verdict.exact and "'bad" in verdict.reason and "Unknown" not in verdict.reason
    assert repr(verdict).startswith("Left to NUTS")


def test_a_gaussian_process_is_named():
    with pm.Model():
        kernel = pm.gp.cov.ExpQuad(1, pm.HalfNormal("scale"))
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X[:, None], Y, 1.0)
        assert "`pm.gp`" in cs.recognize().reason


def test_laplace_coefficients_are_solved():
    with pm.Model() as model:
        pm.Normal("y", Z @ pm.Laplace("b", 0, 0.3, shape=3), pm.HalfNormal("sd"), observed=Y)
    assert_follows_its_gradient(model, correlated=True)


TABLE = np.where(X > 0.9, np.nan, Y).reshape(8, 3)


def with_gaps(values=TABLE):
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the gaps are imputed
        pm.MvNormal("y", pm.Normal("mu", 0, 2, shape=3), chol=cholesky(3), observed=values)
    return model


def test_the_log_likelihood_of_imputed_gaps_comes_with_a_warning(caplog):
    cs.sample(5, chains=1, model=with_gaps(), method="exact", log_likelihood=True)
    assert "includes the imputed values" in caplog.text


def test_an_observed_mvnormal_with_gaps():
    model = with_gaps()
    assert 2 < np.isnan(TABLE).sum() < 8
    assert_right_given_theta(model)
    drawn = group(cs.sample(20, chains=1, model=model, method="exact"), "posterior")
    assert np.array_equal(drawn["y"][0, 0].to_numpy()[~np.isnan(TABLE)], TABLE[~np.isnan(TABLE)])
    with model:
        pm.Normal("later", model["y"][:, 0], observed=Y[:8])
    assert "depends on the imputed values" in cs.recognize(model).reason


@pytest.mark.parametrize("shift", [0, -1])
def test_an_observed_lognormal(shift):
    with pm.Model() as model:
        mean = pm.Normal("a", pm.Normal("mu"), pm.HalfNormal("sd_a"), shape=J)[GROUP]
        pm.LogNormal("y", mean, pm.HalfNormal("sd"), observed=np.exp(Y) + shift)
    if shift:
        assert "'y' has a value that is not positive" in cs.recognize(model).reason
    else:
        assert_right_given_theta(model)


def test_thirty_parameters_and_the_evidence_with_its_error(caplog):
    """Each group has its own variance about a shared mean, which leaves one integral to do."""
    y = np.random.default_rng(0).normal(1, np.linspace(0.5, 2, 30), (8, 30))
    with pm.Model(), caplog.at_level(logging.INFO, "pymc_cs"):
        variances = pm.InverseGamma("variances", 2, 2, shape=30)
        pm.Normal("y", pm.Normal("mu", 0, 3), pt.sqrt(variances), observed=y)
        drawn = group(cs.sample(method="prefer_exact", random_seed=0), "posterior")
    means = np.linspace(0, 2, 2001)
    scales = 2 + np.sum((y - means[:, None, None]) ** 2, axis=1) / 2
    logs = np.sum(special.gammaln(6) + np.log(4) - 6 * np.log(scales), axis=1)
    logs += stats.norm.logpdf(means, 0, 3) - y.size / 2 * np.log(2 * np.pi)
    error = drawn.attrs["cs_log_evidence_error"]
    assert abs(drawn.attrs["cs_log_evidence"] - special.logsumexp(logs, b=0.001)) < 4 * error < 0.05
    assert drawn.attrs["cs_method"] == "sampled" and "is sampled" in caplog.text
    rng = np.random.default_rng(1)
    at = rng.choice(2001, (4, 1000), p=special.softmax(logs))
    assert_same_distribution(drawn["mu"], means[at])
    assert_same_distribution(
        drawn["variances"][..., 0], scales[at, 0] / rng.gamma(6, size=at.shape)
    )


def test_both_signs_of_an_sd_are_found_among_many_parameters():
    with pm.Model():
        effects = (pm.Normal("signed", 0.3, 1) * standard(J))[GROUP]
        pm.Normal("y", effects, pm.LogNormal("sd", -1, 0.1, shape=4)[np.arange(N) % 4], observed=Y)
        signed = group(cs.sample(method="exact", random_seed=0), "posterior")["signed"].to_numpy()
    # The likelihood is the same for either sign, so the prior alone gives the odds.
    assert np.mean(signed < 0) == pytest.approx(
        special.expit(-0.6 * np.abs(signed)).mean(), abs=0.04
    )


def test_thousands_of_correlated_effects():
    rng, codes = np.random.default_rng(0), np.arange(12_000) // 4
    columns = np.column_stack([np.ones(12_000), np.arange(12_000) % 4])
    truth = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.25]], 3000)
    y = np.sum(truth[codes] * columns, axis=1) + 0.5 * rng.normal(size=12_000)
    with pm.Model():
        pm.Normal("y", along(standard(3000, 2) @ cholesky().T, codes, columns), 0.5, observed=y)
        drawn = group(cs.sample(100, chains=1, method="exact", random_seed=0), "posterior")
    assert float(drawn["bad_corr"][..., 0, 1].mean()) == pytest.approx(0.6, abs=0.06)


@cache
def trial():
    return small_trial(n_subjects=24)


@pytest.mark.parametrize(
    ("written", "options"),
    [
        ("(1|id) + (1|c)", {}),
        ("(1|a/id)", {"positive": True}),
        ("(1|id)", {"positive": True}),
        ("(x|id) + (1|a)", {"weights": "w", "residual_by": "arm"}),
        ("us(visit|id)", {"weights": "w"}),
        ("toeph(visit|id)", {}),
        ("ar1(visit|arm/id) + (1|a)", {}),
        ("ar1(visit|id) + (1|id)", {"weights": "w"}),
    ],
    ids=str,
)
def test_the_model_of_a_fit_gives_the_fit_back(written, options):
    assert_solved_as_fitted(cs.fit(f"y ~ x + {written}", trial(), **options))


def test_the_model_of_a_fit_with_hundreds_of_effects_beside_visits():
    data = simulated_trial(np.random.default_rng(0), 150, fanning_out(5))
    assert_solved_as_fitted(cs.fit("y ~ t + (t|id) + ar1(visit|id)", data))


def test_the_model_of_a_fit_with_four_nested_groupings():
    rng, codes = np.random.default_rng(0), np.indices((6, 2, 2, 2, 2)).reshape(5, -1)[:4, 3:]
    data = pd.DataFrame(codes.T, columns=list("abcd")).assign(y=rng.normal(codes[0]))
    assert_solved_as_fitted(cs.fit("y ~ 1 + (1|a/b/c/d)", data))


def assert_solved_as_fitted(post):
    theirs = group(cs.sample(model=post.to_model(), method="exact", random_seed=0), "posterior")
    ours = group(post.sample(random_seed=1), "posterior")
    assert {"beta", "within_variance"} <= set(ours.data_vars) <= set(theirs.data_vars)
    for name in ours.data_vars:
        first, second = (x[name].to_numpy().reshape(4, 1000, -1) for x in (ours, theirs))
        for index in range(first.shape[2]):
            assert_same_distribution(first[..., index], second[..., index])


def trend_times_season():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 144)
    waves = rng.normal(size=(144, 20))
    y = (2 + t) * (1 + waves @ rng.normal(0, 0.1, 20)) + 0.1 * rng.normal(size=144)
    with pm.Model() as model:
        trend = pm.Normal("a", 0, 5) + pm.Normal("b") * pm.Data("t", t)
        pm.Normal("y", trend * (1 + waves @ pm.Normal("f", 0, 0.1, shape=20)), 0.1, observed=y)
    return model


def test_a_product_of_a_trend_and_a_season_takes_little_memory():
    model = trend_times_season()
    tracemalloc.start()
    assert cs.recognize(model).exact
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    assert_right_given_theta(model)


def test_a_model_that_outlasts_its_budget_is_left_to_nuts(monkeypatch):
    understood = Understood(model := trend_times_season())
    monkeypatch.setattr(budget, "MOST_SECONDS", -1)
    assert not understood.exact and "was not solved within" in understood.reason
    assert "was not solved within" in cs.recognize(model).reason


def test_recognize_and_sample_integrate_once_unless_something_changed(monkeypatch):
    built, integral, model = [], back_end.Integral, trend_times_season()
    monkeypatch.setattr(back_end, "Integral", lambda part: built.append(part) or integral(part))

    def slope_after(change):
        assert repr(cs.recognize(model)).startswith("Solvable without NUTS")
        built.clear()
        with model:
            change()
            return float(group(cs.sample(50, method="exact"), "posterior")["b"].mean()), len(built)

    assert slope_after(lambda: None) == (pytest.approx(1, abs=0.1), 0)
    assert slope_after(lambda: pm.set_data({"t": np.linspace(0, 2, 144)})) == (
        pytest.approx(0.5, abs=0.1),
        1,
    )
    assert slope_after(lambda: pm.Normal("more", model["b"], 1e-3, observed=0.4)) == (
        pytest.approx(0.4, abs=0.01),
        1,
    )


def test_prefer_exact_falls_back_with_the_reason_and_auto_points_to_it(monkeypatch, caplog):
    def nuts(*_, **__):
        raise InterruptedError

    monkeypatch.setattr(pm, "sample", nuts)
    for method, slopes, said in (
        ("auto", SLOPES["columns"], "method='prefer_exact'"),
        ("prefer_exact", TWINS["random walk"], "'bad' is a random walk"),
        ("prefer_exact", lambda: (pm.Flat("bad") + pm.Flat("bad2")) * X, "do not determine 'bad'"),
    ):
        caplog.clear()
        with pytest.raises(InterruptedError):
            cs.sample(model=with_slopes(slopes), method=method)
        assert "Sampling with NUTS" in caplog.text and said in caplog.text


@pytest.mark.filterwarnings("ignore:For backward compatibility")
def test_a_bambi_model_predicts_from_the_result():
    bambi = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": Y + 3 * X, "x": X + 10, "g": GROUP.astype(str)})
    model = bambi.Model("y ~ x + (x|g)", data)
    assert cs.recognize(model).exact
    idata = cs.sample(200, model=model, method="exact", random_seed=0, log_likelihood=True)
    names = {"Intercept", "x", "sigma", "1|g", "x|g", "1|g_sigma", "x|g_sigma"}
    assert set(group(idata, "posterior").data_vars) == names
    model.predict(idata)
    means = group(idata, "posterior")["mu"]
    expected = stats.norm.logpdf(
        data["y"], means, group(idata, "posterior")["sigma"].to_numpy()[..., None]
    )
    np.testing.assert_allclose(group(idata, "log_likelihood")["y"], expected, rtol=1e-8)


def test_a_funnel_with_no_mode_is_not_called_improper():
    with pm.Model():
        effects = pm.StudentT("effects", nu=4, sigma=pm.HalfNormal("scale"), shape=4)
        pm.Normal("y", effects, 10, observed=np.zeros(4))
        assert "'scale' may be near zero, where it squeezes 'effects'" in cs.recognize().reason
