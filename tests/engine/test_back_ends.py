"""Wherever two back ends, or the two doors, can solve one model, they agree."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pymc_cs as cs
from pymc_cs.engine.line.quadrature import Quadrature
from pymc_cs.engine.line.solve import tail_decay
from pymc_cs.engine.solutions.lattice import LatticeSolution
from pymc_cs.posterior.posterior import fitted_of
from tests.grouped_reference import simulate_grouped
from tests.stack import assert_same_posterior

ENDS = ["2.5%", "50%", "97.5%"]


def table(n_missing=0):
    rng = np.random.default_rng(0)
    a, b, x = np.indices((9, 3, 2)).reshape(3, -1)
    y = x + simulate_grouped(rng, [a, 3 * a + b], [1, 0.5])
    frame = pd.DataFrame({"a": a, "b": b, "x": x, "y": y})
    return frame.drop(rng.choice(len(frame), n_missing, replace=False))


def assert_agree(post, solution, share_of_width):
    other = cs.CSPosterior(replace(fitted_of(post), solution=solution))
    assert type(solution) is not type(fitted_of(post).solution)
    for ask in (
        cs.CSPosterior.summary,
        lambda each: each.group_effects(grouping="a"),
        lambda each: each.predict({"a": [0, 99], "b": [7, 0], "x": [1, 2]}),
    ):
        expected, found = (ask(each)[["mean", *ENDS]].to_numpy() for each in (post, other))
        width = expected[:, 3:] - expected[:, 1:2]
        np.testing.assert_allclose(found / width, expected / width, rtol=0, atol=share_of_width)
    assert other.log_evidence == pytest.approx(post.log_evidence, abs=share_of_width)


def test_the_line_and_the_closed_form():
    post = cs.fit("y ~ x + (1|a)", table())
    data = fitted_of(post).source.rows.whitened
    assert_agree(
        post, Quadrature(data, post.prior, 6, tail_decay(data, post.prior, 6), False), 1e-6
    )


@pytest.mark.parametrize(
    ("groups", "n_missing", "prior"),
    [
        ("a", 0, "default"),
        ("a", 9, "default"),
        ("a", 9, "weak"),
        ("a", 9, "uniform"),
        ("a/b", 0, "default"),
    ],
)
def test_the_lattice_and_the_quick_back_ends(groups, n_missing, prior):
    post = cs.fit(f"y ~ x + (1|{groups})", table(n_missing), prior=prior)
    fitted = fitted_of(post)
    assert_agree(post, LatticeSolution(fitted.source.rows, fitted.structure), 2e-3)


@pytest.mark.parametrize("groups", ["(1|a)", "(1|a/b)"])
def test_a_table_and_its_pymc_model(groups):
    post = cs.fit(f"y ~ x + {groups}", table(9), prior=cs.CSPrior((2, 4), (2, 2)))
    traced = cs.sample(2000, model=post.to_model(), method="exact", random_seed=0)
    drawn = post.sample(2000, random_seed=1)
    assert_same_posterior(traced, drawn, ["beta", "icc", "within_variance"])
