"""Models of nested groups, recognised and solved, against their own densities on a grid."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_cs as cs
from pymc_cs.models.results.groups import Results
from pymc_cs.models.results.options import take_output
from tests.distributions.nested_dense import entries_of, nested_logpdf, nested_matrix, shares_of
from tests.stack import QUIET, assert_same_posterior, group

D, ALPHA, LAM = (3, 2), np.array([3.0, 4.0, 5.0]), np.array([1.0, 4.0, 2.0])
_RNG = np.random.default_rng(0)
WIDE = _RNG.normal(size=(4, *D)) + _RNG.normal(size=(4, 3, 1))
X = _RNG.normal(size=WIDE.shape)
GROUPS = np.indices(WIDE.shape).reshape(3, -1)[:2]


def prior(d=D, **kwargs):
    return cs.NestedCSCovariance("sigma", d, ALPHA, LAM, **kwargs)


def by_grid(y, design, groups, d=D, sds=1.0):
    """The log evidence, and the posterior means of the log eigenvalues and of the coefficients."""
    kept, units = ~np.isnan(y), np.array([entries_of(unit, d) for unit in np.eye(3)])
    to_shares = np.array([shares_of(unit, d) for unit in units]).diagonal()
    logs = np.stack(np.meshgrid(*[np.linspace(-4.5, 5, 33)] * 3), axis=-1).reshape(-1, 3)
    parts = np.array([nested_matrix(unit, groups) * np.outer(sds, sds) for unit in units])
    roots = np.linalg.cholesky(np.tensordot(np.exp(logs), parts[:, kept][:, :, kept], 1))
    r = np.linalg.qr(np.linalg.solve(roots, np.column_stack([design, y])[kept]), mode="r")
    pivots, p = np.abs(np.diagonal(r, axis1=1, axis2=2)), design.shape[1]
    shares = np.exp(logs) * to_shares
    joint = np.sum(stats.invgamma.logpdf(shares, ALPHA, scale=LAM) + np.log(shares), axis=1)
    joint -= np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1) + pivots[:, p] ** 2 / 2
    joint -= np.log(pivots[:, :p]).sum(axis=1) + (kept.sum() - p) / 2 * np.log(2 * np.pi)
    beta = np.linalg.solve(r[:, :p, :p], r[:, :p, p:])[..., 0]
    means = np.exp(joint - logsumexp(joint)) @ np.column_stack([logs, beta])
    return logsumexp(joint) + 3 * np.log(9.5 / 32), means


def assert_matches(idata, expected, d=D):
    posterior = group(idata, "posterior")
    units = np.array([entries_of(unit, d) for unit in np.eye(3)])
    draws = np.log(posterior["sigma"].to_numpy()[0] @ np.linalg.inv(units))
    if "beta" in posterior:
        draws = np.column_stack([draws, posterior["beta"][0]])
    errors = (draws.mean(axis=0) - expected) / stats.sem(draws)
    assert np.abs(errors).max() < 4


def exact(model, **kwargs):
    return cs.sample(20_000, chains=1, model=model, method="exact", random_seed=1, **kwargs)


def with_gaps(*cells):
    values = WIDE.copy()
    for cell in cells:
        values[cell] = np.nan
    return values


@pytest.mark.parametrize(
    ("values", "covariate", "d", "method"),
    [
        (WIDE, np.broadcast_to([0.0, 1.0], WIDE.shape), D, "conjugate"),
        (with_gaps(0), np.broadcast_to(X[:, :1, :1], WIDE.shape), D, "conjugate"),
        (WIDE, X, D, "quadrature"),
        (WIDE, np.broadcast_to([0.0, 1.0], WIDE.shape), (4, 3), "quadrature"),
        (with_gaps((0, 1), (2, 0, 0), (3, 2, 1)), X, D, "quadrature"),
        (with_gaps(np.s_[:, 1:]), X, D, "quadrature"),
        (with_gaps(np.s_[..., 1]), X, D, "quadrature"),
        (with_gaps(np.s_[1:]), X, D, "quadrature"),
    ],
    ids=["full", "absent", "covariate", "small", "gaps", "one inner", "one member", "one outer"],
)
def test_exact_draws(values, covariate, d, method):
    design = np.column_stack([np.ones(24), covariate.ravel()])
    expected = by_grid(values.ravel() - 2, design, GROUPS, d)[1]
    order = np.random.default_rng(0).permutation(24)
    for layout in ("wide", "long"):
        with pm.Model() as model:
            mu = 2 + design @ pm.Flat("beta", shape=2)
            if layout == "wide":
                cs.NestedCSNormal("y", mu.reshape(WIDE.shape), prior(d), observed=values)
            else:
                groups, observed = list(GROUPS[:, order]), values.ravel()[order]
                cs.NestedCSNormal("y", mu[order], prior(d), groups=groups, observed=observed)
        assert cs.recognize(model).conjugate == (method == "conjugate")
        idata = exact(model)
        assert idata.posterior.attrs["cs_method"] == method
        assert_matches(idata, expected, d)


@pytest.mark.parametrize("values", [WIDE, with_gaps((3, 1))], ids=["full", "gaps"])
def test_several_variables_with_multiples_of_the_covariance(values):
    multiples = np.array([[4.0], [0.5]])
    with pm.Model() as model:
        sigma = prior()
        cs.NestedCSNormal("a", 0, sigma * multiples, observed=values[:2])
        cs.NestedCSNormal("b", 0, sigma, groups=list(GROUPS[:, :12]), observed=values[2:].ravel())
    sds = np.sqrt(np.repeat([4, 0.5, 1, 1], 6))
    evidence, expected = by_grid(values.ravel(), np.empty((24, 0)), GROUPS, sds=sds)
    idata = exact(model, log_likelihood=True)
    assert_matches(idata, expected)
    found = group(idata, "log_likelihood").isel(chain=0, draw=0)
    covs = np.outer(sds[::6] ** 2, idata.posterior["sigma"][0, 0])
    logs = [nested_logpdf(y.ravel(), c, GROUPS[:, :6]) for y, c in zip(values, covs, strict=True)]
    np.testing.assert_allclose(np.append(found["a"], found["b"]), logs)
    assert idata.posterior.attrs["cs_log_evidence"] == pytest.approx(evidence, abs=1e-3)


def test_with_nothing_observed_the_posterior_is_the_prior():
    with pm.Model() as model:
        prior()
    draws = group(exact(model), "posterior")["sigma"][0].to_numpy()
    shares = draws @ np.array([shares_of(unit, D) for unit in np.eye(3)])
    for share, alpha, lam in zip(shares.T, ALPHA, LAM, strict=True):
        assert stats.kstest(share, stats.invgamma(alpha, scale=lam).cdf).pvalue > 0.001


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("absent", [(2, 0), np.s_[:, 1:]])
def test_the_log_likelihood_is_by_outermost_group(long, absent):
    values, names = with_gaps(1, absent), np.array(list("pqrs"))
    with pm.Model(coords={"batch": names, "cask": range(3), "sample": range(2)}) as model:
        layout = {"observed": values, "dims": ("batch", "cask", "sample")}
        if long:
            layout = {"observed": values.ravel(), "groups": [names[GROUPS[0]], GROUPS[1]]}
        cs.NestedCSNormal("y", pm.Flat("mu"), prior(), **layout)
    idata = cs.sample(3, chains=1, model=model, method="exact", log_likelihood=True)
    found, last = group(idata, "log_likelihood")["y"][0, -1], idata.posterior.isel(draw=-1, chain=0)
    residuals = values[[0, 2, 3]].reshape(3, 6) - last["mu"].item()
    expected = [nested_logpdf(row, last["sigma"].to_numpy(), GROUPS[:, :6]) for row in residuals]
    np.testing.assert_allclose(found, expected)
    assert found["y_group"].to_numpy().tolist() == list("prs")


def test_unbalanced_data_go_to_nuts_which_agrees(caplog):
    with pm.Model() as model:
        sigma = prior()
        pm.Deterministic("icc", sigma[1:] / sigma[0])
        observed = with_gaps((0, 1), (2, 0, 0)).ravel()
        cs.NestedCSNormal("y", pm.Flat("mu"), sigma, groups=list(GROUPS), observed=observed)
        nuts = cs.sample(800, tune=400, chains=2, random_seed=1, **QUIET)
    assert nuts.posterior.attrs["cs_method"] == "nuts"
    assert "Not every group of 'y' fills the d=(3, 2)" in caplog.text
    assert_same_posterior(nuts, exact(model))


@pytest.mark.parametrize("has_gap", [False, True])
def test_four_levels_are_sampled_unless_balanced(has_gap):
    values = np.random.default_rng(0).normal(size=(30, 2, 2, 2, 2))
    values[0, 0, 0, 0, 0] = np.nan if has_gap else 0
    with pm.Model() as model:
        sigma = cs.NestedCSCovariance("sigma", (2, 2, 2, 2), np.ones(5), np.full(5, 0.1))
        cs.NestedCSNormal("y", pm.Flat("mu"), sigma, observed=values)
    drawn = group(exact(model), "posterior")
    assert drawn.attrs["cs_method"] == ("sampled" if has_gap else "conjugate")
    assert ("cs_effective_size" in drawn.attrs) == has_gap
    assert ("importance sampling" in cs.recognize(model).reason) == has_gap
    np.testing.assert_allclose(drawn["sigma"].mean(("chain", "draw")), [1, 0, 0, 0, 0], atol=0.15)


def test_an_integral_that_fails_is_not_exact():
    with pm.Model() as model:
        sigma = cs.NestedCSCovariance("sigma", D, ALPHA, LAM * [1e15, 1, 1])
        cs.NestedCSNormal("y", 0, sigma, observed=with_gaps((0, 1)))
    verdict = cs.recognize(model)
    assert not verdict.exact and "could not be integrated" in verdict.reason
    with pytest.raises(cs.NotConjugateError, match="could not be integrated"):
        exact(model)


def test_swapped_data_are_read_again():
    with pm.Model() as model:
        outer, inner = pm.Data("outer", GROUPS[0]), pm.Data("inner", np.arange(24) // 2)
        seen = pm.Data("seen", WIDE.ravel())
        cs.NestedCSNormal("y", 0, prior(), groups=[outer, inner], observed=seen)
        assert cs.recognize().conjugate
        pm.set_data(
            {"outer": 2 * GROUPS[0, 3:], "inner": np.arange(3, 24) // 2, "seen": X.flat[3:]}
        )
        evidence = by_grid(X.flat[3:], np.empty((21, 0)), GROUPS[:, 3:])[0]
        assert exact(model).posterior.attrs["cs_log_evidence"] == pytest.approx(evidence, abs=1e-3)
        for codes, message in (
            (GROUPS[1, 3:], "must not restart"),
            (np.arange(21), r"groups of up to \(6, 2\)"),
            (np.arange(21) - 1, "count from 0"),
        ):
            pm.set_data({"inner": codes})
            with pytest.raises(ValueError, match=message):
                exact(model)


def observing(mu=0, cov=lambda sigma: sigma, **kwargs):
    return cs.NestedCSNormal("y", mu, cov(prior(**kwargs)), d=D, observed=WIDE)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: observing(pm.Normal("mu")), "'mu' has a Normal prior"),
        (lambda: observing(pm.Flat("mu") ** 2), "not linear in 'mu'"),
        (lambda: observing(np.full(D, np.inf)), "not finite"),
        (lambda: observing(cov=lambda sigma: sigma + np.eye(3)[0]), "positive constant times"),
        (lambda: observing(cov=lambda sigma: sigma * [1, 1, 0.5]), "positive constant times"),
        (lambda: observing(cov=lambda sigma: sigma[::-1]), "positive constant times"),
        (lambda: observing(cov=lambda sigma: -sigma), "positive constant times"),
        (lambda: observing(cov=pt.exp), "positive constant times"),
        (lambda: observing(cov=lambda sigma: sigma * pm.Flat("k")), "positive constant times"),
        (lambda: observing(cov=lambda sigma: (1, 0, 0)), "positive constant times"),
        (lambda: observing(shape=(4, 3)), "several nested covariances"),
        (lambda: observing(default_transform=pm.distributions.transforms.log), "has a transform"),
        (lambda: pm.Potential("extra", observing().sum()), "Potential 'extra'"),
        (lambda: pm.Normal("y", 0, prior()[0], observed=1), "The observed 'y' is Normal"),
        (lambda: cs.NestedCSCovariance("s", D, ALPHA, pm.Flat("k") * LAM), "'k' is a hyperprior"),
        (lambda: cs.NestedCSCovariance("s", D, ALPHA, -LAM), "parameters of 's' are invalid"),
    ],
)
def test_what_is_not_understood_says_why(build, message):
    with pm.Model() as model:
        build()
    with pytest.raises(cs.NotConjugateError, match=message):
        exact(model)


@pytest.mark.parametrize("observed", [True, False])
def test_a_flat_mean_that_the_data_do_not_determine(observed):
    with pm.Model():
        mu = pm.Flat("a") + pm.Flat("b")
        observing(mu) if observed else prior()
        with pytest.raises(cs.ImproperPosteriorError, match="do not determine 'a', 'b'"):
            cs.sample()


def test_the_log_likelihood_of_a_model_that_is_not_understood():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu"), prior()
        cs.NestedCSNormal("y", mu, sigma, groups=list(GROUPS), observed=WIDE.ravel())
    covs = np.array([entries_of([1, 2, 3], D), entries_of([3, 2, 1], D)])
    results = Results(model, 1, take_output(model, True, {}))
    found = results.log_likelihood_of_any_model({mu: np.array([0.0, 1.0]), sigma: covs})["y"][0, 1]
    expected = [nested_logpdf(y.ravel() - 1, covs[1], GROUPS[:, :6]) for y in WIDE]
    np.testing.assert_allclose(found, expected)
