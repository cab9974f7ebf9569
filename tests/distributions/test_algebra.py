import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import pymc_cs as cs
from tests.reference import dense
from tests.stack import run


@st.composite
def cone_points(draw):
    d = draw(st.integers(2, 9))
    icc = draw(st.floats(-0.98 / (d - 1), 0.98))
    variance = draw(st.floats(0.01, 100))
    return np.array([variance, variance * icc]), d


@given(cone_points())
def test_numpy_algebra_matches_dense_matrices(point):
    pair, d = point
    matrix = dense(pair, d)
    np.testing.assert_array_equal(cs.cs_matrix(pair, d), matrix)
    assert cs.cs_det(pair, d) == pytest.approx(np.linalg.det(matrix), rel=1e-10, abs=0)
    assert cs.cs_logdet(pair, d) == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-10)
    for inverse in (cs.cs_inverse(pair, d), cs.cov_to_precision(pair, d)):
        np.testing.assert_allclose(dense(inverse, d) @ matrix, np.eye(d), atol=1e-11)
    half = cs.cov_to_precision(pair, d, half=True)
    np.testing.assert_allclose(2 * dense(half, d) @ matrix, np.eye(d), atol=1e-11)
    np.testing.assert_allclose(cs.precision_to_cov(half, d, half=True), pair, atol=1e-10)


def test_membership_is_positive_definiteness():
    pairs = np.random.default_rng(0).normal(size=(300, 2))
    expected = [np.linalg.eigvalsh(dense(pair, 4)).min() > 0 for pair in pairs]
    np.testing.assert_array_equal(cs.in_cone(pairs, 4), expected)
    assert not cs.in_cone([[1, 1], [1, -0.5], [np.nan, 0], [np.inf, 0]], 3).any()


def test_nearest_matrix_minimises_the_frobenius_distance():
    matrix = np.random.default_rng(1).normal(size=(4, 4))
    best = minimize(lambda pair: np.sum((dense(pair, 4) - matrix) ** 2), [0, 0]).x
    np.testing.assert_allclose(cs.nearest_cs(matrix), best, atol=1e-6)


def test_batched_tensors_give_what_arrays_do():
    pairs, tensor = np.array([[2.0, -0.4], [3.0, 1.0], [1.0, 0.0]]), pt.matrix()
    for function in (cs.cs_matrix, cs.in_cone, cs.cs_det, cs.cs_logdet, cs.cs_inverse):
        expected = [function(pair, 4) for pair in pairs]
        np.testing.assert_allclose(run(function(tensor, 4), [tensor], [pairs]), expected)
    np.testing.assert_allclose(
        run(cs.nearest_cs(cs.cs_matrix(tensor, 4)), [tensor], [pairs]), pairs
    )


def test_d_is_read_from_the_prior():
    sigma = cs.CSCovariance.dist(d=4, alpha=(2, 2), lam=(1, 1))
    assert (
        cs.cs_matrix(2 * sigma).type.shape
        == cs.cs_matrix(cs.cs_inverse(sigma)).type.shape
        == (4, 4)
    )
    assert cs.cs_matrix(sigma, 3).type.shape == (3, 3)
    with pytest.raises(ValueError, match="d=5 is larger than the d=4"):
        cs.cs_matrix(sigma, 5)
    with pytest.raises(ValueError, match="Pass `d`"):
        cs.cs_matrix(sigma + cs.CSCovariance.dist(d=3, alpha=(2, 2), lam=(1, 1)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: cs.cs_matrix((1, -0.5), d=5),
        lambda: cs.cov_to_precision((1, -0.5), d=5),
        lambda: cs.CSNormal.dist(cov=(1, -0.5), d=5),
        lambda: cs.CSNormal.dist(np.zeros(5), tau=(2, -1)),
        lambda: cs.CSPrior.from_belief(1, -0.5, d=5),
    ],
)
def test_a_correlation_below_the_bound_names_the_bound(call):
    with pytest.raises(ValueError, match=r"-0\.25"):
        call()


def test_bad_shapes_are_quoted():
    with pytest.raises(ValueError, match=r"\(3,\)"):
        cs.cs_matrix([1, 0, 0], 3)
    with pytest.raises(ValueError, match=r"\(2, 3\)"):
        cs.nearest_cs(np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"`d`.*2\.5"):
        cs.cs_matrix([1, 0], 2.5)


@pytest.mark.parametrize(
    ("pair", "d"),
    [((2, 1), 10**6), (pt.vector(), 10**6), (np.tile([2.0, 1], (10**5, 1)), 1000)],
    ids=["numbers", "tensor", "batch"],
)
def test_a_matrix_too_large_for_memory_is_refused(pair, d):
    with pytest.raises(ValueError, match=rf"d={d} would take about .* GB.*need no matrix"):
        cs.cs_matrix(pair, d)
