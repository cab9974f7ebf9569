import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import gradient
from scipy import optimize, stats

import pymc_cs as cs
from tests.distributions.nested_dense import entries_of, full_groups, nested_logpdf, nested_matrix
from tests.distributions.nested_draws import drawn
from tests.stack import PYTHON, group, run

D = (3, 2)
#: Both components are negative.
COV = entries_of([0.3, 1.0, 2.5], D)
OUTER, INNER = np.array([2, 0, 2, 2, 0, 2, 5, 2]), np.array([4, 1, 0, 4, 1, 7, 3, 0])


def prior(d=D):
    return cs.NestedCSCovariance("sigma", d, np.full(len(d) + 1, 2), np.ones(len(d) + 1))


@settings(max_examples=16)
@given(st.integers(0, 10**6), st.lists(st.integers(2, 3), min_size=1, max_size=3), st.booleans())
def test_logp_matches_scipy_for_both_layouts(seed, d, gaps):
    rng = np.random.default_rng(seed)
    cov, values = entries_of(rng.lognormal(0, 2, len(d) + 1), d), rng.normal(size=(3, *d))
    if gaps:
        values[rng.random(values.shape) < 0.5] = np.nan
    mu = rng.normal(size=[(), d[-1:], (3, *[1] * len(d)), values.shape][rng.integers(4)])
    expected = [nested_logpdf(part.ravel(), cov, full_groups(d)) for part in values - mu]
    wide = cs.NestedCSNormal.dist(mu, cov, d=d)
    np.testing.assert_allclose(run(pm.logp(wide, values)), expected, atol=1e-8)

    order = rng.permutation(values.size)
    groups = np.indices(values.shape).reshape(len(d) + 1, -1)[:-1, order]
    rows_mu = mu if mu.ndim == 0 else np.broadcast_to(mu, values.shape).ravel()[order]
    long = cs.NestedCSNormal.dist(rows_mu, cov, groups=list(np.array(list("cab"))[groups]))
    assert run(pm.logp(long, values.ravel()[order])) == pytest.approx(sum(expected))


def test_batched_covariances():
    covs, values = np.array([COV, [2, 1, 0.5]]), np.random.default_rng(0).normal(size=(2, 6))
    expected = [nested_logpdf(*pair, full_groups(D)) for pair in zip(values, covs, strict=True)]
    wide = cs.NestedCSNormal.dist(0, covs, d=D)
    long = cs.NestedCSNormal.dist(0, covs, groups=list(full_groups(D)))
    np.testing.assert_allclose(run(pm.logp(wide, values.reshape(2, *D))), expected)
    np.testing.assert_allclose(run(pm.logp(long, values)), expected)
    for normal, shape in ((wide, (4, 2, *D)), (long, (4, 2, 6))):
        larger = change_dist_size(normal, (4,), expand=True)
        assert drawn(larger).shape == run(support_point(larger)).shape == shape


@pytest.mark.parametrize("layout", ["wide", "smaller", "deep", "long"])
def test_draws_have_the_mean_and_negative_components(layout):
    shape = {"wide": D, "smaller": (2, 1), "deep": (2, 3, 2), "long": (8,)}[layout]
    cov = entries_of([3, 0.2, 2, 1], shape) if layout == "deep" else COV
    groups = [OUTER, INNER] if layout == "long" else None
    mu = np.arange(np.prod(shape)).reshape(shape)
    normal = cs.NestedCSNormal.dist(mu, cov, groups=groups, size=100_000)
    draws = drawn(normal)
    np.testing.assert_allclose(draws.mean(axis=0), mu, atol=0.02)
    expected = nested_matrix(cov, groups or full_groups(shape))
    np.testing.assert_allclose(np.cov(draws.reshape(100_000, -1).T), expected, atol=0.03)
    np.testing.assert_array_equal(run(support_point(normal))[0], mu)


def test_a_group_too_large_for_any_matrix():
    normal = cs.NestedCSNormal.dist(0, (1, -1e-6, -1e-6), d=(600, 500))
    draw = drawn(normal)
    # So weak a correlation changes the density of white noise by about one.
    assert run(pm.logp(normal, draw)) == pytest.approx(stats.norm.logpdf(draw).sum(), abs=5)


@pytest.mark.parametrize("long", [False, True])
def test_gaps_are_marginalised_and_leave_gradients_finite(long):
    values, x = np.random.default_rng(0).normal(size=(2, 3, *D))
    values[0], values[1, 1], values[2, 0, 1] = np.nan, np.nan, np.nan
    groups = list(np.indices(values.shape).reshape(3, -1)[:2])
    shape = (-1,) if long else values.shape
    with pm.Model() as model:
        sigma, slope = prior(), pm.Flat("slope")
        options = {"groups": groups if long else None, "observed": values.reshape(shape)}
        y = cs.NestedCSNormal("y", slope * x.reshape(shape), sigma, **options)
    assert model.free_RVs == [sigma, slope]

    def expected(point):
        cov = entries_of(np.exp(point[:3]), D)
        return nested_logpdf((values - point[3] * x).ravel(), cov, groups)

    point = np.array([-1, 0.5, 0.2, 0.7])
    logp = model.logp(y)
    outputs = [logp, gradient(logp, model.value_vars)]
    found, slopes = run(outputs, model.value_vars, [point[:3], point[3]])
    assert found == pytest.approx(expected(point))
    np.testing.assert_allclose(slopes, optimize.approx_fprime(point, expected), atol=1e-5)


