"""Pieces of hierarchical models, and a judge that knows only a model's own density."""

from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.distributions.multivariate import _lkj_normalizing_constant
from scipy import sparse

import pymc_cs as cs
from pymc_cs.models.hierarchy.back_end import Hierarchy
from pymc_cs.models.reading.batches import Batched
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.trace import Trace
from pymc_cs.models.understood import Request
from tests.stack import PYTHON, run

RNG = np.random.default_rng(0)
N, J = 24, 7
GROUP = RNG.permutation(np.repeat([0, 1, 2, 4, 5, 6], [3, 4, 6, 1, 5, 5]))  # group 3 has no row
PARENT = np.array([0, 0, 1, 1, 2, 2, 1])
RATER, ARM = np.arange(N) % 3, np.array([0, 1, 0, 1, 1, 0, 1])
X, U, SE = RNG.normal(size=N), RNG.normal(size=J), RNG.uniform(0.5, 2, N)
Y = 1 + 0.5 * X + RNG.normal(size=J)[GROUP] + 0.7 * RNG.normal(size=N)

SCALES = {
    "half normal": lambda name: pm.HalfNormal(name, 2),
    "exponential": lambda name: pm.Exponential(name, 1),
    "half Cauchy": lambda name: pm.HalfCauchy(name, 2.5),
    "half t": lambda name: pm.HalfStudentT(name, nu=4, sigma=2),
    "uniform": lambda name: pm.Uniform(name, 0, 10),
    "variance": lambda name: pt.sqrt(pm.InverseGamma(name, 2, 1)),
    "precision": lambda name: pm.Gamma(name, 2, 2) ** -0.5,
    "log": lambda name: pt.exp(pm.Normal(name, 0, 1)),
    "truncated": lambda name: pm.TruncatedNormal(name, 1, 1, lower=0.1),
    "any truncated": lambda name: pm.Truncated(name, pm.Laplace.dist(0, 2), lower=0),
    "no transform": lambda name: pm.LogNormal(name, 0, 1, default_transform=None),
    "known": lambda name: 0.8,
}

FIXED = {
    "normal": lambda: pm.Normal("mu", 0, 10) + pm.Normal("b", 1, tau=0.1) * X,
    "flat": lambda: pm.Flat("mu") + pm.Flat("b") * pm.Data("x", X),
    "matrix": lambda: np.vander(X, 3) @ pm.Normal("beta", [0, 1, 2], [1, 2, 3]),
    "MvNormal": lambda: pt.dot(pm.MvNormal("beta", [1, 0], [[2, 1], [1, 3]]), np.vander(X, 2).T),
    "summed": lambda: (pm.Normal("beta", pm.Normal("top"), shape=2) * np.vander(X, 2)).sum(axis=1),
    "collinear": lambda: pm.Normal("mu", 0, 3) + pm.Normal("b", 0, 2) * np.ones(N),
    "contrasts": lambda: pm.Flat("mu") + pm.ZeroSumNormal("r", 2, shape=3)[RATER],
    "joined": lambda: pt.concatenate([[0.0], pt.cumsum(pm.Normal("steps", shape=2))])[RATER],
    "Student": lambda: pm.StudentT("mu", nu=3, mu=0, sigma=5) + 0 * X,
    "offset": lambda: 0.5 * X,
}


def nested(sd):
    return pm.Normal("a", pm.Normal("c", 0, pm.HalfNormal("sd_c"), shape=3)[PARENT], sd)[GROUP]


def crossed(sd, family=pm.Normal):
    raters = family("c", sigma=pm.HalfNormal("sd_c"), shape=3)
    return family("a", sigma=sd, shape=J)[GROUP] + raters[RATER]


