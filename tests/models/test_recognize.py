"""Whenever ``recognize`` says yes, the model's own density must agree with it."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_cs as cs
from pymc_cs.engine.solutions.solution import Draws
from pymc_cs.models.reading.variables import NotUnderstood
from pymc_cs.models.understood import Understood
from pymc_cs.posterior.posterior import solution_of
from tests.models.hierarchies import assert_right_given_theta
from tests.stack import PYTHON

D, N = 3, 5
RNG = np.random.default_rng(0)
Y, X = RNG.normal(2, 1, (N, D)), RNG.normal(size=(N, D, 2))
EYE, TIME = np.eye(D), np.arange(D) * np.ones((N, 1))
GAPS = np.where(np.arange(N * D).reshape(N, D) % 7 == 6, np.nan, Y)

PRIORS = {
    "covariance": lambda: cs.CSCovariance("s", D, (2, 3), (0.5, 1.5)),
    "covariance in data": lambda: cs.CSCovariance("s", D, (2, 3), pm.Data("lam", [0.5, 1.5])),
    "untransformed": lambda: cs.CSCovariance("s", D, (1, 1), (1, 2), default_transform=None),
    "improper": lambda: cs.CSImproper("s", D, (0.5, 0)),
    "precision": lambda: cs.CSPrecision("s", D, (2, 3), (0.5, 1.5)),
    "wishart": lambda: cs.CSPrecision("s", m=2, rate_matrix=EYE + 0.3),
    "mean size": lambda: cs.CSCovariance("s", D, (2, 3), (0.5, 1.5), mean_size=1.7),
    "mean size of a precision": lambda: cs.CSPrecision("s", D, (2, 3), (0.5, 1.5), mean_size=1.7),
}


def is_precision(s):
    return s.owner.op.name == "CSPrecision"


def pair(s, c=1.0):
    """Keywords that give CSNormal or CSMean c times the covariance."""
    return {"half_precision": s / (2 * c)} if is_precision(s) else {"cov": c * s}


def matrix(s, c=1.0, build=cs.cs_matrix):
    return {"tau": build(s) / c} if is_precision(s) else {"cov": c * build(s)}


def covariance(s):
    return pt.linalg.inv(cs.cs_matrix(s)) if is_precision(s) else cs.cs_matrix(s)


MEANS = {
    "known": lambda s: 1.5,
    "known vector": lambda s: pm.Data("known", np.arange(3.0)),
    "flat": lambda s: pm.Flat("mu"),
    "flat vector": lambda s: pm.Flat("mu", shape=D),
    "scalar": lambda s: cs.CSMean("mu", 1.0, 0.7, **pair(s, 2.0)),
    "vector": lambda s: cs.CSMean("mu", np.arange(3), 0.7, **pair(s)),
    "MvNormal": lambda s: pm.MvNormal("mu", np.ones(D), **matrix(s, 1 / 0.7)),
    "CSNormal": lambda s: cs.CSNormal("mu", 1.0, **pair(s, 1 / 0.7)),
    "two levels": lambda s: cs.CSMean("mu", pm.Flat("top") * np.ones(D), 2, **pair(s)),
    "affine": lambda s: pm.Deterministic("shifted", (3 - pm.Flat("mu")) / 2),
    "a + b*time": lambda s: pm.Flat("a") + pm.Flat("b") * TIME,
    "X @ beta": lambda s: X @ pm.Flat("beta", shape=2),
    "indexed": lambda s: pm.Flat("arm", shape=2)[np.array([0, 1, 1, 0, 1])][:, None],
    "joined": lambda s: pt.concatenate([[1.0], pt.cumsum(pm.Flat("steps", shape=2))]),
    "assigned": lambda s: pt.set_subtensor(pt.ones(D)[1], pm.Flat("mu")),
    "switched": lambda s: pt.switch(TIME > 0, pm.Flat("a"), 4.0),
}


def mv(mu, **scale):
    return pm.MvNormal("y", mu * np.ones(D), **scale, observed=Y)


def long(s, mu, values):
    order = np.random.default_rng(1).permutation(N * D)
    rows = (mu * pt.ones((N, D))).ravel()[order]
    groups = np.repeat(list("edcba"), D)[order]
    cs.CSNormal("y", rows, **pair(s), groups=groups, observed=values.ravel()[order])


LIKELIHOODS = {
    "CSNormal": lambda s, mu: cs.CSNormal("y", mu, **pair(s, 0.3), observed=Y),
    "data": lambda s, mu: cs.CSNormal("y", mu, **pair(s), observed=pm.Data("values", Y)),
    "gaps": lambda s, mu: cs.CSNormal("y", mu, **pair(s), observed=GAPS),
    "long": lambda s, mu: long(s, mu, Y),
    "long gaps": lambda s, mu: long(s, mu, GAPS),
    "weights": lambda s, mu: cs.CSNormal(
        "y", mu, **pair(s, 1.0 + np.arange(N)[:, None]), observed=Y
    ),
    "cs_matrix": lambda s, mu: mv(mu, **matrix(s, 2.5)),
    "by hand": lambda s, mu: mv(mu, **matrix(s, 1, lambda s: (s[0] - s[1]) * pt.eye(D) + s[1])),
    "diag": lambda s, mu: mv(mu, **matrix(s, 1, lambda s: pt.diag(pt.full(D, s[0] - s[1])) + s[1])),
    "deterministic": lambda s, mu: mv(mu, cov=pm.Deterministic("Sigma", covariance(s))),
    "inverted": lambda s, mu: mv(mu, tau=4 * pt.linalg.inv(covariance(s))),
    "chol": lambda s, mu: mv(mu, chol=pt.linalg.cholesky(covariance(s)) / 3),
    "upper chol": lambda s, mu: mv(
        mu, chol=pt.linalg.cholesky(covariance(s), lower=False), lower=False
    ),
    "inverse pair": lambda s, mu: cs.CSNormal(
        "y", mu, **{"cov" if is_precision(s) else "tau": 3 * cs.cs_inverse(s)}, observed=Y
    ),
    "two variables": lambda s, mu: (
        mv(mu, **matrix(s)),
        cs.CSNormal("z", mu, **pair(s, 2.0), observed=Y[::-1] ** 2),
    ),
}

# Each spoils a sound model, and must be refused with a reason that names the culprit.
SPOILERS = {
    "potential": (lambda s, mu: pm.Potential("bad", -s[0]), "'bad'"),
    "free variable": (lambda s, mu: pm.Normal("bad"), "'bad'"),
    "independent mean": (lambda s, mu: bad(pm.Normal("m"), **matrix(s)), "'m'"),
    "fixed MvNormal mean": (
        lambda s, mu: bad(pm.MvNormal("m", np.zeros(D), EYE), **matrix(s)),
        "'m'",
    ),
    "second use": (lambda s, mu: pm.Normal("bad", 0, s[0], observed=1.0), "'bad'"),
    "student": (
        lambda s, mu: pm.MvStudentT("bad", nu=4, mu=np.zeros(D), scale=covariance(s), observed=Y),
        "'bad'",
    ),
    "truncated": (lambda s, mu: pm.TruncatedNormal("bad", 0, s[0], lower=-5, observed=Y), "'bad'"),
    "jitter": (lambda s, mu: bad(0, cov=covariance(s) + 1e-9 * EYE), "'bad'"),
    "squared": (lambda s, mu: bad(0, cov=covariance(s) ** 2), "'bad'"),
    "times itself": (lambda s, mu: bad(0, cov=covariance(s) @ covariance(s)), "'bad'"),
    "as chol": (lambda s, mu: bad(0, chol=covariance(s)), "'bad'"),
    "upper as lower": (lambda s, mu: bad(0, chol=pt.linalg.cholesky(covariance(s)).T), "'bad'"),
    "reweighted chol": (
        lambda s, mu: bad(0, chol=pt.linalg.cholesky(covariance(s)) * np.arange(1, 4)),
        "'bad'",
    ),
    "wrong way up": (lambda s, mu: bad(0, tau=covariance(s)), "'bad'"),
    "negative": (lambda s, mu: bad(0, cov=-covariance(s)), "'bad'"),
    "heteroscedastic": (
        lambda s, mu: bad(0, cov=covariance(s) * np.outer([1, 2, 3], [1, 2, 3])),
        "'bad'",
    ),
    "nearly": (lambda s, mu: bad(0, cov=covariance(s) * (1 + 1e-9 * EYE)), "'bad'"),
    "swapped roles": (lambda s, mu: bad(0, **matrix(s, 1, lambda s: s[0] * EYE + s[1])), "'bad'"),
    "plus inverse": (
        lambda s, mu: bad(0, cov=covariance(s) + pt.linalg.inv(covariance(s))),
        "'bad'",
    ),
    "clipped": (
        lambda s, mu: bad(0, **matrix(s, 1, lambda s: cs.cs_matrix(pt.minimum(s, 1e6)))),
        "'bad'",
    ),
    "rounded": (lambda s, mu: bad(0, cov=covariance(s).astype("float32")), "'bad'"),
    "random factor": (lambda s, mu: bad(0, cov=covariance(s) * pm.Flat("c")), "'c'"),
    "unregistered": (lambda s, mu: bad(pm.Normal.dist(), **matrix(s)), "'bad'"),
    "mean uses it": (lambda s, mu: bad(s[0], **matrix(s)), "'s'"),
    "nonlinear mean": (lambda s, mu: bad(pt.abs(pm.Flat("m")), **matrix(s)), "'m'"),
    "product mean": (lambda s, mu: bad(pm.Flat("m") * pm.Flat("n"), **matrix(s)), "'m'"),
    "divided mean": (lambda s, mu: bad(1 / pm.Flat("m"), **matrix(s)), "'m'"),
    "through a shape": (lambda s, mu: bad(s[s > 9].shape[0], **matrix(s)), "'bad'"),
    "half flat": (lambda s, mu: bad(pm.HalfFlat("m"), **matrix(s)), "'m'"),
    "positive mean": (
        lambda s, mu: bad(pm.Flat("m", transform=pm.distributions.transforms.log), **matrix(s)),
        "'m'",
    ),
    "random kappa": (lambda s, mu: cs.CSMean("bad", 0, pm.Flat("k"), **pair(s)), "'k'"),
    "minibatch": (
        lambda s, mu: pm.MvNormal("bad", np.zeros(D), **matrix(s), observed=Y, total_size=50),
        "'bad'",
    ),
    "too large": (
        lambda s, mu: pm.MvNormal(
            "bad",
            np.zeros(4),
            **matrix(s, 1, lambda s: (s[0] - s[1]) * np.eye(4) + s[1]),
            observed=np.ones(4),
        ),
        "'bad'",
    ),
    "second prior": (lambda s, mu: cs.CSImproper("bad", D), "'bad'"),
}


SOLVED_OTHERWISE = {"independent mean", "fixed MvNormal mean", "jitter", "heteroscedastic"}


def bad(mu, **scale):
    pm.MvNormal("bad", mu * np.ones(D), **scale, observed=Y)


def build(prior, mean, likelihood, spoiler=None):
    with pm.Model() as model:
        s = PRIORS[prior]()
        mu = MEANS[mean](s)
        LIKELIHOODS[likelihood](s, mu)
        if spoiler:
            SPOILERS[spoiler][0](s, mu)
    return model


def log_posterior(solution, draws, precision):
    """The density that the posterior claims, for the model's own variables."""
    log_ratio = np.log(draws.between / draws.within)
    result = solution.log_density(log_ratio) - solution.line.log_mass[0] - np.log(draws.between)
    result += stats.invgamma(solution.shape, scale=solution.scale(log_ratio)).logpdf(draws.within)
    if solution.method == "conjugate":
        (a_b, s_b), (a_w, s_w) = solution.updated.between, solution.updated.within
        closed = stats.invgamma(a_b, scale=s_b).logpdf(draws.between)
        closed += stats.invgamma(a_w, scale=s_w).logpdf(draws.within)
        np.testing.assert_allclose(closed, result, atol=1e-7)
    for index, (mean, root) in enumerate(zip(*solution.coefficients(log_ratio), strict=True)):
        if len(mean):
            normal = stats.multivariate_normal(mean, draws.within[index] * root @ root.T)
            result[index] += normal.logpdf(draws.beta[index])
    jacobian = solution.d * ((draws.between * draws.within) ** 2 if precision else 1)
    return result + np.log(jacobian)


