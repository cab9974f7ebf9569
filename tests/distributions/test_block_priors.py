import tracemalloc

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_cs as cs
from pymc_cs.models.reading.evaluate import evaluate
from tests import block_reference as dense
from tests.no_compiler import no_compiler  # noqa: F401
from tests.stack import PYTHON, run

GENERATORS = {
    cs.BlockCSCovariance: lambda a, lam: stats.invwishart(2 * a + len(lam) - 1, 2 * lam),
    cs.BlockCSPrecision: lambda a, lam: stats.wishart(2 * a + len(lam) - 1, np.linalg.inv(2 * lam)),
}
both = pytest.mark.parametrize("family", GENERATORS)
EYES = np.stack([np.eye(2), np.eye(2)])


def two_matrices(rng, q):
    return np.stack([dense.random_covariance(rng, q) for _ in range(2)])


def to_cone(d):
    return np.array([[1, 1], [1, -1 / (d - 1)]])


def value_of(graph):
    return evaluate(graph, {})


@both
@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(1, 4), st.integers(2, 9))
def test_logp_is_the_change_of_variables_from_scipy(family, seed, q, d):
    rng = np.random.default_rng(seed)
    alpha, lam, point = rng.uniform(0.1, 9, 2), two_matrices(rng, q), two_matrices(rng, q)
    expected = sum(GENERATORS[family](alpha[j], lam[j]).logpdf(point[j]) for j in (0, 1))
    expected -= q * (q + 1) / 2 * np.linalg.slogdet(to_cone(d))[1]
    logp = pm.logp(family.dist(d, alpha, lam), np.tensordot(to_cone(d), point, 1))
    assert value_of(logp) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("family", "released"),
    [(cs.BlockCSCovariance, cs.CSCovariance), (cs.BlockCSPrecision, cs.CSPrecision)],
)
def test_one_outcome_is_the_scalar_distribution(family, released):
    pairs = np.array([[2, 0.5], [1, -0.3], [1, -0.4], [1, 1.2]])
    block, scalar = family.dist(4, (0.5, 3), [[[2]], [[7]]]), released.dist(4, (0.5, 3), (2, 7))
    found = value_of(pm.logp(block, pairs[..., None, None]))
    np.testing.assert_allclose(found, value_of(pm.logp(scalar, pairs)))
    assert np.isneginf(found[2:]).all()
    np.testing.assert_allclose(run(support_point(block)).ravel(), run(support_point(scalar)))


@both
def test_draws_against_scipy(family):
    rng, alpha = np.random.default_rng(0), (0.7, 4)
    lam = two_matrices(rng, 3)
    draws = pm.draw(family.dist(4, alpha, lam, size=3000), random_seed=1, mode=PYTHON)
    found = np.einsum("ij,njab->inab", np.linalg.inv(to_cone(4)), draws).reshape(2, -1, 9)
    for j in (0, 1):
        expected = GENERATORS[family](alpha[j], lam[j]).rvs(3000, rng).reshape(-1, 9)
        assert stats.ks_2samp(found[j], expected).pvalue.min() > 1e-4


