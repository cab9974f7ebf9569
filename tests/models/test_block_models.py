"""Models of several outcomes: what is recognised is held against PyMC's own density."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_cs as cs
from pymc_cs.models.results.groups import Results
from pymc_cs.models.results.options import take_output
from pymc_cs.models.understood import Drawn, Understood
from tests import block_reference as dense
from tests.no_compiler import no_compiler  # noqa: F401
from tests.stack import PYTHON, QUIET, assert_same_posterior, group

D, N, Q = 3, 7, 2
RNG = np.random.default_rng(0)
ALPHA, LAM = np.array([3.0, 4.0]), np.stack([dense.random_covariance(RNG, Q) for _ in range(2)])
ROWS, GROUPS = dense.simulate(RNG, [D] * N, dense.random_pair(RNG, Q, D))
CUBE, TIME, AGE = ROWS.reshape(N, D, Q), np.tile([-1.0, 0, 1], N), RNG.normal(size=N)[GROUPS]
GAPS = np.where(
    (np.arange(N * D) % 4 == 0).reshape(N, D, 1) | (np.arange(N) == 2)[:, None, None], np.nan, CUBE
)


def covariance(**kwargs):
    return cs.BlockCSCovariance("sigma", **{"d": D, "alpha": ALPHA, "lam": LAM, **kwargs})


def precision():
    return cs.BlockCSPrecision("sigma", D, ALPHA, LAM)


def flat(name="mu", shape=Q):
    return pm.Flat(name, shape=shape)


def wide(mu, cov=None, observed=CUBE, **kwargs):
    cs.BlockCSNormal("y", mu, cov, observed=observed, **kwargs)


def long(mu, cov):
    wide(mu, cov, ROWS, groups=GROUPS)


def between(sigma):
    return sigma[0] + (D - 1) * sigma[1]


def member_means():
    sigma = covariance()
    wide(cs.BlockCSNormal("mu", [1, 2], sigma / 0.3, shape=(D, Q)), sigma)


def common_mean():
    sigma = covariance()
    wide(pm.MvNormal("mu", [1, 2], between(sigma) / (D * 0.3)), sigma)


def common_mean_by_precision():
    eta = precision()
    wide(pm.MvNormal("mu", [1, 2], tau=0.5 * between(eta)), half_precision=eta)


def conjugate_slopes():
    sigma = covariance()
    long(TIME[:, None] * pm.MvNormal("slope", np.ones(Q), 2 * (sigma[0] - sigma[1])), sigma)


def one_variable_per_outcome():
    first, second = flat("first"), flat("second")
    long(pt.stack([first[0] + first[1] * AGE, second[0] * AGE + second[1] + 3], 1), covariance())


def two_likelihoods_with_weights():
    sigma, mu = covariance(), flat()
    wide(mu, 2.5 * sigma, CUBE[:3])
    cs.BlockCSNormal("z", mu, np.arange(1, 5)[:, None, None, None] * sigma, observed=CUBE[3:])


def one_member_as_prior():
    sigma = covariance()
    wide(pm.MvNormal("mu", np.zeros(Q), 4 * sigma[0]), sigma)


CONJUGATE = {
    "known": lambda: wide([0.5, -1], covariance()),
    "flat": lambda: wide(flat(), covariance()),
    "flat by member": lambda: wide(flat(shape=(D, Q)), tau=precision()),
    "covariates": lambda: long(np.c_[AGE**0, TIME, AGE] @ flat("beta", (3, Q)), covariance()),
    "member means": member_means,
    "common mean": common_mean,
    "common mean by precision": common_mean_by_precision,
    "conjugate slopes": conjugate_slopes,
    "one variable per outcome": one_variable_per_outcome,
    "weights": two_likelihoods_with_weights,
    "nothing observed": covariance,
}
GIBBS = {
    "unequal": lambda: wide(flat(), covariance(), GAPS),
    "d=4": lambda: wide(flat(), covariance(d=4)),
    "both within and between": lambda: long((TIME + AGE)[:, None] * flat(), covariance()),
    "fewer than d=3": one_member_as_prior,
}


def built(build):
    with pm.Model() as model:
        build()
    return model


def plain_logp(model):
    """The joint density, of the free variables' own values."""
    model = pm.model.transform.conditioning.remove_value_transforms(model)
    function = model.compile_logp(mode=PYTHON)
    return lambda values: float(function({item.name: values[item.name] for item in model.free_RVs}))


def draws_of(idata):
    arrays = group(idata, "posterior").data_vars
    return {name: array.to_numpy().reshape(-1, *array.shape[2:]) for name, array in arrays.items()}


def quadratic(logp, values, means):
    """The mode, the precision and the peak of the density in the means, which is normal."""
    sizes = np.cumsum([0, *(values[name].size for name in means)])

    def at(beta):
        pieces = zip(means, np.split(beta, sizes[1:]), strict=False)
        return logp(values | {name: part.reshape(values[name].shape) for name, part in pieces})

    eye, centre = np.eye(sizes[-1]), at(np.zeros(sizes[-1]))
    ups = np.array([at(step) for step in eye])
    both = np.reshape([at(a + b) for a in eye for b in eye], eye.shape)
    hessian = ups[:, None] + ups - both - centre
    mode = np.linalg.solve(hessian, ups - centre + np.diag(hessian) / 2)
    return mode, hessian, at(mode)


