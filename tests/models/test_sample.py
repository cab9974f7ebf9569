import logging

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pymc_cs as cs
from pymc_cs.models.conjugate.reduced import ReducedModel
from pymc_cs.posterior.posterior import solution_of
from tests.reference import dense, dense_logpdf, simulate
from tests.stack import QUIET, assert_same_posterior, group, group_names, run

DYESTUFF2 = cs.datasets.dyestuff2(wide=True).to_numpy()
NUTS = {**QUIET, "chains": 2, "tune": 600, "random_seed": 1, "target_accept": 0.9}


def theorem(precision, unknown_mean):
    coords = {"batch": list("ABCDEF"), "member": range(1, 6), "entry": ["diagonal", "off"]}
    with pm.Model(coords=coords) as model:
        if precision:
            pair = cs.CSPrecision("pair", 5, m=1, beta=(60, 0), dims="entry")
            scale = {"half_precision": pair}
        else:
            pair = cs.CSCovariance("pair", 5, (2, 2), pm.Data("lam", [4.0, 20.0]), dims="entry")
            scale = {"cov": pair}
        mu = cs.CSMean("mu", np.full(5, 5), 2, **scale, dims="member") if unknown_mean else 5.5
        pm.Deterministic("ratio", pair[1] / pair[0])
        pm.Deterministic("matrix", cs.cs_matrix(cs.cs_inverse(pair)))
        y = cs.CSNormal("y", mu, **scale, observed=DYESTUFF2, dims=("batch", "member"))
        pm.Deterministic("residual", (y - mu).mean(axis=0), dims="member")
    return model


@pytest.mark.parametrize("precision", [False, True])
@pytest.mark.parametrize("unknown_mean", [False, True])
def test_each_theorem_agrees_with_nuts_in_values_and_layout(precision, unknown_mean):
    model = theorem(precision, unknown_mean)
    exact = cs.sample(model=model, log_likelihood=True, **NUTS)
    mcmc = cs.sample(model=model, log_likelihood=True, method="nuts", **NUTS)
    assert type(exact) is type(mcmc)
    assert [result.posterior.attrs["cs_method"] for result in (exact, mcmc)] == [
        "conjugate",
        "nuts",
    ]
    assert group(mcmc, "sample_stats")["diverging"].sum() == 0
    assert_same_posterior(exact, mcmc, ["pair", "ratio", *["mu"] * unknown_mean])
    assert group_names(exact) == group_names(mcmc) - {"sample_stats"}
    for name in group_names(exact):
        ours, theirs = group(exact, name), group(mcmc, name)
        compare = xr.testing.assert_equal
        if "draw" in ours.dims:
            ours, theirs = xr.zeros_like(ours), xr.zeros_like(theirs)
        compare(ours, theirs)


@pytest.fixture(scope="module")
def result():
    model = theorem(precision=False, unknown_mean=True)
    return model, cs.sample(500, model=model, random_seed=3, log_likelihood=True)


def test_deterministics_and_log_likelihood_belong_to_their_draws(result):
    draw = group(result[1], "posterior").sel(chain=3, draw=411)
    pair, mu = draw["pair"].to_numpy(), draw["mu"].to_numpy()
    np.testing.assert_allclose(draw["matrix"], np.linalg.inv(dense(pair, 5)))
    np.testing.assert_allclose(draw["residual"], DYESTUFF2.mean(axis=0) - mu)
    found = group(result[1], "log_likelihood")["y"].sel(chain=3, draw=411, batch="C")
    assert float(found) == pytest.approx(dense_logpdf(DYESTUFF2[2] - mu, pair))


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_arviz_and_pymc_accept_the_result(result, tmp_path):
    model, idata = result
    assert "mu[3]" in az.summary(idata).index
    other = cs.sample(500, model=theorem(False, False), random_seed=3, log_likelihood=True)
    assert set(az.compare({"free": idata, "fixed": other}).index) == {"free", "fixed"}
    assert az.loo(idata).n_data_points == 6
    az.plot_trace(idata, var_names=["pair"])
    idata.to_netcdf(tmp_path / "result.nc")
    reopened = az.from_netcdf(tmp_path / "result.nc")
    for name in group_names(idata):
        xr.testing.assert_equal(group(reopened, name), group(idata, name))
    assert reopened.posterior.attrs["cs_method"] == "conjugate"
    predicted = pm.sample_posterior_predictive(idata, model=model, progressbar=False, random_seed=0)
    noise = group(predicted, "posterior_predictive")["y"] - group(idata, "posterior")["mu"]
    variance = group(idata, "posterior")["pair"].sel(entry="diagonal")
    assert float((noise**2 / variance).mean()) == pytest.approx(1, abs=0.03)


