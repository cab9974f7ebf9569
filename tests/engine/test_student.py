"""Mixtures of Student t's, against SciPy and against every node of the line."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_cs as cs
from pymc_cs.engine.summaries.inversion import invert
from pymc_cs.engine.summaries.student import student
from tests.reference import simulate


@pytest.mark.parametrize("dof", [0.3, 49, 50, 300, 1e7])
def test_the_distribution_function_and_density(dof):
    points = np.append(np.linspace(-9, 9, 201), [-1e150, 1e150, -40])
    below, density = student(points, dof)
    np.testing.assert_allclose(below, stats.t.cdf(points, dof), atol=1e-11)
    np.testing.assert_allclose(density[:201], stats.t.pdf(points[:201], dof), rtol=1e-6)


@given(st.integers(0, 10_000), st.sampled_from([0.5, 3, 200]))
def test_quantiles_of_parts_that_lie_far_apart(seed, dof):
    rng = np.random.default_rng(seed)
    parts = stats.t(dof, rng.normal(0, 30, 4), np.exp(rng.normal(0, 3, 4)))
    weights, levels = rng.dirichlet(np.ones(4)), np.array([1e-4, 0.3, 0.975])

    def cdf(point, _):
        return parts.cdf(point[:, None]) @ weights, parts.pdf(point[:, None]) @ weights

    found = invert(cdf, parts.ppf(levels[:, None])[None], np.zeros((1, 3)), levels)[0]
    np.testing.assert_allclose(cdf(found, None)[0], levels, rtol=1e-6)


@pytest.mark.parametrize("kind", ["mean", "observation"])
@pytest.mark.parametrize(("n_groups", "icc"), [(3, 0.5), (12, 0.0), (400, 0.0), (400, 0.4)])
def test_many_predictions_at_once_equal_each_alone(n_groups, icc, kind):
    rng = np.random.default_rng(n_groups)
    errors, groups = simulate(rng, rng.integers(3, 9, n_groups), icc)
    frame = pd.DataFrame({"y": errors, "x": rng.normal(size=len(errors)), "g": groups})
    post = cs.fit("y ~ x", frame, "g", d=10)
    new = pd.DataFrame({"x": rng.normal(size=40), "g": rng.integers(-1, n_groups, 40)})
    together = post.predict(new, kind=kind).iloc[:8, :4]
    alone = pd.concat([post.predict(new[row : row + 1], kind=kind) for row in range(8)]).iloc[:, :4]
    width = (alone["97.5%"] - alone["2.5%"]).min()
    np.testing.assert_allclose(together, alone, atol=1e-6 * width)