@pytest.mark.parametrize("name", CONJUGATE)
def test_prior_times_likelihood_is_evidence_times_posterior(name):
    model = built(CONJUGATE[name])
    idata = cs.sample(500, model=model, random_seed=0)
    assert idata.posterior.attrs["cs_method"] == "conjugate"
    draws, logp = draws_of(idata), plain_logp(model)
    means = [key for key in draws if key != "sigma"]
    values = {key: array[0] for key, array in draws.items()}
    mode, hessian, peak = quadratic(logp, values, means)
    joint = peak - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2

    updated, sigma = Understood(model).parts[0]._problem.closed_form.updated, values["sigma"]
    posterior = Q * (Q + 1) / 2 * np.log(D)
    for part, block in ((updated.between, between(sigma)), (updated.within, sigma[0] - sigma[1])):
        scale = part.cholesky.T @ part.cholesky
        if "Precision" in model["sigma"].owner.op.name:
            posterior += stats.wishart(part.dof, np.linalg.inv(scale)).logpdf(block)
        else:
            posterior += stats.invwishart(part.dof, scale).logpdf(block)
    assert idata.posterior.attrs["cs_log_evidence"] == pytest.approx(joint - posterior, abs=1e-7)
    assert cs.recognize(model).posterior.log_evidence == idata.posterior.attrs["cs_log_evidence"]
    betas = np.hstack([np.empty((2000, 0)), *(draws[key].reshape(2000, -1) for key in means)])
    assert np.all(np.abs(betas.mean(axis=0) - mode) < 4 * betas.std(axis=0) / np.sqrt(2000))


def test_gibbs_draws_have_the_models_own_score():
    """With g the gradient of the log density, E[g] = 0 and E[x·g] = −1 in every coordinate."""
    model = built(one_member_as_prior)
    options = {"idata_kwargs": {"include_transformed": True}, "tune": 40, "random_seed": 0}
    idata = cs.sample(1, chains=150, model=model, method="gibbs", **options)
    assert idata.posterior.attrs["cs_method"] == "gibbs"
    draws, gradient = draws_of(idata), model.compile_dlogp(mode=PYTHON)
    names = [item.name for item in model.value_vars]
    x = np.hstack([draws[key].reshape(150, -1) for key in names])
    g = np.array([gradient({key: draws[key][index] for key in names}) for index in range(150)])
    terms = np.hstack([g, (x - x.mean(axis=0)) * g + 1])
    assert np.all(np.abs(terms.mean(axis=0)) < 4 * terms.std(axis=0) / np.sqrt(150))


@pytest.mark.parametrize("name", GIBBS)
def test_why_there_is_no_closed_form(name):
    model = built(GIBBS[name])
    verdict = cs.recognize(model)
    assert not verdict and verdict.posterior is None and name in verdict.reason
    with pytest.raises(cs.NotConjugateError, match="method='gibbs'"):
        cs.sample(model=model, method="exact")


def test_unequal_groups_fall_back_to_nuts_which_agrees_with_gibbs(caplog):
    model = built(GIBBS["unequal"])
    options = {"tune": 60, "nuts_sampler": "pymc", "compile_kwargs": {"mode": PYTHON}, **QUIET}
    idata = cs.sample(100, chains=1, model=model, random_seed=1, **options)
    assert idata.posterior.attrs["cs_method"] == "nuts" and "unequal" in caplog.text
    assert not idata.sample_stats["diverging"].any()
    assert_same_posterior(idata, cs.sample(500, model=model, method="gibbs", random_seed=1))


