"""``CSNormal`` for long data: one row per observation, and a group label for each row."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_cs._arguments.labels import encode
from pymc_cs.distributions import members
from pymc_cs.distributions.grouped import InvalidGroups, LongRV, warn_if_taken_for_pointwise
from pymc_cs.distributions.parameters import current_value
from pymc_cs.distributions.symbolic import print_name

NO_LABEL = "pandas gives the code −1 to a missing or unknown label: drop such rows."
MIXED_PAIRS = "The rows of one group have different pairs, but a group has one covariance."


class LongNormalRV(LongRV):
    name = "CSNormal"
    extended_signature = "[rng],[size],(m),(2),(),(n)->[rng],(n)"
    _print_name = print_name(name)

    def logp_by_group(self, value: Any, *params: Any) -> TensorVariable:
        return logp_by_group(value, *params)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        mu, cov, d, codes = params
        next_rng, noise, means, sizes = _noise(rng, size, codes)
        return next_rng, mu + members.correlate(noise, means, sizes, cov, d)


class LongNormal(Continuous):
    rv_type = LongNormalRV
    rv_op = LongNormalRV.rv_op

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
        return pt.full((*size, codes.shape[0]), mu)

    def logp(value: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
        return _logp(value, mu, cov[..., None, :], d, codes)


class RowPairsRV(LongNormalRV):
    """Long data with a pair for each row, which is the same throughout a group."""

    extended_signature = "[rng],[size],(m),(n,2),(),(n)->[rng],(n)"

    def logp_by_group(self, value: Any, *params: Any) -> TensorVariable:
        return logp_by_row_pairs(value, *params)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        mu, cov, d, codes = params
        next_rng, noise, means, sizes = _noise(rng, size, codes)
        cov = pairs_of_groups(cov, codes)[..., codes, :]
        errors = members.correlate(noise[..., None], means[..., None], sizes[:, None], cov, d)
        return next_rng, mu + errors[..., 0]


class RowPairs(LongNormal):
    rv_type = RowPairsRV
    rv_op = RowPairsRV.rv_op

    def logp(value: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
        return _logp(value, mu, pairs_of_groups(cov, codes), d, codes)


def pairs_of_groups(cov: TensorVariable, codes: TensorVariable) -> TensorVariable:
    """The pair that each group's rows share. A group with no row gets the first row's."""
    rows = pt.zeros_like(group_sums(codes, codes), dtype="int64")
    pairs = cov[..., pt.set_subtensor(rows[codes], pt.arange(codes.shape[0])), :]
    differs = pt.abs(pairs[..., codes, :] - cov) > 1e-6 * pt.abs(cov[..., :1])
    return CheckAndRaise(InvalidGroups, MIXED_PAIRS)(pairs, ~differs.any())


def _noise(rng: Any, size: tuple, codes: Any) -> tuple[Any, Any, Any, Any]:
    """The next random state, white noise, and for each row its group's mean noise and size."""
    n_rows = codes.type.shape[0] or codes.shape[0]
    next_rng, noise = pm.Normal.dist(shape=(*size, n_rows), rng=rng).owner.outputs
    sizes = per_row(group_sums(pt.ones_like(codes, dtype="floatX"), codes), codes)
    return next_rng, noise, per_row(group_sums(noise, codes), codes) / sizes, sizes


def _logp(value: Any, mu: Any, pairs: Any, d: Any, codes: Any) -> TensorVariable:
    warn_if_taken_for_pointwise()
    total = _logp_by_group(value, mu, pairs, d, codes).sum(axis=-1)
    return members.checked(pt.switch(pt.isinf(value).any(axis=-1), -np.inf, total), pairs, d)


def logp_by_group(value: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
    """The log density of each group, in the order of the codes. NaN marks an absent row."""
    return _logp_by_group(value, mu, cov[..., None, :], d, codes)


def logp_by_row_pairs(value: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
    return _logp_by_group(value, mu, pairs_of_groups(cov, codes), d, codes)


def _logp_by_group(value: Any, mu: Any, pairs: Any, d: Any, codes: Any) -> TensorVariable:
    present = ~pt.isnan(value)
    sizes = group_sums(present.astype("floatX"), codes)
    # A mean that all rows share stays out of the sums, which are then constants.
    shared = mu.type.broadcastable[-1]
    values = value if shared else value - mu
    means = group_sums(pt.switch(present, values, 0), codes) / pt.maximum(sizes, 1)
    scatter = group_sums(pt.switch(present, values - per_row(means, codes), 0) ** 2, codes)
    return members.groups_logp(sizes, means - mu if shared else means, scatter, pairs, d)


def read_groups(groups: Any) -> tuple[TensorVariable, pd.Index | None, Any]:
    """The groups as integer codes, their labels, and the size of the largest."""
    if isinstance(groups, Constant):
        groups = groups.data
    if not isinstance(groups, Variable):
        codes, labels = encode(groups, "groups")
        if (codes < 0).any():
            raise ValueError(f"`groups` has no label in row {np.argmin(codes)}. Drop that row.")
        return pt.as_tensor_variable(codes.astype("int64")), labels, np.bincount(codes).max()
    if groups.ndim != 1 or "int" not in groups.dtype:
        raise ValueError(
            "As a tensor, `groups` must be a vector of integer codes from 0 up, such as "
            f"`pd.factorize` gives; got dtype {groups.dtype} and {groups.ndim} dimension(s)."
        )
    if (now := current_value(groups)) is not None and (now < 0).any():
        raise InvalidGroups(
            f"`groups` has the negative code {now.min()} in row {now.argmin()}, but integer codes "
            f"count from 0 up. {NO_LABEL}"
        )
    return groups, None, group_sums(pt.ones_like(groups, dtype="int64"), groups).max()


# Rows go first, because indexing the leading axis is what every backend does natively.
def group_sums(values: TensorVariable, codes: TensorVariable) -> TensorVariable:
    rows = pt.moveaxis(values, -1, 0)
    if isinstance(codes, Constant) and rows.ndim == 1:
        zeros = pt.as_tensor_variable(np.zeros(codes.data.max() + 1, dtype=rows.dtype))
    else:
        check = CheckAndRaise(InvalidGroups, f"A group code is negative. {NO_LABEL}")
        n_groups = check(codes.max() + 1, codes.min() >= 0)
        zeros = pt.zeros((n_groups, *tuple(rows.shape)[1:]), dtype=rows.dtype)
    return pt.moveaxis(pt.inc_subtensor(zeros[codes], rows), 0, -1)


def per_row(values: TensorVariable, codes: TensorVariable) -> TensorVariable:
    return pt.moveaxis(pt.moveaxis(values, -1, 0)[codes], 0, -1)