@both
@pytest.mark.parametrize("q", [1, 3])
def test_the_transform_inverts_and_has_its_numerical_jacobian(family, q):
    rng, count = np.random.default_rng(1), q * (q + 1)
    variable = family.dist(5, (2, 3), two_matrices(rng, q))
    with pm.Model() as model:
        transform = model.rvs_to_transforms[model.register_rv(variable, "x")]
    point, inputs = pt.constant(rng.normal(size=(2, count // 2))), variable.owner.inputs
    back = transform.forward(transform.backward(point, *inputs), *inputs)
    np.testing.assert_allclose(value_of(back), point.data, atol=1e-9)
    steps = np.multiply.outer([1e-6, -1e-6], np.eye(count)).reshape(2, count, 2, -1)
    up, down = value_of(transform.backward(point + steps, *inputs))[..., *np.tril_indices(q)]
    expected = np.linalg.slogdet((up - down).reshape(count, count) / 2e-6)[1]
    assert value_of(transform.log_jac_det(point, *inputs)) == pytest.approx(expected, abs=1e-5)


@both
def test_outside_the_support(family):
    good = np.array([[[2, 0.5], [0.5, 1]], [[0.2, 0.1], [0.1, 0.1]]])
    values = np.stack([good] * 5)
    values[1, 1, 0, 1] = 0.3
    values[2, 1], values[3, 1], values[4, 0, 0, 0] = 1.1 * good[0], -0.6 * good[0], np.inf
    with np.errstate(all="ignore"):
        logp = value_of(pm.logp(family.dist(3, (2, 2), EYES), values))
    assert np.isfinite(logp[0]) and np.isneginf(logp[1:]).all()


@both
def test_batches(family):
    alpha, lam = np.array([[1, 2], [3, 4], [5, 6]]), np.stack([EYES, 2 * EYES])[:, None]
    variable = family.dist(3, alpha, lam)
    draws, bigger = pm.draw([variable, change_dist_size(variable, 4, expand=True)], mode=PYTHON)
    assert draws.shape == run(support_point(variable)).shape == (2, 3, 2, 2, 2)
    assert bigger.shape == (4, *draws.shape)
    alone = pm.logp(family.dist(3, alpha[2], lam[1, 0]), draws[1, 2])
    assert value_of(pm.logp(variable, draws))[1, 2] == pytest.approx(value_of(alone))


@both
def test_dims_data_and_pickling(family):
    with pm.Model(coords={"entry": [0, 1], "a": ["x", "y"], "b": ["x", "y"]}) as model:
        family("blocks", 3, (2, 2), pm.Data("lam", EYES), dims=("entry", "a", "b"))
    assert family.__name__ in model.str_repr()
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    logps = [run(each.logp(), each.value_vars, [np.ones((2, 3))]) for each in (model, copy)]
    assert np.isfinite(logps[0]) and logps[0] == logps[1]


@both
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"lam": np.eye(2)}, ValueError, "pair of square matrices"),
        ({"lam": (1, 1)}, ValueError, "pair of square matrices"),
        ({"lam": np.ones((2, 2, 3))}, ValueError, "pair of square matrices"),
        ({"lam": pt.tensor3()}, ValueError, "number of outcomes"),
        ({"lam": np.ones((2, 2, 2))}, ParameterValueError, "positive definite"),
        ({"lam": EYES + np.tri(2, k=-1) / 2}, ParameterValueError, "symmetric"),
        ({"alpha": 2}, ValueError, "`alpha` must be a pair"),
        ({"d": 1}, ValueError, "at least 2"),
        ({"shape": (2, 3, 3)}, ValueError, r"end in the lengths \(2, 2, 2\)"),
        ({"shape": (2, 2)}, ValueError, "end in the lengths"),
    ],
)
def test_bad_arguments(family, arguments, error, message):
    with pytest.raises(error, match=message):
        family.dist(**{"d": 3, "alpha": (2, 2), "lam": EYES, **arguments})


@both
def test_a_negative_shape_is_refused(family):
    with pytest.raises(ParameterValueError), np.errstate(all="ignore"):
        value_of(pm.logp(family.dist(3, (-0.2, 2), EYES), EYES * [[[1]], [[0]]]))


@both
def test_many_outcomes_take_no_cubic_memory(family):
    q, rng = 200, np.random.default_rng(0)
    parts = [dense.random_covariance(rng, q) for _ in range(2)]
    value = np.stack([parts[0] + parts[1], parts[0] - parts[1] / 2])
    logp = pm.logp(family.dist(3, (2, 3), [np.eye(q)] * 2), value)
    tracemalloc.start()
    result, peak = evaluate(logp, {}), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    generators = [GENERATORS[family](alpha, np.eye(q)) for alpha in (2, 3)]
    expected = sum(item.logpdf(part) for item, part in zip(generators, parts, strict=True))
    assert result == pytest.approx(expected + q * (q + 1) / 2 * np.log(2 / 3))
    assert peak < 8 * q**3
