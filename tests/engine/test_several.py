"""The posterior of several groupings, against dense matrices."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import stats

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.data.rows import RandomTerm, Rows
from pymc_cs.engine.errors import ImproperPosteriorError, UnresolvedError
from pymc_cs.engine.prior import CSPrior
from pymc_cs.engine.solver.choosing import Targets
from pymc_cs.engine.strata_prior import StrataPrior
from pymc_cs.engine.summaries.prediction import Predictions
from pymc_cs.engine.summaries.student import linear_marginals
from pymc_cs.structures import structure_for
from pymc_cs.structures.base import Specification
from tests.grouped_reference import DenseGrouped, simulate_grouped

LEVELS = np.array([0.025, 0.5, 0.975])
WEAK, FIRM = ((0.1, 0.1), (0.1, 0.1)), ((2, 3), (2, 2))

# The levels of a, b and the replicate; the groupings; their components; the share of rows kept;
# the prior; whether components are positive; and where the reference's grid lies.
CASES = {
    "balanced": ((6, 3, 2), "a ab", (1, 0.5), 1, WEAK, False, [(-4, 10), (-4, 7)]),
    "nested": ((7, 3, 2), "a ab", (1, 0.5), 0.8, WEAK, False, [(-6, 10), (-6, 7)]),
    "negative": ((7, 2, 3), "ab a", (-0.2, 0), 0.85, WEAK, False, [(-6, 5), (-6, 8)]),
    "at zero": ((7, 3, 2), "a ab", (0, 1), 0.8, WEAK, True, [(-13, 9), (-13, 7)]),
    "crossed": ((8, 6, 1), "a b", (1, 0.5), 0.8, WEAK, True, [(-13, 9), (-13, 10)]),
    "two levels": ((14, 2, 1), "a b", (1, 2), 0.9, WEAK, True, [(-13, 8), (-13, 25)]),
    "huge": ((6, 3, 2), "a ab", (1e6, 1), 0.8, WEAK, False, [(11, 25), (-6, 7)]),
    "huge crossed": ((6, 7, 1), "a b", (1e6, 1e6), 0.8, WEAK, True, [(11, 24), (11, 24)]),
    "interaction": ((4, 3, 2), "a b ab", (1, 1, 1), 0.9, FIRM, True, [(-12, 7)] * 3),
    "three deep": ((4, 2, 2, 2), "a ab abc", (1, 1, 1), 0.8, FIRM, False, [(-3.5, 7)] * 3),
}


def codes_of(counts, layout, keep=slice(None)):
    labels = dict(zip("abcde", np.array(list(product(*map(range, counts))))[keep].T, strict=False))
    return [
        np.unique([labels[part] for part in name], axis=1, return_inverse=True)[1].ravel()
        for name in layout.split()
    ]


def solved(X, y, codes, prior, **options):
    rows = Rows([*X.T, y], list(map(RandomTerm, codes, "abcde")))
    return structure_for(Specification(rows, CSPrior(*prior), **options)).solve()


def component_marginals(solution, levels):
    return solution.marginals([q for q in solution.structure.quantities(1) if q.power], levels)


def icc_marginals(solution, levels):
    return solution.marginals([q for q in solution.structure.quantities(1) if not q.power], levels)


def named_draws(solution, draws):
    components = solution.structure.ratios(draws.points) * draws.within[:, None]
    variables = solution.structure.variables(components, draws.within, np)
    return {name: values for name, (values, _) in variables.items()}


@cache
def case(name):
    counts, layout, components, share, prior, positive, box = CASES[name]
    rng = np.random.default_rng(len(name))
    codes = codes_of(counts, layout, rng.random(np.prod(counts)) < share)
    n = len(codes[0])
    X = np.column_stack([np.ones(n), np.arange(n) % 2 if share == 1 else rng.normal(size=n)])
    y = X @ [3, 1] + simulate_grouped(rng, codes, components)
    ours = solved(X, y, codes, prior, positive=positive)
    step = 0.4 if len(codes) == 2 else 0.65 if positive else 0.5
    return ours, DenseGrouped(X, y, codes, ours.structure.spans, prior, positive, box, step)


@pytest.mark.parametrize("name", CASES)
def test_the_posterior(name):
    ours, dense = case(name)
    assert ours.method == ("conjugate" if name == "balanced" else "quadrature")
    assert ours.log_normalizer == pytest.approx(dense.log_normalizer, abs=1e-3)
    expected, iccs = dense.icc_summary(LEVELS), icc_marginals(ours, LEVELS)
    variances = component_marginals(ours, LEVELS)
    np.testing.assert_allclose(iccs.quantiles, expected[:, :3], atol=1e-3)
    np.testing.assert_allclose(variances.prob_positive[1:-1], expected[:, 3], atol=1e-3)
    icc = dense.mean(lambda c, w: np.tensordot(dense.inside[0], c, 1) / (w + c.sum(axis=0)))
    assert iccs.mean[0] == pytest.approx(icc, abs=1e-3)
    within, first = dense.mean(lambda c, w: w), dense.mean(lambda c, w: c[0])
    assert variances.mean[-1] == pytest.approx(within, rel=1e-3)
    assert variances.sd[-1] ** 2 == pytest.approx(dense.mean(lambda c, w: (w - within) ** 2), 5e-3)
    assert variances.mean[1] == pytest.approx(first, rel=5e-3)

    found = linear_marginals(ours, np.eye(2), LEVELS)
    for row, quantiles, mean in zip(np.eye(2), found.quantiles, found.mean, strict=True):
        expected = dense.coefficient(row, LEVELS)
        np.testing.assert_allclose([mean, *quantiles], expected, atol=1e-3 * np.ptp(expected))
    spread = dense.beta_cov.diagonal(0, 1, 2).T[..., None]
    for index, sd in enumerate(found.sd):
        shift = (dense.beta[:, index, None] - found.mean[index]) ** 2
        variance = dense.mean(lambda c, w, s=spread[index], shift=shift: w * s + shift)
        assert sd == (
            np.inf if (name, index) == ("two levels", 0) else pytest.approx(variance**0.5, 3e-3)
        )


@pytest.mark.parametrize("name", CASES)
def test_the_draws_follow_the_summaries(name):
    ours = case(name)[0]
    draws = ours.draw(40_000, np.random.default_rng(0))
    named = named_draws(ours, draws)
    values = [draws.beta, *map(named.get, ["variance", "component", "within_variance", "icc"])]
    parts = [linear_marginals(ours, np.eye(2), LEVELS)]
    parts += [component_marginals(ours, LEVELS), icc_marginals(ours, LEVELS)]
    below = np.column_stack(values)[..., None] < np.vstack([part.quantiles for part in parts])
    errors = (below.mean(axis=0) - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) / 40_000)
    assert np.abs(errors).max() < 4


@pytest.mark.parametrize("name", ["balanced", "nested", "negative", "crossed", "huge"])
def test_predictions(name):
    ours, dense = case(name)
    if name in ("balanced", "nested", "negative"):  # means bend at zero, so the grid must be fine
        live = dense.points[dense.weights > 1e-6]
        box = list(zip(live.min(axis=0), live.max(axis=0), strict=True))
        dense = DenseGrouped(
            dense.X, dense.y, dense.codes, ours.structure.spans, WEAK, False, box, 0.14
        )
    own = np.array([codes[3] for codes in dense.codes])
    outer = np.where(np.arange(2) == (name == "negative"), own, -1)
    codes, row = np.array([own, outer, [-1, -1]]), np.array([1, 0.7])
    predictions = Predictions(ours.structure.rows, ours.structure, ours)
    for groups, no_room in zip(codes, predictions.prob_no_room(codes), strict=True):
        assert no_room == pytest.approx(dense.prob_no_room(groups), abs=0.01)
        for observation in (False, True)[: 1 + (no_room < 0.01)]:
            rows = Targets(row[None], groups[None], *np.zeros((3, 1, 0)))
            found = predictions.summarise(rows, LEVELS, observation)[0]
            expected = dense.prediction(row, groups, observation, LEVELS)
            np.testing.assert_allclose(found, expected, atol=1e-3 * np.ptp(expected))


def test_two_modes():
    # Large groups agree closely, and groups of one lie far out: the component is nil, or large.
    codes = [np.repeat(np.arange(11), [8] * 9 + [1, 1]), np.arange(74) % 4]
    X, y = np.ones((74, 1)), simulate_grouped(np.random.default_rng(0), codes, (0, 1))
    y -= (np.bincount(codes[0], y) / np.bincount(codes[0]))[codes[0]]
    y[-2:] = 4, -4
    ours = solved(X, y, codes, WEAK)
    dense = DenseGrouped(X, y, codes, ours.structure.spans, WEAK, True, [(-13, 8), (-13, 13)])
    marginal = dense.weights.reshape(len(dense.axes[0]), -1).sum(axis=1)
    tops = (marginal[1:-1] > marginal[:-2]) & (marginal[1:-1] > marginal[2:])
    assert np.sum(tops & (marginal[1:-1] > 0.01)) == 2
    assert ours.log_normalizer == pytest.approx(dense.log_normalizer, abs=1e-3)
    expected = dense.icc_summary(LEVELS)[:, :3]
    np.testing.assert_allclose(icc_marginals(ours, LEVELS).quantiles, expected, atol=1e-3)


@pytest.mark.parametrize("layout", ["a b", "a ab", "a b ab", "a ab abc"])
def test_the_prior_mass_of_positive_components(layout):
    inside = Groupings(codes_of((2, 2, 2, 2), layout)).inside
    prior = StrataPrior(np.array([0.1, 2, 0.5])[: len(inside)], np.ones(len(inside)), (1, 0.5))
    rng = np.random.default_rng(0)
    strata = 1 / rng.gamma(prior.shapes, size=(400_000, len(inside)))
    excess = strata - 0.5 / rng.gamma(1, size=(400_000, 1))
    expected = np.all(np.linalg.solve(inside.T, excess.T) >= 0, axis=0).mean()
    assert prior.prob_reached(prior.weights(inside, np.ones(len(inside)), True)) == pytest.approx(
        expected, abs=3e-3
    )


def test_a_deep_balanced_chain_has_the_f_tests_of_its_analysis_of_variance():
    codes = codes_of((5, 2, 3, 2, 2), "a ab abc abcd")
    y = simulate_grouped(np.random.default_rng(0), codes, (1, 0.2, 0.3, 0.1))
    ours = solved(np.ones((len(y), 1)), y, codes, ((0, 0), (0, 0)))
    fitted = [
        np.full(len(y), y.mean()),
        *((np.bincount(c, y) / np.bincount(c))[c] for c in codes),
        y,
    ]
    dofs = np.diff([1, *(c.max() + 1 for c in codes), len(y)])
    squares = np.sum(np.diff(fitted, axis=0) ** 2, axis=1) / dofs
    expected = stats.f.cdf(squares[:-1] / squares[1:], dofs[:-1], dofs[1:])
    variances = component_marginals(ours, LEVELS)
    np.testing.assert_allclose(variances.prob_positive[1:-1], expected, rtol=1e-9)
    within = squares[-1] * dofs[-1] / stats.chi2.isf(LEVELS, dofs[-1])
    np.testing.assert_allclose(variances.quantiles[-1], within, rtol=1e-3)
    interval = stats.t.ppf(LEVELS, dofs[0], y.mean(), np.sqrt(squares[0] / len(y)))
    np.testing.assert_allclose(
        linear_marginals(ours, np.eye(1), LEVELS).quantiles[0], interval, atol=2e-3
    )
    iccs = named_draws(ours, ours.draw(3_000_000, np.random.default_rng(0)))["icc"]
    expected = np.quantile(iccs, LEVELS, axis=0).T
    np.testing.assert_allclose(icc_marginals(ours, LEVELS).quantiles, expected, atol=2e-3)


def test_what_is_improper_or_out_of_reach_is_refused():
    rng = np.random.default_rng(0)
    codes = codes_of((4, 2, 2), "a ab", ~np.isin(np.arange(16), [0, 4, 8]))
    X, y = np.ones((13, 1)), rng.normal(size=13)
    with pytest.raises(ImproperPosteriorError, match="groups of 'a' have the full 4 rows"):
        solved(X, y, codes, ((0, 0), (0, 0)))
    assert solved(X, y, codes, ((0, 0), (0, 0)), positive=True).prob_positive(0) == 1
    with pytest.raises(UnresolvedError, match="could not be integrated"):
        solved(X, y + 1e7 * codes[0], codes, WEAK)