def assert_sound(model):
    verdict = cs.recognize(model)
    assert verdict.posterior is not None, verdict.reason
    understood = Understood(model)
    solution = solution_of(verdict.posterior)
    rng = np.random.default_rng(2)
    points = Draws.of_strata(
        rng.normal(1, 2, (6, len(verdict.posterior.terms))), *np.exp(rng.normal(size=(2, 6)))
    )
    drawn = understood.drawn([points])
    values = dict(drawn.values)
    prior = model["s"]
    if (transform := model.rvs_to_transforms[prior]) is not None:
        values[prior] = transform.forward(pt.as_tensor(values[prior]), *prior.owner.inputs).eval(
            mode=PYTHON
        )
    graphs = [model.logp(jacobian=False), *model.logp(model.observed_RVs, sum=False)]
    logp = pytensor.function(model.value_vars, graphs, mode=PYTHON, on_unused_input="ignore")
    logps = [logp(*(values[item][index] for item in model.free_RVs)) for index in range(6)]
    difference = [row[0] for row in logps] - log_posterior(solution, points, is_precision(prior))
    assert np.ptp(difference) < 1e-7
    if verdict.posterior.prior.proper:
        assert difference[0] == pytest.approx(verdict.posterior.log_evidence, abs=1e-7)
    else:
        assert np.isnan(verdict.posterior.log_evidence)
    for position, by_group in enumerate(understood.log_likelihood(drawn).values(), start=1):
        expected = np.array([row[position] for row in logps])
        np.testing.assert_allclose(
            by_group if expected.ndim > 1 else by_group.sum(axis=1), expected
        )
    return verdict


