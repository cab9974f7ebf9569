"""The solver and the prior of random slopes at given points, against dense matrices."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from pymc_cs.engine.prior import SlopesPrior
from pymc_cs.engine.solver.effects import joint_normals
from pymc_cs.engine.solver.interpolated import slope_absorption
from pymc_cs.engine.solver.outermost import outermost_log_likelihood
from pymc_cs.engine.solver.slope_effects import SlopeEffects, SlopePredictor
from pymc_cs.engine.solver.slopes import SlopeAbsorption
from pymc_cs.engine.solver.solver import Solver
from pymc_cs.structures import structure_for
from pymc_cs.structures.base import Specification
from pymc_cs.tables.sources import read_source
from tests.slopes_reference import (
    DenseSlopes,
    assert_dense_likelihood,
    columns_of,
    design,
    parameters,
)

FRAME = design()
MODELS = {
    "(x + z|a)": [("a", "1xz")],
    "(x||b)": [("b", "1"), ("b", "x")],
    "(0 + x + z|b)": [("b", "xz")],
    "(x|a) + (z|b)": [("a", "1x"), ("b", "1z")],
    "(1|b) + (x|c) + (0 + z|b)": [("b", "1"), ("c", "1x"), ("b", "z")],
    "(x|c) + (1|a) + (x + z|b)": [("c", "1x"), ("a", "1"), ("b", "1xz")],
}
CASES = [(written, *residuals) for written in MODELS for residuals in [(None, None), ("w", "arm")]]
CASES += [("(x|a) + (z|b)", "w", None)]
every_case = pytest.mark.parametrize("case", CASES, ids=str)


@cache
def build(written, weights, arms):
    source = read_source(
        f"y ~ x + {written}", FRAME, None, None, several=True, residuals=(weights, arms)
    )
    prior = SlopesPrior((0.1, 0.1 * source.within_mean_square()))
    dense = DenseSlopes(FRAME, "1x", MODELS[written], weights, arms)
    return source.rows, structure_for(Specification(source.rows, prior)), dense


def some_points(structure, count=3, seed=0):
    return 0.8 * np.random.default_rng(seed).normal(size=(count, structure.n_parameters))


@every_case
def test_the_likelihood_and_the_scale_of_the_prior(case):
    rows, structure, dense = build(*case)
    assert_dense_likelihood(Solver(structure.model), dense, some_points(structure))
    assert rows.residual_line[1] == pytest.approx(dense.mean_square(), rel=1e-9)


@given(st.lists(st.floats(-7, 3.2), min_size=10, max_size=10))
def test_the_likelihood_near_sds_of_zero_and_correlations_of_one(coordinates):
    _, structure, dense = build(*CASES[10])
    point = np.array(coordinates)
    expected = dense.restricted(dense.covariance(*parameters(structure, dense, point)))[0]
    assert Solver(structure.model).log_likelihood(point[None]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("stored", [1, 40_000])
def test_the_likelihood_of_designs_too_large_for_a_dense_map(stored, monkeypatch):
    _, structure, _ = build(*CASES[8])
    points = some_points(structure)
    expected = Solver(structure.model).log_likelihood(points)
    monkeypatch.setattr("pymc_cs.engine.solver.patterns._MOST_STORED", stored // 4)
    np.testing.assert_allclose(Solver(structure.model).log_likelihood(points), expected, rtol=1e-10)


@every_case
def test_the_normalised_prior(case):
    _, structure, dense = build(*case)
    point, log_within = some_points(structure)[0], 0.3
    expected = dense.log_prior(
        np.append(point, log_within), lambda x: parameters(structure, dense, x[:-1], np.exp(x[-1]))
    )
    kernel, scale = structure.log_prior(point[None])
    found = kernel - structure.shape * log_within - scale / np.exp(log_within)
    assert found[0] - structure.log_prior_mass == pytest.approx(expected, abs=1e-6)


@every_case
@pytest.mark.parametrize("observation", [False, True])
def test_predictions_for_known_and_new_groups(case, observation):
    rows, structure, dense = build(*case)
    new = FRAME[::13].assign(x=lambda f: f["x"] + 1).reset_index(drop=True)
    new.loc[1:3, "b"], new.loc[2:3, "a"], new.loc[3:4, "c"] = -1, -1, -1
    shares = np.column_stack([dense.noise(new, unit) for unit in np.eye(len(dense.arm_labels))])
    data, absorption, points = (
        rows.whitened,
        SlopeAbsorption(rows.slope_sums),
        some_points(structure),
    )
    predictor = SlopePredictor(
        SlopeEffects(absorption),
        columns_of(new, "1x") @ data.to_coefficients,
        new[[term.name for term in rows.terms]].to_numpy(),
        np.hstack([columns_of(new, names) for _, names in dense.terms]),
        shares * rows.slopes.mean_weight if observation else None,
    )
    ((_, means, roots),) = joint_normals(absorption, structure.ratios(points))
    centres, variances = predictor.moments(structure.ratios(points), means, roots)
    centres = centres * data.residual_norm + (columns_of(new, "1x") @ data.ols)[:, None]
    expected = [dense.predict(new, *parameters(structure, dense, x), observation) for x in points]
    np.testing.assert_allclose([centres, variances], np.transpose(expected, (1, 2, 0)), rtol=1e-6)


@every_case
def test_draws_of_the_effects(case):
    rows, structure, dense = build(*case)
    point, beta, count = some_points(structure)[0], np.array([0.3, 0.9]), 3000
    (drawn,) = Solver(structure.model).draw_effects(
        np.tile(point, (count, 1)),
        np.tile(beta, (count, 1)),
        np.random.default_rng(0),
        np.full(count, 2.0),
    )
    names, taken, by_term = [term.name for term in rows.terms], dict.fromkeys("abc", 0), []
    for name, columns in dense.terms:
        by_term.append(drawn[names.index(name)][:, :, taken[name] :][:, :, : len(columns)])
        taken[name] += len(columns)
    covariances, variances = parameters(structure, dense, point, 2.0)
    pairs = zip(by_term, covariances, strict=True)
    prior = linalg.block_diag(*(np.kron(np.eye(x.shape[1]), matrix) for x, matrix in pairs))
    Z = np.hstack(dense.indicators(FRAME))
    weighted = Z.T / dense.noise(FRAME, variances)
    precision = weighted @ Z + np.linalg.inv(prior)
    mean = np.linalg.solve(precision, weighted @ (dense.y - dense.X @ beta))
    effects = np.hstack([x.reshape(count, -1) for x in by_term])
    scores = (effects - mean) @ np.linalg.cholesky(precision)
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    np.testing.assert_allclose(scores.T @ scores / count, np.eye(len(mean)), atol=0.11)


@pytest.mark.parametrize("case", CASES[:8], ids=str)
def test_the_likelihood_of_each_outermost_group(case):
    rows, structure, dense = build(*case)
    points, beta, within = (
        some_points(structure, 2),
        np.array([[0.3, 0.9], [0, 1]]),
        np.array([2, 0.5]),
    )
    found = outermost_log_likelihood(rows, beta, structure.ratios(points), within)
    for index, point in enumerate(points):
        V = dense.covariance(*parameters(structure, dense, point, within[index]))
        residual = dense.y - dense.X @ beta[index]
        expected = [
            stats.multivariate_normal(cov=V[np.ix_(at, at)]).logpdf(residual[at])
            for at in FRAME.groupby(dense.terms[0][0]).indices.values()
        ]
        np.testing.assert_allclose(found[index], expected, rtol=1e-9)


@pytest.mark.parametrize("n_distinct", [5, 1000])
def test_large_groupings_of_intercepts_are_interpolated(n_distinct, monkeypatch):
    monkeypatch.setattr("pymc_cs.engine.solver.interpolated._FEWEST_DUMMIES", 10)
    data = design(12).assign(u=lambda frame: frame.index % 17)
    source = read_source("y ~ x + (1|b) + (x|c) + (1|u)", data, None, None, several=True)
    structure = structure_for(Specification(source.rows, SlopesPrior((1, 1))))
    quick, points = slope_absorption(source.rows.slope_sums), some_points(structure, 1000)
    points[:, [0, 3]] = np.resize(0.05 * points[:n_distinct, [0, 3]], (1000, 2))
    ratios, evaluated = structure.ratios(points), []
    equations = quick.mixed_model_equations
    monkeypatch.setattr(
        quick, "mixed_model_equations", lambda x: evaluated.extend(x) or equations(x)
    )
    found = quick.cross_products(ratios)
    expected = SlopeAbsorption(source.rows.slope_sums).cross_products(ratios)
    assert len(evaluated) <= min(n_distinct, 300)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-3)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-3 / len(data))