EFFECTS = {
    "centred": lambda sd: pm.Normal("a", pm.Normal("level", 1, 2), sd, shape=J)[GROUP],
    "non-centred": lambda sd: pm.Deterministic("a", pm.Normal("z", shape=J) * sd)[GROUP],
    "tau": lambda sd: pm.Normal("a", 0, tau=1 / sd**2, shape=J)[GROUP],
    "dummies": lambda sd: -2 * np.eye(J)[GROUP] @ pm.Normal("a", 0, sd, shape=J),
    "sparse": lambda sd: pytensor.sparse.structured_dot(
        sparse.csr_matrix(np.eye(J)[GROUP]), pm.Normal("a", 0, sd, shape=(J, 1))
    )[:, 0],
    "predictor": lambda sd: pm.Normal("a", pm.Normal("g", 0, 2) * U, sd)[GROUP],
    "zero sum": lambda sd: pm.ZeroSumNormal("a", sd, shape=J)[GROUP],
    "zero-sum table": lambda sd: pm.ZeroSumNormal("a", sd, shape=(J, 3), n_zerosum_axes=2)[
        GROUP, RATER
    ],
    "hand centred": lambda sd: ((z := pm.Normal("z", shape=J)) - z.mean())[GROUP] * sd,
    "nested": nested,
    "crossed": crossed,
    "crossed zero sums": lambda sd: crossed(sd, pm.ZeroSumNormal),
    "one arm": lambda sd: (pm.Normal("a", 0, sd, shape=J) * ARM)[GROUP],
    "by arm": lambda sd: pm.Normal("a", 0, pt.stack([sd, pm.HalfNormal("sd_c")])[ARM])[GROUP],
    "slopes": lambda sd: (a := pm.Normal("a", 0, sd, shape=(J, 2)))[GROUP, 0] + a[GROUP, 1] * X,
    "each row": lambda sd: pm.Normal("a", 0, sd, shape=N),
    "symmetric": lambda sd: cs.CSNormal("a", 0, [sd**2, -0.1 * sd**2], shape=J)[GROUP],
    "loading": lambda sd: pm.Normal("loading", 1, sd) * pm.Normal("z", shape=J)[GROUP],
}

TABLE, LAGS = (6, 4), np.abs(np.arange(4) - np.arange(4)[:, None])


def pair(sd):
    return sd**2 * pt.stack([1, pm.Uniform("rho", -0.1, 1)])


def table(family, mu, values=Y, **scale):
    family("y", (mu * pt.ones(N)).reshape(TABLE), **scale, observed=values.reshape(TABLE))


ERRORS = {
    "sigma": lambda mu, sd: pm.Normal("y", mu, sd, observed=Y),
    "weights": lambda mu, sd: pm.Normal("y", mu, tau=SE * sd**-2, observed=pm.Data("values", Y)),
    "added": lambda mu, sd: pm.Normal("y", mu, pt.sqrt(sd**2 + SE**2), observed=Y),
    "by rater": lambda mu, sd: pm.Normal("y", mu, pt.stack([sd, 2 * sd, 1])[RATER], observed=Y),
    "two variables": lambda mu, sd: (
        pm.Normal("y", mu[:9], sd, observed=Y[:9]),
        pm.Normal("y2", mu[9:], sd, observed=Y[9:]),
    ),
    "known matrix": lambda mu, sd: table(pm.MvNormal, mu, cov=0.5**LAGS),
    "chol": lambda mu, sd: table(pm.MvNormal, mu, chol=sd * np.linalg.cholesky(0.5**LAGS)),
    "inverse matrix": lambda mu, sd: table(pm.MvNormal, mu, tau=cs.cs_matrix(pair(sd), 4)),
    "long": lambda mu, sd: cs.CSNormal("y", mu, pair(sd), d=8, groups=GROUP, observed=Y),
    "finer groups": lambda mu, sd: cs.CSNormal(
        "y", mu, tau=pair(sd), groups=2 * GROUP + (X > 0), observed=Y
    ),
    "gaps": lambda mu, sd: table(
        cs.CSNormal, mu, np.where(X > 1, np.nan, Y), cov=pair(sd) * SE[:6, None]
    ),
}


def build(fixed="normal", effects="centred", errors="sigma", scales=("exponential", "half normal")):
    with pm.Model() as model:
        mean = FIXED[fixed]() + EFFECTS[effects](SCALES[scales[0]]("sd_a"))
        ERRORS[errors](mean, SCALES[scales[1]]("sd_y"))
    return model


def density_and_gradient(model):
    """The model's log density and gradient, with nothing compiled."""
    values = model.value_vars
    function = pytensor.function(
        values, [model.logp(), model.dlogp(model.free_RVs)], mode=PYTHON, on_unused_input="ignore"
    )
    return function


def coordinates(model, values):
    """Draws of each free variable in the model's own coordinates."""
    found = {}
    for item in (item for item in model.free_RVs if item in values):
        if (transform := model.rvs_to_transforms[item]) is None:
            found[item] = values[item]
        else:
            many = pt.tensor(shape=values[item].shape)
            found[item] = transform.forward(many, *item.owner.inputs).eval(
                {many: values[item]}, mode=PYTHON
            )
    return found