def has_conjugate_posterior(model):
    """As ``recognize`` would say, without waiting for a hierarchy's integral."""
    try:
        return Understood(model).posterior is not None
    except NotUnderstood:
        return False


def names(options):
    return st.sampled_from(list(options))


@settings(max_examples=70)
@given(names(PRIORS), names(MEANS), names(LIKELIHOODS), st.none() | names(SPOILERS))
@example("precision", "vector", "CSNormal", None)
@example("covariance", "flat", "CSNormal", "jitter")
def test_generated_models_are_solved_rightly_or_refused(prior, mean, likelihood, spoiler):
    model = build(prior, mean, likelihood, spoiler)
    if spoiler:
        assert not has_conjugate_posterior(model)
        if spoiler in SOLVED_OTHERWISE and prior != "untransformed":
            assert_right_given_theta(model, count=300)
    else:
        assert_sound(model)


@pytest.mark.parametrize("prior", ["covariance", "precision"])
@pytest.mark.parametrize("mean", MEANS)
def test_every_mean(prior, mean):
    verdict = assert_sound(build(prior, mean, "cs_matrix"))
    assert verdict.conjugate == (mean not in ("X @ beta", "assigned", "switched", "joined"))


@pytest.mark.parametrize("prior", ["covariance", "precision"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_every_likelihood(prior, likelihood):
    verdict = assert_sound(build(prior, "scalar", likelihood))
    assert verdict.conjugate == ("gaps" not in likelihood)


@pytest.mark.parametrize("prior", ["mean size", "mean size of a precision"])
@pytest.mark.parametrize("mean", ["flat", "vector"])
def test_a_prior_at_the_mean_size_is_not_conjugate(prior, mean):
    assert not assert_sound(build(prior, mean, "cs_matrix")).conjugate


@pytest.mark.parametrize("prior", ["covariance", "precision"])
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_every_spoiler_is_refused_by_name(prior, spoiler):
    verdict = cs.recognize(build(prior, "flat", "CSNormal", spoiler))
    assert not verdict.conjugate
    assert verdict.posterior is None
    assert SPOILERS[spoiler][1] in verdict.reason
    assert verdict.exact or spoiler not in SOLVED_OTHERWISE


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda: cs.CSCovariance("s", D, (2, 2), (pm.HalfNormal("h"), 1)), "'h' is a hyperprior"),
        (lambda: cs.CSCovariance("s", D, (2, 2), (pm.Flat("h"), 1)), "'h' is a hyperprior"),
        (
            lambda: cs.CSCovariance(
                "s", D, (2, 2), (1, 1), transform=pm.distributions.transforms.ordered
            ),
            "transform",
        ),
        (
            lambda: cs.CSCovariance(
                "s", D, (2, 2), (1, 1), default_transform=pm.distributions.transforms.log
            ),
            "transform",
        ),
        (lambda: cs.CSCovariance("s", D, (2, -2), (1, 1)), "invalid"),
    ],
)
def test_priors_that_are_refused(prior, cause):
    with pm.Model():
        cs.CSNormal("y", 0, prior(), observed=Y)
        verdict = cs.recognize()
    assert verdict.posterior is None
    assert cause in verdict.reason


