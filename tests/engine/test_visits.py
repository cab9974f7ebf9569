"""The solver and the priors of structures over visits at given points, against dense matrices."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from pymc_cs.engine.prior import SlopesPrior
from pymc_cs.engine.solver import visit_products
from pymc_cs.engine.solver.choosing import absorber_of
from pymc_cs.engine.solver.effects import joint_normals
from pymc_cs.engine.solver.outermost import outermost_log_likelihood
from pymc_cs.engine.solver.solver import Solver
from pymc_cs.engine.solver.visit_predictions import VisitPredictor
from pymc_cs.structures import structure_for
from pymc_cs.structures.base import Specification
from pymc_cs.tables.sources import read_source
from tests.slopes_reference import assert_dense_likelihood, columns_of, parameters
from tests.visits_reference import DenseVisits, log_prior_of, small_trial

FRAME = small_trial()
TERMS = {
    "": [],
    "+ (1|a)": [("a", "1")],
    "+ (x|id) + (1|a)": [("id", "1x"), ("a", "1")],
    "+ (x|c) + (1|a)": [("c", "1x"), ("a", "1")],
    "+ (1|c)": [("c", "1")],
}
ALONE = [(name, "", "w", None) for name in ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph")]
ALONE += [("us", "", None, "arm"), ("toeph", "", "w", "arm")]
NESTED = [("us", "+ (1|a)", None, None), ("ar1h", "+ (x|id) + (1|a)", "w", "arm")]
CROSSED = [("toep", "+ (x|c) + (1|a)", "w", None), ("ar1", "+ (1|c)", None, "arm")]


def cases(chosen):
    return pytest.mark.parametrize("case", chosen, ids=str)


@cache
def build(name, written, weights, arms):
    formula = f"y ~ x + {name}(visit|{'arm/' * bool(arms)}id) {written}"
    source = read_source(formula, FRAME, None, None, several=True, residuals=(weights, None))
    structure = structure_for(Specification(source.rows, SlopesPrior((0.1, 0.03))))
    return source.rows, structure, DenseVisits(FRAME, name, TERMS[written], weights, arms)


def some_points(structure, count=3):
    return 0.6 * np.random.default_rng(0).normal(size=(count, structure.n_parameters))


@cases(ALONE + NESTED + CROSSED)
def test_the_likelihood(case):
    _, structure, dense = build(*case)
    assert_dense_likelihood(Solver(structure.model), dense, some_points(structure))


@given(st.integers(0, 10**6), st.integers(2, 15), st.floats(0.1, 1))
def test_both_ways_to_the_cross_products_for_any_gaps(seed, n_visits, share):
    rng = np.random.default_rng(seed)
    seen = rng.random((9, n_visits)) < share
    seen[:3] = np.arange(n_visits) < rng.integers(1, n_visits + 1, size=(3, 1))
    seen = seen[seen.any(axis=1)]
    columns = rng.normal(size=(*seen.shape, 3)) * seen[..., None]
    covariance = stats.wishart.rvs(n_visits + 1, np.eye(n_visits), size=2, random_state=rng)
    parts = [
        (covariance[:, at][:, :, at], rows[at]) for at, rows in zip(seen, columns, strict=True)
    ]
    each = np.stack([rows.T @ np.linalg.solve(matrix, rows) for matrix, rows in parts], axis=1)
    arguments = covariance, np.linalg.cholesky(covariance)
    summed = visit_products.SummedByPattern(columns, seen)(*arguments)
    by_subject = visit_products.SubjectBySubject(columns, seen, 2)(*arguments)
    for found in (summed, by_subject):
        expected = sum(np.linalg.slogdet(matrix)[1] for matrix, _ in parts)
        np.testing.assert_allclose(found.log_determinant, expected, atol=1e-8)
        np.testing.assert_allclose(found.totals, each.sum(axis=1), atol=1e-8)
    np.testing.assert_allclose(by_subject.by_subject, each[:, :, :2], atol=1e-8)


@cases(ALONE)
def test_the_normalised_prior(case):
    _, structure, dense = build(*case)
    at, mean_weight = np.append(some_points(structure)[0], 0.3), FRAME["w"].mean() if case[2] else 1
    scales = [arm.scale for arm in structure.residuals.arms]

    def natural(at):
        matrices = parameters(structure, dense, at[:-1], np.exp(at[-1]))[1] / mean_weight
        parts = [log_prior_of(case[0], *pair) for pair in zip(matrices, scales, strict=True)]
        return np.concatenate([free for free, _ in parts]), sum(density for _, density in parts)

    jacobian = [(natural(at + h)[0] - natural(at - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(at))]
    kernel, scale = structure.log_prior(at[None, :-1])
    found = kernel - structure.shape * at[-1] - scale / np.exp(at[-1]) - structure.log_prior_mass
    assert found[0] == pytest.approx(natural(at)[1] + np.linalg.slogdet(jacobian)[1], abs=1e-6)
    assert max(scales) == 0.03 or case[3]


@cases([ALONE[0], ALONE[-1], *NESTED, *CROSSED])
@pytest.mark.parametrize("observation", [False, True])
def test_predictions_at_missed_and_attended_visits_and_for_new_subjects(case, observation):
    rows, structure, dense = build(*case)
    new = FRAME[::3].assign(x=lambda f: f["x"] + 1, t=lambda f: (f["t"] + f.index) % 4)
    new = new.reset_index(drop=True)
    new.loc[1:3, "id"], new.loc[2:3, "a"], new.loc[3:4, "c"] = -1, -1, -1
    attended = new.merge(FRAME, on=["id", "t"])
    assert 3 < len(attended) < len(new) - 5
    codes = [np.searchsorted(np.unique(FRAME[t.name]), new[t.name]) for t in rows.terms]
    arms = new[["arm"]].to_numpy() == ["p", "q"] if case[3] else np.ones((len(new), 1))
    data, absorption, points = rows.whitened, absorber_of(rows), some_points(structure)
    predictor = VisitPredictor(
        absorption,
        columns_of(new, "1x") @ data.to_coefficients,
        np.where(new[[term.name for term in rows.terms]] < 0, -1, np.transpose(codes)),
        np.hstack([np.zeros((len(new), 0)), *(columns_of(new, x) for _, x in dense.terms)]),
        arms * (FRAME["w"].mean() / new[["w"]].to_numpy() if case[2] else 1),
        new["t"].to_numpy(),
        observation,
    )
    ((_, means, roots),) = joint_normals(absorption, structure.ratios(points))
    centres, variances = predictor.moments(structure.ratios(points), means, roots)
    centres = centres * data.residual_norm + (columns_of(new, "1x") @ data.ols)[:, None]
    expected = [dense.predict(new, *parameters(structure, dense, x), observation) for x in points]
    np.testing.assert_allclose([centres, variances], np.transpose(expected, (1, 2, 0)), rtol=1e-6)


@cases(NESTED + CROSSED)
def test_draws_of_the_effects(case):
    rows, structure, dense = build(*case)
    point, beta, count = some_points(structure)[0], np.array([0.3, 0.9]), 3000
    (drawn,) = Solver(structure.model).draw_effects(
        np.tile(point, (count, 1)), np.tile(beta, (count, 1)), np.random.default_rng(0), 2.0
    )
    by_term = [drawn[[term.name for term in rows.terms].index(name)] for name, _ in dense.terms]
    covariances, matrices = parameters(structure, dense, point, 2.0)
    pairs = zip(by_term, covariances, strict=True)
    prior = linalg.block_diag(*(np.kron(np.eye(x.shape[1]), matrix) for x, matrix in pairs))
    Z = np.hstack(dense.indicators(FRAME))
    weighted = np.linalg.solve(dense.of_residuals(FRAME, FRAME, matrices), Z).T
    precision = weighted @ Z + np.linalg.inv(prior)
    mean = np.linalg.solve(precision, weighted @ (dense.y - dense.X @ beta))
    effects = np.hstack([x.reshape(count, -1) for x in by_term])
    scores = (effects - mean) @ np.linalg.cholesky(precision)
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    np.testing.assert_allclose(scores.T @ scores / count, np.eye(len(mean)), atol=0.11)


@cases([ALONE[0], ALONE[-1], *NESTED])
def test_the_likelihood_of_each_outermost_group(case):
    rows, structure, dense = build(*case)
    points, beta, within = some_points(structure, 2), np.array([[0.3, 0.9], [0, 1]]), [2, 0.5]
    found = outermost_log_likelihood(rows, beta, structure.ratios(points), np.array(within))
    for index, point in enumerate(points):
        V = dense.covariance(*parameters(structure, dense, point, within[index]))
        residual = dense.y - dense.X @ beta[index]
        expected = [
            stats.multivariate_normal(cov=V[np.ix_(at, at)]).logpdf(residual[at])
            for at in FRAME.groupby("a" if case[1] else "id").indices.values()
        ]
        np.testing.assert_allclose(found[index], expected, rtol=1e-9)