def lkj_log_jacobian(understood, theta):
    """From our coordinates to the model's, by differences; less any error in PyMC's constant."""
    roles, steps = understood.roles, 1e-5 * np.eye(len(theta))
    entries = understood.priors.at(np.vstack([theta + steps, theta - steps]))[0]
    pieces = np.split(entries, np.cumsum([roles.known[item].size for item in roles.theta]), axis=1)
    values = {
        item: piece.reshape(-1, *roles.known[item].shape)
        for item, piece in zip(roles.theta, pieces, strict=False)
    }
    theirs = np.hstack(
        [x.reshape(len(entries), -1) for x in coordinates(roles.model, values).values()]
    )
    total = np.linalg.slogdet((theirs[: len(theta)] - theirs[len(theta) :]) / 2e-5)[1]
    # PyMC 5 adds the log of the density's integral, where it should subtract it.
    for lkj in roles.lkj.values() if pm.__version__.startswith("5.") else ():
        total -= 2 * _lkj_normalizing_constant(lkj.eta, lkj.n).eval(mode=PYTHON)
    return total


def assert_right_given_theta(model, count=2000):
    """The model's own density is quadratic in the Gaussian variables, so its gradient tells all."""
    with np.errstate(all="ignore"):
        understood = Hierarchy(Trace(Roles(model)))
    theta = understood.priors.start + np.random.default_rng(1).uniform(
        0.1, 0.6, len(understood.priors.start)
    )
    understood._integrals = [
        mock.Mock(draw=lambda n, rng, part=part: np.tile(theta[part.coordinates], (n, 1)))
        for part in understood.parts
    ]
    values = understood.draw(Request(count, 1, 2)).values
    drawn, density = coordinates(model, values), density_and_gradient(model)
    flat = np.hstack([item.reshape(count, -1) for item in drawn.values()])
    sizes = [item[0].size for item in drawn.values()]
    gaussian = np.repeat([item not in understood.roles.theta for item in drawn], sizes)

    def at(point):
        pieces = zip(np.split(point, np.cumsum(sizes)), drawn.values(), strict=False)
        logp, gradient = density(*(piece.reshape(item.shape[1:]) for piece, item in pieces))
        return logp, gradient[gaussian]

    logp, gradient = at(flat[0])
    precision = np.array(
        [gradient - at(flat[0] + step)[1] for step in np.eye(len(gaussian))[gaussian]]
    )
    precision = precision.reshape(len(gradient), len(gradient))
    lower, step = np.linalg.cholesky(precision), np.linalg.solve(precision, gradient)
    expected = logp + gradient @ step / 2 - np.log(np.diag(lower) / np.sqrt(2 * np.pi)).sum()
    # With no transform, the model's coordinate is the value and ours is its logarithm.
    for item in understood.roles.theta:
        if model.rvs_to_transforms[item] is None and "LogNormal" in type(item.owner.op).__name__:
            expected += np.log(values[item][0])
    if understood.roles.lkj:
        expected += lkj_log_jacobian(understood, theta)
    found = sum(part.log_density(theta[None, part.coordinates])[0] for part in understood.parts)
    assert found == pytest.approx(expected, abs=2e-6)
    white = (flat[:, gaussian] - flat[0, gaussian] - step) @ lower
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=5 / np.sqrt(count))
    np.testing.assert_allclose(
        white.T @ white / count, np.eye(len(step)), atol=6.5 / np.sqrt(count)
    )


def assert_follows_its_gradient(model, count=2000, correlated=False):
    """With g the gradient of the model's own log density, E[g] = 0 and E[(x − Ex)·g] = −1."""
    idata = cs.sample(count, chains=1, model=model, method="exact", random_seed=0)
    values = {item: idata.posterior[item.name].to_numpy()[0] for item in model.free_RVs}
    drawn = list(coordinates(model, values).values())
    x = np.hstack([item.reshape(count, -1) for item in drawn])
    logp = model.logp()
    function, ends = Batched(model.value_vars, [logp]), np.cumsum([item[0].size for item in drawn])

    def at(points):
        pieces = zip(np.split(points, ends, axis=1), drawn, strict=False)
        return function([piece.reshape(item.shape) for piece, item in pieces])[0]

    assert at(x)[0] == pytest.approx(run(logp, model.value_vars, [item[0] for item in drawn]))
    g = np.transpose([at(x + step) - at(x - step) for step in 1e-5 * np.eye(x.shape[1])]) / 2e-5
    for terms in (g, (x - x.mean(axis=0)) * g + 1):
        sizes = (
            [float(az.ess(column[None], method="mean")) for column in terms.T]
            if correlated
            else count
        )
        assert np.all(np.abs(terms.mean(axis=0)) < 4.5 * terms.std(axis=0) / np.sqrt(sizes))
