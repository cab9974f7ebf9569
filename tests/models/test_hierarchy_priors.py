"""A prior is judged by its density: its mass, its support, and any point mass."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_cs as cs
from tests.models.hierarchies import RATER, X, Y
from tests.models.test_hierarchy import SCHOOLS, assert_as_by_brute_force


def custom(logp):
    return pm.CustomDist("p", logp=logp)


def slope_model(prior):
    with pm.Model() as model:
        pm.Normal("y", prior() * X, 1.5, observed=Y)
    return model


def attributes(model):
    return cs.sample(5, model=model, method="exact").posterior.attrs


POINT_MASSES = {
    "hurdle": lambda: pm.HurdleLogNormal("p", 0.5, 0, 1),
    "slight hurdle": lambda: pm.HurdleGamma("p", 1 - 1e-9, 2, 1),
    "censored far out": lambda: pm.Censored("p", pm.Normal.dist(10, 1), lower=1, upper=None),
    "in a mixture": lambda: pm.Mixture(
        "p", [1e-6, 1 - 1e-6], [pm.DiracDelta.dist(1.0), pm.Normal.dist(5, 1)]
    ),
    "by hand": lambda: custom(lambda x: pt.switch(pt.eq(x, 3), -0.1, -((x - 5) ** 2))),
    "clipped": lambda: pm.CustomDist(
        "p", dist=lambda size: pt.clip(pm.Normal.dist(5, size=size), 1, 9)
    ),
}


@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.parametrize("prior", POINT_MASSES)
def test_a_point_mass_is_refused(prior):
    with pm.Model():
        effects = pm.Normal("a", 0, POINT_MASSES[prior](), shape=8)
        pm.Normal("y", effects, SCHOOLS[1], observed=SCHOOLS[0])
        verdict = cs.recognize()
    assert not verdict.exact and "'p'" in verdict.reason and "point mass" in verdict.reason


def test_a_spike_that_is_too_narrow_to_find_is_refused():
    model = slope_model(lambda: pm.NormalMixture("p", [0.5, 0.5], [0, 0.4321], [1, 1e-12]))
    assert "Only 50.0% of the prior of 'p'" in cs.recognize(model).reason


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.ICAR("p", W=np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]))[RATER],
        lambda: custom(lambda x: -(x**2)),
        lambda: custom(lambda x: -50 * x**2),
    ],
)
def test_a_density_without_its_constant_leaves_no_evidence(prior):
    assert "cs_log_evidence" not in attributes(slope_model(prior))


def spike_and_slab(sd):
    return (
        lambda: pm.NormalMixture("p", [0.5, 0.5], [0, 0], [sd, 1]),
        lambda x: (stats.norm(0, sd).pdf(x) + stats.norm.pdf(x)) / 2,
        (-5, 5),
    )


def truncated(base, reference, support, **bounds):
    mass = np.diff(reference.cdf(support))
    return lambda: pm.Truncated("p", base(), **bounds), lambda x: reference.pdf(x) / mass, support


# The prior, its density, and an interval that holds the posterior.
SLOPES = {
    "spike of 0.1": spike_and_slab(0.1),
    "spike of 0.01": spike_and_slab(0.01),
    "gamma below": truncated(lambda: pm.Gamma.dist(2, 1), stats.gamma(2), (0, 0.8), upper=0.8),
    "half normal below": truncated(pm.HalfNormal.dist, stats.halfnorm, (0, 3), upper=3),
    "beta above": truncated(lambda: pm.Beta.dist(2, 1), stats.beta(2, 1), (0.3, 1), lower=0.3),
    "logit normal": (
        lambda: pm.LogitNormal("p", 1, 2),
        lambda x: stats.norm(1, 2).pdf(special.logit(x)) / (x * (1 - x)),
        (1e-9, 1 - 1e-9),
    ),
    "custom on a half line": (
        lambda: custom(lambda x: pt.switch(x > 0.2, 0.2 - x, -np.inf)),
        stats.expon(0.2).pdf,
        (0.2, 5),
    ),
    "skewed": (
        lambda: pm.SkewStudentT("p", a=3, b=2, mu=0, sigma=1),
        stats.jf_skew_t(3, 2).pdf,
        (-5, 5),
    ),
}


@pytest.mark.parametrize("case", SLOPES)
def test_slopes_and_their_evidence(case):
    prior, density, support = SLOPES[case]
    points = np.linspace(*support, 20_001)
    log_likelihood = stats.norm(points[:, None] * X, 1.5).logpdf(Y).sum(axis=1)
    with np.errstate(divide="ignore"):
        log_density = np.log(density(points)) + log_likelihood
    assert_as_by_brute_force(slope_model(prior), "p", points, log_density)


def test_a_mixture_has_a_density_far_in_its_tail():
    with pm.Model() as model:
        pm.Normal("y", pm.NormalMixture("p", [0.5, 0.5], [0, 0], [0.1, 1]), 0.1, observed=50.0)
    expected = np.log(0.5) + stats.norm(0, np.hypot(1, 0.1)).logpdf(50)
    assert attributes(model)["cs_log_evidence"] == pytest.approx(expected, abs=1e-3)


def test_a_prior_with_mass_beyond_floating_point_keeps_its_evidence():
    with pm.Model() as model:
        pm.Normal("y", 0, tau=pm.Gamma("p", 0.001, 0.001), observed=Y)
    expected = stats.multivariate_t(np.zeros(len(Y)), df=0.002).logpdf(Y)
    assert attributes(model)["cs_log_evidence"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Dirichlet("p", np.ones(4)),
        lambda: pm.Truncated("p", pm.Gamma.dist(2, pm.Gamma("rate", 9, 3)), upper=1),
    ],
)
def test_without_data_a_normalised_prior_has_an_evidence_of_one(prior):
    with pm.Model() as model:
        prior()
    assert attributes(model)["cs_log_evidence"] == pytest.approx(0, abs=1e-3)
