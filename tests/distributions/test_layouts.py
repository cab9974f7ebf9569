"""What the plain, nested and block normals must do alike with long data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_cs as cs
from pymc_cs._compat import inference_data
from pymc_cs.models.reading.evaluate import evaluate
from tests.block_reference import kronecker
from tests.distributions.nested_dense import entries_of, nested_matrix
from tests.distributions.nested_draws import drawn
from tests.no_compiler import no_compiler  # noqa: F401
from tests.reference import dense
from tests.stack import PYTHON

#: No row has the code 2.
GROUPS, INNER = np.array([0, 3, 0, 1, 3, 1, 1, 4]), np.array([0, 5, 1, 2, 5, 3, 2, 7])
ARM = np.array([0, 1, 0, 0, 1])[GROUPS]


class Structure(NamedTuple):
    normal: type
    d: int | tuple
    #: A covariance for each arm; the second has negative components.
    covs: np.ndarray
    #: The dense matrix of one group, from a covariance and the group's rows.
    matrix: Callable
    prior: Callable

    def groups(self, wrap=np.asarray):
        return [wrap(GROUPS), wrap(INNER)] if self.normal is cs.NestedCSNormal else wrap(GROUPS)

    def values(self):
        return np.random.default_rng(0).normal(size=(8, *self.covs.shape[3:]))

    def logp_by_group(self, values, covs):
        present = ~np.isnan(values.reshape(8, -1)[:, 0])
        logps = np.zeros(5)
        for code in set(GROUPS[present]):
            rows = np.flatnonzero((code == GROUPS) & present)
            matrix = self.matrix(covs[ARM[rows[0]]], rows)
            logps[code] = stats.multivariate_normal(cov=matrix).logpdf(values[rows].ravel())
        return logps


STRUCTURES = {
    "plain": Structure(
        cs.CSNormal,
        3,
        np.array([[2.0, 1.2], [3.0, -1.0]]),
        lambda cov, rows: dense(cov, len(rows)),
        lambda **kwargs: cs.CSCovariance("s", 3, (2, 2), (1, 1), **kwargs),
    ),
    "nested": Structure(
        cs.NestedCSNormal,
        (2, 2),
        np.array([entries_of([5, 2, 1], (2, 2)), entries_of([0.3, 1, 2.5], (2, 2))]),
        lambda cov, rows: nested_matrix(cov, [GROUPS[rows], INNER[rows]]),
        lambda **kwargs: cs.NestedCSCovariance("s", (2, 2), (2, 2, 2), (1, 1, 1), **kwargs),
    ),
    "block": Structure(
        cs.BlockCSNormal,
        3,
        np.array(
            [
                [[[3, -1], [-1, 2]], [[1, 0.2], [0.2, 0.5]]],
                [[[2, 0.5], [0.5, 1]], [[-0.4, 0.1], [0.1, 0.3]]],
            ]
        ),
        lambda cov, rows: kronecker(cov, len(rows)),
        lambda **kwargs: cs.BlockCSCovariance("s", 3, (2, 2), [np.eye(2)] * 2, **kwargs),
    ),
}
pytestmark = pytest.mark.parametrize("structure", STRUCTURES.values(), ids=list(STRUCTURES))


@pytest.mark.parametrize("wrap", [np.asarray, pytensor.shared])
def test_a_covariance_for_each_arm_has_the_dense_density_and_gradient(structure, wrap):
    values, scales = structure.values(), pt.vector(shape=(2,))
    values[[2, 7]] = np.nan
    shape = (2, *[1] * (structure.covs.ndim - 1))
    covs = (scales.reshape(shape) * structure.covs)[wrap(ARM)]
    y = structure.normal.dist(0.5, covs, d=structure.d, groups=structure.groups(wrap))

    def expected(point):
        return structure.logp_by_group(values - 0.5, point.reshape(shape) * structure.covs)

    point, op, total = np.array([0.7, 1.3]), y.owner.op, pm.logp(y, values)
    by_group = op.logp_by_group(pt.constant(values), *op.dist_params(y.owner))
    logp, logps, gradient = (
        evaluate(graph, {scales: point}) for graph in (total, by_group, pt.grad(total, scales))
    )
    assert logp == pytest.approx(expected(point).sum())
    np.testing.assert_allclose(logps[logps != 0], expected(point)[[0, 1, 3]])
    numeric = optimize.approx_fprime(point, lambda point: expected(point).sum())
    np.testing.assert_allclose(gradient, numeric, atol=1e-5)


def test_a_covariance_for_each_arm_has_the_dense_draws(structure):
    options = {"groups": structure.groups(), "shape": (40_000, *structure.values().shape)}
    draws = drawn(structure.normal.dist(0, structure.covs[ARM], d=structure.d, **options))
    for code in set(GROUPS):
        rows = np.flatnonzero(code == GROUPS)
        expected = structure.matrix(structure.covs[ARM[rows[0]]], rows)
        covariance = np.cov(draws[:, rows].reshape(40_000, -1).T)
        np.testing.assert_allclose(covariance, expected.squeeze(), atol=0.08)


def test_a_prior_for_each_arm_is_checked_now_and_after_new_data(structure):
    data = {"groups": structure.groups(), "observed": structure.values()}
    with pm.Model() as model:
        s = structure.prior(shape=structure.covs.shape, default_transform=None)
        y = structure.normal("y", 0, s[pm.Data("arm", ARM)], **data)
        with pytest.raises(ValueError, match="rows of one group have different"):
            structure.normal("mixed", 0, s[np.arange(8) % 2], **data)
        with pytest.raises(ValueError, match="2 covariances for 8 rows"):
            structure.normal("unindexed", 0, s, **data)
    expected = structure.logp_by_group(data["observed"], structure.covs).sum()
    assert evaluate(model.logp(y), {model.value_vars[0]: structure.covs}) == pytest.approx(expected)
    pm.set_data({"arm": np.arange(8) % 2}, model=model)
    with pytest.raises(ValueError, match="rows of one group have different"):
        evaluate(model.logp(y), {model.value_vars[0]: structure.covs})


@pytest.mark.parametrize("by_arm", [False, True])
def test_pymcs_log_likelihood_says_that_it_is_one_total(structure, by_arm):
    draws = structure.covs[None, None]
    posterior = xr.Dataset({"s": (("chain", "draw", *"abcd"[: draws.ndim - 2]), draws)})
    idata = inference_data({"posterior": posterior.assign_coords(chain=[0], draw=[0])})
    with pm.Model():
        s = structure.prior(shape=structure.covs.shape)
        data = {"groups": structure.groups(), "observed": structure.values()}
        structure.normal("y", 0, s[ARM if by_arm else 0], **data)
        with pytest.warns(UserWarning, match=r"cs.sample\(log_likelihood=True\)"):
            pm.compute_log_likelihood(idata, progressbar=False, compile_kwargs={"mode": PYTHON})


def test_without_a_prior_d_follows_the_data(structure):
    codes, values = structure.groups(pytensor.shared), structure.values()
    shared = codes if isinstance(codes, list) else [codes]
    fitted = [item.get_value() for item in shared]
    for item in shared:
        item.set_value(np.array([0, 0, 1, 2, 3, 4, 5, 6]))
    y = structure.normal.dist(0, structure.covs[0], groups=codes)
    for item, value in zip(shared, fitted, strict=True):
        item.set_value(value)
    expected = structure.logp_by_group(values, structure.covs[[0, 0]]).sum()
    assert evaluate(pm.logp(y, values), {}) == pytest.approx(expected)


def test_ids_in_place_of_codes_are_refused_before_memory_is_taken(structure):
    options = {"cov": structure.covs[0], "d": structure.d}
    groups = structure.groups(lambda codes: pytensor.shared(codes + 10**12))
    with pytest.raises(ValueError, match=r"GB of memory.*pd.factorize"):
        structure.normal.dist(groups=groups, **options)
    groups = structure.groups(pytensor.shared)
    logp = pm.logp(structure.normal.dist(groups=groups, **options), structure.values())
    (groups[0] if isinstance(groups, list) else groups).set_value(GROUPS + 10**12)
    with pytest.raises(ValueError, match=r"too large.*pd.factorize"):
        evaluate(logp, {})


def test_data_that_would_be_misread_are_refused(structure):
    values, groups = structure.values(), structure.groups(pd.Series)
    frame = pd.DataFrame(values) if values.ndim == 2 else pd.Series(values)
    for mu, observed, message in (
        (values[:, None], values, "`mu` has . axes"),
        (values[:7], values, "`mu` has 7 rows, but `groups` has 8"),
        (0, values[:7], "value has 7 rows, but `groups` has 8"),
        (0, frame[::-1], "another order"),
        (0, values * np.inf, "infinite"),
    ):
        with pm.Model(), pytest.raises(ValueError, match=message):
            structure.normal("y", mu, structure.prior(), groups=groups, observed=observed)


def test_a_dimension_of_arms_that_labels_the_entries_is_refused(structure):
    n_arms, *outcomes = structure.covs.shape[1:]
    with pm.Model(coords={"arm": range(n_arms), "outcome": range(2), "other": range(2)}):
        s = structure.prior(dims=("arm", "outcome", "other")[: 1 + len(outcomes)])
        data = {"groups": structure.groups(), "observed": structure.values()}
        if outcomes:
            structure.normal("fine", pm.Flat("level", dims="outcome"), s, **data)
        mu = pm.Flat("mu", dims=("arm", "outcome")[: 1 + bool(outcomes)])
        with pytest.raises(ValueError, match=r"dims=\('arm', 'entry'"):
            structure.normal("y", mu[ARM], s, **data)
