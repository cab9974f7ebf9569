"""Further members of fitted groups, and the traps of the layouts."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_cs as cs
from tests.reference import dense
from tests.stack import PYTHON, group, run

GROUPS = np.array([0, 3, 0, 1, 3, 1, 1, 4])
PAIRS = np.array([[2.0, 1.2], [5.0, -1.0]])
VALUES = np.random.default_rng(0).normal(size=8)


def covariance(groups, pairs):
    same = groups[:, None] == groups
    return np.where(np.eye(len(groups)), pairs[:, :1], same * pairs[:, 1:])


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("layout", ["labels", "codes", "wide"])
def test_further_members_have_the_dense_conditional_density(pair, layout):
    new, point = np.array([1, 9, 0, 0, 9, 2]), np.linspace(-1, 1, 6)
    with pm.Model():
        if layout == "wide":
            table = np.full((5, 3), np.nan)
            table[GROUPS, [0, 0, 1, 0, 1, 1, 2, 0]] = VALUES
            y = cs.CSNormal("y", 0.3, pair, d=4, observed=table)
        else:
            groups = pm.Data("codes", GROUPS) if layout == "codes" else GROUPS + 10
            y = cs.CSNormal("y", 0.3, pair, d=4, groups=groups, observed=VALUES)
        labels = new + 10 * (layout == "labels")
        further = cs.CSNormal("further", 1.0, pair, d=4, groups=labels, given=y)
    joint = covariance(np.append(GROUPS, new), np.tile(pair, (14, 1)))
    weights = linalg.solve(joint[:8, :8], joint[:8, 8:]).T
    normal = stats.multivariate_normal(
        1 + weights @ (VALUES - 0.3), joint[8:, 8:] - weights @ joint[:8, 8:]
    )
    assert run(pm.logp(further, point)) == pytest.approx(normal.logpdf(point))


def test_further_members_are_predicted_as_fit_predicts_them():
    data = cs.datasets.dyestuff(cut=True)
    prior = cs.CSPrior.from_belief(3000, 0.3, d=6, weight=2)
    new = data.iloc[[0, -1]]
    with pm.Model():
        s, mu = cs.CSCovariance("s", **prior.covariance_params()), pm.Flat("mu")
        y = cs.CSNormal("y", mu, s, groups=data["Batch"], observed=data["Yield"])
        idata = cs.sample(method="exact", random_seed=0)
        cs.CSNormal("next", mu, s, groups=new["Batch"], given=y)
        drawn = pm.sample_posterior_predictive(
            idata, var_names=["next"], progressbar=False, random_seed=0
        )
        with pytest.raises(ValueError, match="None of `groups`"):
            cs.CSNormal("misread", mu, s, groups=[0, 1], given=y)
    found = group(drawn, "posterior_predictive")["next"].to_numpy().reshape(-1, 2)
    expected = cs.fit("Yield ~ 1", data, "Batch", prior=prior).predict(new, kind="observation")
    np.testing.assert_allclose(found.mean(axis=0), expected["mean"], atol=3.5)
    np.testing.assert_allclose(np.quantile(found, 0.975, axis=0), expected["97.5%"], atol=10)


def test_a_group_can_outgrow_d_only_where_its_correlation_allows():
    with pm.Model():
        y = cs.CSNormal("y", 0, (1, -0.4), observed=[[1.0, 2, 3]])
        further = cs.CSNormal("further", 0, (1, -0.4), d=3, groups=[0], given=y)
    assert np.linalg.eigvalsh(dense((1, -0.4), 4)).min() < 0
    with pytest.raises(ValueError, match="too negative"):
        pm.draw(further, mode=PYTHON)


@pytest.mark.parametrize("through", ["mean", "data"])
def test_a_dimension_that_doubles_as_the_pair_is_refused(through):
    coords = {"arm": ["control", "treated"], "subject": range(3), "visit": range(4)}
    with pm.Model(coords=coords):
        s = cs.CSCovariance("s", 4, (2, 2), (1, 1), dims="arm")
        mu = pm.Flat("mu", dims="arm")[:, None, None] if through == "mean" else 0
        dims = tuple(coords) if through == "data" else None
        with pytest.raises(ValueError, match=r"dims=\('arm', 'entry'\)"):
            cs.CSNormal("y", mu, s, observed=np.ones((2, 3, 4)), dims=dims)


def test_a_dimension_that_names_the_pair_may_be_shared_with_its_hyperprior():
    with pm.Model(coords={"entry": ["a", "b"]}) as model:
        s = cs.CSCovariance("s", 4, (2, 2), pm.HalfNormal("lam", dims="entry"), dims="entry")
        cs.CSNormal("y", cs.CSMean("mu", 0, 1, s), s, observed=np.ones((3, 4)))
    assert len(model.observed_RVs) == 1


@pytest.mark.parametrize("shape", [(180,), (10, 18)])
def test_the_likely_layout_is_suggested_before_a_larger_d(shape):
    with pm.Model(), pytest.raises(ValueError, match=r"`groups=`.*transpose.*Only if.*d=18"):
        cs.CSNormal("y", 0, cs.CSCovariance("s", 10, (2, 2), (1, 1)), observed=np.ones(shape))


def test_a_negative_code_is_named():
    with pm.Model(), pytest.raises(ValueError, match="negative code -1 in row 2"):
        cs.CSNormal("y", 0, (1, 0), groups=pm.Data("g", [0, 0, -1]), observed=np.ones(3))