def test_predicting_does_not_make_the_data_count_twice(result):
    model = result[0]
    pm.sample_posterior_predictive(cs.sample(9, model=model), model=model, progressbar=False)
    assert cs.recognize(model).posterior.n_obs == 30
    assert model.observed_RVs == [model["y"]]


def test_deterministics_that_cannot_be_vectorised_or_labelled():
    with pm.Model(coords={"member": list("abcde"), "pairs": [(1, "a"), (2, "b")]}):
        sigma = cs.CSCovariance("sigma", 5, (2, 2), (4, 20), dims="pairs")
        mu = pm.Flat("mu", dims="member")
        cs.CSNormal("y", mu, sigma, observed=DYESTUFF2)
        pm.Deterministic("masked", mu[mu > 6].sum())
        pm.Deterministic("ragged", mu[: (mu > 6).sum()].sum())
        pm.Deterministic("sliced", mu[1:], dims="member")
        pm.Deterministic("constant", pytensor.tensor.ones(2))
        draws = group(cs.sample(20, random_seed=0), "posterior")
    values = draws["mu"].to_numpy()
    high = values > 6
    np.testing.assert_allclose(draws["masked"], (values * high).sum(axis=-1))
    leading = np.arange(5) < high.sum(axis=-1, keepdims=True)
    np.testing.assert_allclose(draws["ragged"], (values * leading).sum(axis=-1))
    np.testing.assert_array_equal(draws["sliced"], values[..., 1:])
    np.testing.assert_array_equal(draws["constant"], np.ones((4, 20, 2)))


def test_coordinates_keep_their_types(tmp_path):
    coords = {
        "day": pd.date_range("2020", periods=5),
        "batch": np.linspace(0, 1, 6),
        "entry": ["a", "b"],
    }
    with pm.Model(coords=coords):
        sigma = cs.CSCovariance("sigma", 5, (2, 2), (4, 20), dims="entry")
        cs.CSNormal(
            "y", pm.Flat("mu", dims="day"), sigma, observed=DYESTUFF2, dims=("batch", "day")
        )
        cs.sample(5).to_netcdf(tmp_path / "result.nc")
    reopened = az.from_netcdf(tmp_path / "result.nc")
    assert float(reopened.observed_data["y"].sel(day="2020-01-02", batch=1.0)) == DYESTUFF2[5, 1]
    assert reopened.posterior["sigma"].sel(entry="b").shape == (4, 5)


def test_seeds_reproduce(result):
    model, idata = result
    same, other = (cs.sample(500, model=model, random_seed=seed) for seed in (3, 4))
    xr.testing.assert_equal(group(same, "posterior"), group(idata, "posterior"))
    assert not np.any(group(other, "posterior")["mu"] == group(idata, "posterior")["mu"])


def test_the_closed_form_compiles_nothing(monkeypatch):
    with theorem(precision=True, unknown_mean=True) as model:
        tau = cs.cs_matrix(model["pair"])
        pm.Deterministic("root", pytensor.tensor.linalg.cholesky(tau))
        pm.MvNormal("z", model["mu"], tau=tau, observed=DYESTUFF2)

    def refuse(*args, **kwargs):
        raise SystemExit("something was compiled")  # no `except Exception` can hide this

    monkeypatch.setattr(pytensor.link.basic.LocalLinker, "make_thunk", refuse)
    monkeypatch.setattr(pytensor.link.c.basic.CLinker, "make_thunk", refuse)
    idata = cs.sample(10, model=model, log_likelihood=True)
    assert idata.posterior.attrs["cs_method"] == "conjugate"


