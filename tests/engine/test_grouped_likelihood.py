"""The likelihood of several groupings, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_cs.engine.data import sums as sums_module
from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.data.sums import GroupSums
from pymc_cs.engine.solver.absorption import Absorption
from pymc_cs.engine.solver.effects import draw_effects

LAYOUTS = ["a", "a ab", "abc a ab", "a b", "a b ab", "a b c", "b ac a", "ab ac a", "a ab abc abcd"]


def problem(seed, layout, n=45):
    rng = np.random.default_rng(seed)
    labels = dict(zip("abcd", rng.integers(0, [[4], [3], [3], [2]], (4, n)), strict=True))
    codes = [
        np.unique([labels[part] for part in name], axis=1, return_inverse=True)[1].ravel()
        for name in layout.split()
    ]
    z = np.column_stack([np.ones(n), rng.normal(size=(n, 2)), labels["a"] == 1])
    weights = rng.uniform(0.5, 2, n) if seed % 2 else None
    likelihood = Absorption(GroupSums.of(list(z.T), Groupings(codes), weights))
    return rng, codes, z, np.ones(n) if weights is None else weights, likelihood


def covariance(codes, ratios, weights):
    shared = (ratio * (own[:, None] == own) for own, ratio in zip(codes, ratios, strict=True))
    return np.diag(1 / weights) + sum(shared)


@pytest.mark.parametrize("stored", [2**23, 0])
@given(st.integers(0, 1000), st.sampled_from(LAYOUTS))
def test_cross_products_and_determinant(stored, seed, layout):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sums_module, "_MOST_STORED", stored)
        rng, codes, z, weights, likelihood = problem(seed, layout)
        ratios = rng.choice(np.exp(rng.normal(0, 3, 3)), (7, len(codes)))
        if not likelihood.groupings.crossed:
            ratios[0] = -0.002
        found = likelihood.cross_products(ratios)
    for own, log_determinant, scatter in zip(ratios, *found, strict=True):
        dense = covariance(codes, own, weights)
        expected = np.linalg.slogdet(dense)[1] + np.log(weights).sum()
        assert log_determinant == pytest.approx(expected, abs=1e-7)
        np.testing.assert_allclose(scatter, z.T @ np.linalg.solve(dense, z), atol=1e-7)


@pytest.mark.parametrize("layout", ["a", "abc a ab", "a b ab", "a b c"])
def test_draws_of_the_effects(layout):
    rng, codes, z, weights, likelihood = problem(1, layout)
    ratios, residual, count = np.array([0.7, 0.3, 2.0])[: len(codes)], np.array([1, 2, 0, 3]), 8000
    effects = draw_effects(
        likelihood,
        np.tile(ratios, (count, 1)),
        np.tile(residual, (count, 1)),
        np.full(count, 1.5),
        rng,
    )
    dummies = np.hstack([np.eye(own.max() + 1)[own] for own in codes])
    prior = np.repeat(ratios, [own.max() + 1 for own in codes])
    precision = dummies.T * weights @ dummies + np.diag(1 / prior)
    mean = np.linalg.solve(precision, dummies.T * weights @ z @ residual)
    white = (np.hstack(effects) - mean) @ np.linalg.cholesky(precision) / 1.5
    assert np.abs(white.mean(axis=0)).max() < 4.5 / count**0.5
    assert np.abs(np.cov(white.T) - np.eye(len(mean))).max() < 6 / count**0.5


def test_nesting_is_read_from_the_labels():
    school, room = np.array([0, 0, 0, 0, 0, 1, 1]), np.array([0, 0, 0, 1, 1, 2, 2])
    nested = Groupings([school, room])
    assert (nested.chain, nested.crossed, nested.spans.tolist()) == ((1, 0), (), [6, 3])
    crossed = Groupings([school, np.array([0, 0, 0, 1, 1, 2, 1])])
    assert (crossed.chain, crossed.crossed, crossed.spans.tolist()) == ((1,), (0,), [3.5, 7 / 3])