def test_smaller_groups_marginalise_a_precision_but_its_corner_does_not():
    with pm.Model() as model:
        cs.CSNormal("y", 0, tau=PRIORS["precision"](), observed=Y[:, :2])
    assert "have 2 members where 's' has d=3" in assert_sound(model).reason
    with pm.Model() as model:
        pm.MvNormal("y", np.zeros(2), tau=cs.cs_matrix(PRIORS["precision"](), 2), observed=Y[:, :2])
    assert cs.recognize(model).posterior is None


@pytest.mark.parametrize("mean", ["known", "scalar", "vector"])
def test_with_nothing_observed_the_posterior_is_the_prior(mean):
    with pm.Model() as model:
        MEANS[mean](PRIORS["precision"]())
    posterior = assert_sound(model).posterior
    assert posterior.log_evidence == pytest.approx(0, abs=1e-12)
    assert posterior.n_obs == 0
    assert "no observations" in repr(posterior)


def test_data_are_read_at_call_time_and_then_kept():
    model = build("covariance in data", "flat", "data")
    before = cs.recognize(model).posterior
    evidence = before.log_evidence
    pm.set_data({"values": np.vstack([Y, Y**2]), "lam": [3.0, 1.0]}, model=model)
    assert assert_sound(model).posterior.n_groups == 2 * N
    assert (before.n_groups, before.log_evidence) == (N, evidence)


def test_models_from_do_and_observe():
    with pm.Model() as model:
        s = PRIORS["precision"]()
        cs.CSNormal("y", pm.Normal("mu"), tau=s, shape=(N, D))
    assert assert_sound(pm.observe(pm.do(model, {"mu": 1.0}), {"y": Y})).conjugate


def test_the_verdict_prints_and_escapes():
    with pm.Model():
        pm.Potential("<b>", PRIORS["covariance"]()[0])
        verdict = cs.recognize()
    assert repr(verdict).startswith("Left to NUTS. The Potential '<b>'")
    assert "<b>" not in verdict._repr_html_()
    assert not verdict