def test_the_gradient_against_finite_differences():
    model = built(lambda: wide(flat(), observed=GAPS, tau=precision()))
    logp, gradient = model.compile_logp(mode=PYTHON), model.compile_dlogp(mode=PYTHON)

    def point(x):
        return {"mu": x[:2], "sigma_blocks__": x[2:].reshape(2, 3)}

    x = np.random.default_rng(0).normal(size=8)
    expected = [(logp(point(x + h)) - logp(point(x - h))) / 2e-6 for h in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(gradient(point(x)), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("is_long", [False, True])
def test_log_likelihood_by_group(is_long):
    layout = {"groups": np.array(list("abcdefg"))[GROUPS]} if is_long else {}
    observed = GAPS.reshape(-1, Q) if is_long else GAPS
    model = built(lambda: wide(flat(), observed=observed, half_precision=precision(), **layout))
    idata = cs.sample(3, chains=1, model=model, method="gibbs", log_likelihood=True, random_seed=0)
    draws, found = draws_of(idata), group(idata, "log_likelihood")["y"]
    assert list(found["y_group"]) == (list("abdefg") if is_long else [0, 1, 3, 4, 5, 6])
    full = np.linalg.inv(2 * dense.kronecker(draws["sigma"][2], D))
    pair = np.stack([full[:Q, :Q], full[:Q, Q : 2 * Q]])
    expected = [dense.group_logpdf(values, pair) for values in GAPS - draws["mu"][2]]
    np.testing.assert_allclose(found[0, 2], np.delete(expected, 2))
    of_nuts = Drawn({item: draws[item.name] for item in model.free_RVs})
    by_group = Understood(model).log_likelihood(of_nuts)["y"]
    np.testing.assert_allclose(by_group[2], expected, atol=1e-12)


def test_a_model_that_is_not_understood_has_its_log_likelihood_by_group_too():
    model = built(lambda: long(pm.Normal("mu", shape=Q), covariance()))
    pairs, mu = np.stack([dense.random_pair(RNG, Q, D) for _ in range(3)]), np.eye(3, Q)
    results = Results(model, 1, take_output(model, True, {}))
    values = {model["sigma"]: pairs, model["mu"]: mu}
    found = results.log_likelihood_of_any_model(values, may_compile=False)
    expected = [dense.group_logpdf(values, pairs[1]) for values in CUBE - mu[1]]
    np.testing.assert_allclose(found["y"][0, 1], expected)


def test_the_posterior_of_a_model_has_its_names():
    with pm.Model(coords={"group": range(N), "member": range(D), "measure": ["u", "v"]}):
        wide(pm.Flat("mu", dims="measure"), covariance(), dims=("group", "member", "measure"))
        table = cs.recognize().posterior.summary()
    assert list(table.index[[1, 2, 4]]) == ["mu[v]", "icc[u]", "within_correlation[u, v]"]
    np.testing.assert_allclose(table["mean"][:2], ROWS.mean(axis=0))


def test_short_chains_are_reported(caplog):
    with caplog.at_level(logging.WARNING, "pymc_cs"):
        cs.sample(20, model=built(GIBBS["unequal"]), method="gibbs", random_seed=0)
    assert "effective draws" in caplog.text


def mean_with(cov_of):
    sigma = covariance()
    wide(pm.MvNormal("mu", np.zeros(Q), cov_of(sigma)), sigma)


def with_a_potential():
    wide(mu := flat(), covariance())
    pm.Potential("extra", -mu.sum())


REFUSED = [
    ("several outcomes", lambda: wide(flat(shape=()), covariance())),
    ("every outcome", lambda: wide(pt.stack([flat(shape=()), 0]), covariance())),
    ("every outcome", lambda: long(np.c_[TIME, AGE] * flat(), covariance())),
    ("not linear in 'mu'", lambda: wide(flat() ** 2, covariance())),
    ("Normal prior", lambda: wide(pm.Normal("mu", shape=Q), covariance())),
    ("precision for a covariance", lambda: wide(0, precision())),
    ("precision for a covariance", lambda: wide(0, tau=covariance())),
    ("at size 2", lambda: wide(0, observed=CUBE[:, :2], tau=precision(), d=2)),
    ("jitter", lambda: wide(0, covariance() + 1e-9 * np.eye(Q))),
    ("alike", lambda: wide(0, covariance() * np.outer([1, 2], [1, 2]))),
    ("alike", lambda: wide(0, covariance()[:, ::-1, ::-1])),
    ("constant multiple", lambda: wide(0, covariance() * np.array([1, 0.5])[:, None, None])),
    ("not positive", lambda: wide(0, -covariance())),
    ("not linear in the prior", lambda: wide(0, covariance() ** 2)),
    ("depends on 'sigma'", lambda: wide((sigma := covariance())[0, 0], sigma)),
    ("is fixed", lambda: mean_with(lambda sigma: np.eye(Q))),
    ("for a k in", lambda: mean_with(lambda sigma: sigma[0] + 0.5 * sigma[1])),
    ("at size 1", lambda: mean_with(lambda sigma: pt.linalg.inv(sigma[0]))),
    ("hyperprior", lambda: wide(0, covariance(lam=pm.HalfNormal("scale") * LAM))),
    ("batch", lambda: wide(0, covariance(size=N))),
    ("Potential", with_a_potential),
    ("has none", lambda: wide(flat(), dense.pair_of(*LAM, D))),
    ("invalid", lambda: wide(0, covariance(alpha=(-1, 2)))),
    ("not finite", lambda: long(np.where(TIME, TIME, np.nan)[:, None] * flat(), covariance())),
    ("do not determine", lambda: wide(flat() + flat("twin"), covariance())),
    ("do not determine", lambda: wide(flat() + 2 * flat("twin"), covariance())),
    (
        "do not determine 'mu[2, 0]'",
        lambda: wide(flat(shape=(3, Q))[:2], covariance(), CUBE[:, :2]),
    ),
]


@pytest.mark.parametrize(("message", "build"), REFUSED)
def test_what_is_refused_is_named(message, build):
    model = built(build)
    verdict = cs.recognize(model)
    assert not verdict and message in verdict.reason
    with pytest.raises((cs.NotConjugateError, cs.ImproperPosteriorError)):
        cs.sample(model=model, method="gibbs")