def test_data_whose_sums_are_all_zero_compile():
    with pm.Model() as model:
        sigma = prior()
        cs.NestedCSNormal("single", 0, sigma, observed=np.zeros((2, 1, 1)))
        cs.NestedCSNormal("absent", 0, sigma, observed=np.full((2, 1, 1), np.nan))
    compiled = model.compile_dlogp(
        mode=PYTHON.including("fast_run").excluding("cxx_only", "fusion")
    )
    assert np.isfinite(compiled({"sigma_cone__": np.zeros(3)})).all()


def test_infinite_values_and_covariances_outside_the_cone():
    normal = cs.NestedCSNormal.dist(0, COV, d=D)
    assert run(pm.logp(normal, np.full(D, np.inf))) == -np.inf
    with pm.Model():
        outside = cs.NestedCSNormal.dist(0, pm.Data("cov", [1, 0.2, 0.7]), d=D)
    with pytest.raises(ParameterValueError, match="positive definite"):
        run(pm.logp(outside, np.zeros(D)))


def test_data_can_be_swapped_and_are_checked_again():
    values = np.random.default_rng(0).normal(size=8)
    with pm.Model() as model:
        groups = [pm.Data("outer", [0, 0, 1]), pm.Data("inner", [0, 1, 2])]
        y = cs.NestedCSNormal("y", 0, COV, d=D, groups=groups, observed=pm.Data("seen", values[:3]))
        pm.set_data({"outer": OUTER, "inner": INNER, "seen": values})
        assert run(model.logp()) == pytest.approx(nested_logpdf(values, COV, [OUTER, INNER]))
        assert np.isfinite(drawn(y)).sum() == 8
        for inner, message in (
            ([1, 1, 0, 1, 1, 7, 3, 0], "must not restart"),
            (np.arange(8), "more members than the d"),
        ):
            pm.set_data({"inner": np.array(inner)})
            for graph in (model.logp(), y):
                with pytest.raises(AssertionError, match=message):
                    drawn(graph)


def test_dims_predictions_and_pickles():
    coords = {"school": range(4), "year": range(2), "room": range(3), "pupil": range(2)}
    with pm.Model(coords=coords) as model:
        sigma = prior((2, 3, 2))
        cs.NestedCSNormal("y", 1, 2 * sigma, dims=tuple(coords), observed=np.ones((4, 2, 3, 2)))
    assert "NestedCSNormal" in model.str_repr() and "NestedCSCovariance" in model.str_repr()
    with cloudpickle.loads(cloudpickle.dumps(model)):
        idata = pm.sample_prior_predictive(5, random_seed=0, compile_kwargs={"mode": PYTHON})
    assert dict(group(idata, "prior_predictive")["y"].sizes) == {"chain": 1, "draw": 5} | {
        name: len(labels) for name, labels in coords.items()
    }


def test_a_frame_of_groups():
    frame, values = pd.DataFrame({"a": OUTER, "b": INNER.astype(str)}), np.arange(8.0)
    found = run(pm.logp(cs.NestedCSNormal.dist(0, COV, groups=frame), values))
    assert found == pytest.approx(nested_logpdf(values, COV, [OUTER, INNER]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"cov": None}, "Pass `cov`"),
        (lambda: {"cov": COV}, "Pass `d`"),
        (lambda: {"cov": (1, 0.2, 0.7), "d": D}, "not positive definite.*innermost group out"),
        (lambda: {"d": (3, 2, 2)}, r"`cov` must have shape \(..., 4\)"),
        (lambda: {"d": (4, 2)}, r"larger than the d=\(3, 2\) of the prior"),
        (lambda: {"observed": np.ones((5, 2, 3))}, r"up to \(2, 3\) parts.*Set d=\(3, 3\)"),
        (lambda: {"observed": np.ones(6)}, "For long data, pass `groups`"),
        (lambda: {"observed": np.full(D, np.inf)}, "infinite"),
        (lambda: {"mu": np.ones(3), "observed": np.ones((5, *D))}, "`mu` has 3 members"),
        (lambda: {"mu": np.ones((8, 1)), "groups": [OUTER, INNER], "shape": 8}, "`mu` has 2 axes"),
        (lambda: {"cov": [COV] * 8, "shape": D}, "covariance is a batch"),
        (lambda: {"groups": list("aab")}, "labels for each level"),
        (lambda: {"groups": OUTER}, "labels for each level"),
        (lambda: {"groups": [OUTER]}, r"`cov` must have shape \(..., 2\)"),
        (lambda: {"groups": [OUTER, INNER], "d": (3,)}, "`d` has 1 level"),
        (lambda: {"groups": [INNER, OUTER]}, "outermost level first"),
        (lambda: {"groups": [OUTER, INNER[:5]]}, r"lengths \[8, 5\]"),
        (lambda: {"groups": [OUTER, np.arange(8)]}, r"up to \(5, 1\) parts"),
        (lambda: {"groups": [["a", "b"], ["c", None]]}, "no label in row 1"),
        (lambda: {"groups": [OUTER, INNER], "observed": np.ones(7)}, "7 rows, but `groups` has 8"),
        (lambda: {"groups": [OUTER, INNER], "mu": np.ones(7)}, "`mu` has 7 rows"),
        (lambda: {"groups": [pd.Series(OUTER), pd.Series(INNER)[::-1]]}, "another order"),
        (lambda: {"groups": [pm.Data("a", [0, 0, 1]), pm.Data("b", [0, 1, 0])]}, "not restart"),
    ],
)
def test_bad_arguments(options, message):
    with pm.Model(), pytest.raises((ValueError, ParameterValueError), match=message):
        cs.NestedCSNormal("y", **{"cov": prior()} | options())