def test_output_keywords_are_honoured_and_misspelt_ones_refused(result):
    model = result[0]
    options = {
        "var_names": ["ratio"],
        "idata_kwargs": {"log_likelihood": True},
        "nuts_sampler": "nutpie",
    }
    idata = cs.sample(10, model=model, **options)
    assert list(idata.posterior.data_vars) == ["ratio"]
    assert "log_likelihood" in group_names(idata)
    idata = group(
        cs.sample(10, model=model, idata_kwargs={"include_transformed": True}), "posterior"
    )
    eigenvalues = np.linalg.eigvalsh(dense(idata["pair"][0, 0].to_numpy(), 5))[[0, -1]]
    np.testing.assert_allclose(np.sort(np.exp(idata["pair_cone__"][0, 0])), eigenvalues)
    with pytest.raises(TypeError, match="random_sed"):
        cs.sample(model=model, random_sed=1)
    for wrong in ({"method": "hmc"}, {"draws": 0}, {"var_names": ["nu"]}, {"random_seed": "x"}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            cs.sample(model=model, **wrong)


def cut_model(data):
    with pm.Model() as model:
        sigma = cs.CSImproper("sigma", 5)
        cs.CSNormal("y", pm.Flat("mu"), sigma, groups=data["Batch"], observed=data["Yield"])
    return model


@pytest.mark.parametrize("load", [cs.datasets.dyestuff, cs.datasets.dyestuff2])
def test_quadrature_gibbs_and_nuts_agree_on_the_cut_data(load, caplog):
    model = cut_model(load(cut=True))
    options = {**NUTS, "draws": 1500, "model": model, "log_likelihood": True}
    with caplog.at_level(logging.INFO, logger="pymc_cs"):
        results = [cs.sample(method=method, **options) for method in ("exact", "gibbs", "auto")]
    (line,) = [record.getMessage() for record in caplog.records if record.name == "pymc_cs"]
    assert all(word in line for word in ("NUTS", "unequal", "method='exact'"))
    assert [r.posterior.attrs["cs_method"] for r in results] == ["quadrature", "gibbs", "nuts"]
    for other in results[1:]:
        assert_same_posterior(results[0], other)
        assert list(group(other, "log_likelihood")["y_group"]) == list("ABCDEF")
    assert "sample_stats" not in group_names(results[1])
    with pytest.raises(cs.NotConjugateError, match="unequal"):
        cs.sample(model=model, method="conjugate")


@pytest.mark.parametrize("method", ["auto", "conjugate", "exact", "nuts", "gibbs"])
def test_an_improper_posterior_is_refused_on_every_path(method):
    one_largest = cut_model(cs.datasets.dyestuff().drop([4, 9, 14, 19, 24]))
    with pytest.raises(cs.ImproperPosteriorError, match=r"one single largest group.*'sigma'"):
        cs.sample(model=one_largest, method=method)
    with cut_model(cs.datasets.dyestuff()) as unused:
        pm.Flat("forgotten")
    with pytest.raises(cs.ImproperPosteriorError, match="'forgotten'"):
        cs.sample(model=unused, method=method)
    assert "improper" in cs.recognize(unused).reason


def test_a_model_with_no_closed_form_goes_to_nuts_with_the_same_keywords(caplog):
    data = cs.datasets.dyestuff2(cut=True)
    with pm.Model() as model:
        sigma, mu = cs.CSCovariance("sigma", 5, (2, 2), (4, 20)), pm.Normal("mu", 5, 3)
        cs.CSNormal("y", mu, sigma, groups=data["Batch"], observed=data["Yield"])
        pm.Normal("extra", mu, observed=[5.0, 6.0])
    for method in ("conjugate", "gibbs"):
        with pytest.raises(cs.NotConjugateError, match="'extra'"):
            cs.sample(model=model, method=method)
    idata = cs.sample(100, model=model, log_likelihood=True, var_names=["mu", "sigma"], **NUTS)
    assert "'extra' is Normal" in caplog.text
    draw, found = (
        group(idata, name).sel(chain=1, draw=7) for name in ("posterior", "log_likelihood")
    )
    expected = dense_logpdf(data["Yield"][-3:] - float(draw["mu"]), draw["sigma"].to_numpy())
    assert float(found["y"].sel(y_group="F")) == pytest.approx(expected)
    np.testing.assert_allclose(found["extra"], stats.norm(float(draw["mu"])).logpdf([5, 6]))


@pytest.mark.parametrize("understood", [True, False])
def test_groups_with_no_member_are_not_in_the_log_likelihood(understood):
    gaps = np.where(np.arange(6)[:, None] == 2, np.nan, DYESTUFF2)
    with pm.Model(coords={"batch": list("ABCDEF"), "member": range(5)}):
        sigma = cs.CSCovariance("sigma", 5, (2, 2), (4, 20))
        mu = pm.Flat("mu") if understood else pm.Normal("mu", 5, 3)
        codes = pm.Data("codes", np.repeat([1, 2, 3, 7, 8, 30], 5))
        cs.CSNormal("long", mu, sigma, groups=codes, observed=DYESTUFF2.ravel())
        for name, values in (("gaps", gaps), ("full", DYESTUFF2)):
            cs.CSNormal(name, mu, sigma, observed=values, dims=("batch", "member"))
        idata = cs.sample(20, log_likelihood=True, **NUTS | {"tune": 20})
    draw, found = (
        group(idata, name).sel(chain=1, draw=7) for name in ("posterior", "log_likelihood")
    )
    expected = [dense_logpdf(row - float(draw["mu"]), draw["sigma"].values) for row in DYESTUFF2]
    assert list(found["long_group"]) == [1, 2, 3, 7, 8, 30]
    assert list(found["gaps_group"]) == list("ABDEF")
    for name, values in (("long", expected), ("full", expected), ("gaps", np.delete(expected, 2))):
        np.testing.assert_allclose(found[name], values)


@pytest.fixture(scope="module")
def large_model():
    rng = np.random.default_rng(0)
    errors, groups = simulate(rng, rng.integers(1, 9, 300), icc=-0.1)
    x = rng.normal(50, 1, len(groups))
    with pm.Model() as model:
        eta = cs.CSPrecision("eta", 8, (2, 3), (1, 4))
        mu = pm.Flat("a") + pm.Flat("b") * x
        pm.Deterministic("ratio", eta[1] / eta[0])
        cs.CSNormal("y", mu, tau=eta, groups=groups, observed=errors + 2 * x)
    return model


def test_the_reduced_density_is_the_models_own(large_model):

    reduced = ReducedModel(solution_of(cs.recognize(large_model).posterior))
    differences = []
    for position in 3 * np.random.default_rng(1).normal(size=(4, 4)):
        a, b, *logs = reduced.posterior.centre + reduced.posterior.loadings @ position
        full = run(large_model.logp(), large_model.value_vars, [-np.array(logs), a, b])
        differences.append(full - run(reduced.model.logp(), reduced.model.value_vars, [position]))
    assert np.ptp(differences) < 1e-7


def test_nuts_on_sufficient_statistics_returns_the_users_variables(large_model, monkeypatch):
    sampled, sample = [], pm.sample
    monkeypatch.setattr(pm, "sample", lambda **kw: sampled.append(kw["model"]) or sample(**kw))
    mcmc = cs.sample(model=large_model, **NUTS)
    assert sampled[0] is not large_model
    assert mcmc.posterior.attrs["cs_method"] == "nuts"
    assert group(mcmc, "sample_stats")["diverging"].sum() == 0
    assert_same_posterior(cs.sample(model=large_model, method="exact", random_seed=0), mcmc)


def test_a_models_posterior_updates_and_becomes_a_model_again():
    def posterior(values):
        with pm.Model():
            sigma = cs.CSCovariance("sigma", 5, (2, 2), (4, 20))
            mu = cs.CSMean("mu", 4.0, 3, sigma) + np.arange(5)
            cs.CSNormal("y", mu, 2 * sigma, observed=values)
            return cs.recognize().posterior

    values = cs.datasets.dyestuff2(wide=True, cut=True).to_numpy()
    at_once, in_steps = (
        posterior(values),
        posterior(values[:2]).update(values[2:4]).update(values[4:]),
    )
    np.testing.assert_allclose(in_steps.summary(), at_once.summary(), rtol=1e-7)
    assert in_steps.log_evidence == pytest.approx(at_once.log_evidence)
    with pytest.raises(ValueError, match="predictions need one from `fit`"):
        at_once.predict()
    assert cs.fit(values[:, :2], prior=at_once.prior).d == 5

    model, differences = at_once.to_model(), []
    for b, w, mu in [(9.0, 7.0, 3.0), (2.0, 11.0, 4.5), (20.0, 3.0, 1.0)]:
        pair = np.array([b + 4 * w, b - w]) / 5
        expected = stats.invgamma(2, scale=[20, 25]).logpdf([b, w]).sum()
        expected += stats.norm(4, np.sqrt(b / 15)).logpdf(mu)
        expected += sum(dense_logpdf(row - mu - np.arange(5), 2 * pair) for row in values)
        logp = run(model.logp(jacobian=False), model.value_vars, [np.log([b, w]), [mu]])
        differences.append(logp - expected)
    assert np.ptp(differences) < 1e-9
