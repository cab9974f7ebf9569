"""``CSNormal`` for long data: one row per observation, and a group label for each row."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import Assert
from pytensor.tensor.variable import TensorVariable

from pymc_cs._arguments.labels import encode
from pymc_cs.distributions import members
from pymc_cs.distributions.grouped import LongRV
from pymc_cs.distributions.parameters import current_value
from pymc_cs.distributions.symbolic import print_name


class LongNormalRV(LongRV):
    name = "CSNormal"
    extended_signature = "[rng],[size],(m),(2),(),(n)->[rng],(n)"
    _print_name = print_name(name)

    def logp_by_group(self, value: Any, *params: Any) -> TensorVariable:
        return logp_by_group(value, *params)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        mu, cov, d, codes = params
        n_rows = codes.type.shape[0] or codes.shape[0]
        next_rng, noise = pm.Normal.dist(shape=(*size, n_rows), rng=rng).owner.outputs
        sizes = _per_row(_group_sums(pt.ones_like(codes, dtype="floatX"), codes), codes)
        means = _per_row(_group_sums(noise, codes), codes) / sizes
        return next_rng, mu + members.correlate(noise, means, sizes, cov, d)


class LongNormal(Continuous):
    rv_type = LongNormalRV
    rv_op = LongNormalRV.rv_op

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
        return pt.full((*size, codes.shape[0]), mu)

    def logp(value: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
        total = logp_by_group(value, mu, cov, d, codes).sum(axis=-1)
        return members.checked(pt.switch(pt.isinf(value).any(axis=-1), -np.inf, total), cov, d)


def logp_by_group(value: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
    """The log density of each group, in the order of the codes. NaN marks an absent row."""
    present = ~pt.isnan(value)
    sizes = _group_sums(present.astype("floatX"), codes)
    # A mean that all rows share stays out of the sums, which are then constants.
    shared = mu.type.broadcastable[-1]
    values = value if shared else value - mu
    means = _group_sums(pt.switch(present, values, 0), codes) / pt.maximum(sizes, 1)
    scatter = _group_sums(pt.switch(present, values - _per_row(means, codes), 0) ** 2, codes)
    return members.groups_logp(
        sizes, means - mu if shared else means, scatter, cov[..., None, :], d
    )


def read_groups(groups: Any) -> tuple[TensorVariable, pd.Index | None, Any]:
    """The groups as integer codes, their labels, and the size of the largest."""
    if isinstance(groups, Constant):
        groups = groups.data
    if not isinstance(groups, Variable):
        codes, labels = encode(groups, "groups")
        if (codes < 0).any():
            raise ValueError(f"`groups` has no label in row {np.argmin(codes)}. Drop that row.")
        return pt.as_tensor_variable(codes.astype("int64")), labels, np.bincount(codes).max()
    now = current_value(groups)
    if groups.ndim != 1 or "int" not in groups.dtype or (now is not None and (now < 0).any()):
        raise ValueError(
            "As a tensor, `groups` must be a vector of integer codes from 0 up, such as "
            f"`pd.factorize` gives; got dtype {groups.dtype} and {groups.ndim} dimension(s)."
        )
    return groups, None, _group_sums(pt.ones_like(groups, dtype="int64"), groups).max()


# Rows go first, because indexing the leading axis is what every backend does natively.
def _group_sums(values: TensorVariable, codes: TensorVariable) -> TensorVariable:
    rows = pt.moveaxis(values, -1, 0)
    if isinstance(codes, Constant) and rows.ndim == 1:
        zeros = pt.as_tensor_variable(np.zeros(codes.data.max() + 1, dtype=rows.dtype))
    else:
        n_groups = Assert("Group codes must not be negative.")(codes.max() + 1, codes.min() >= 0)
        zeros = pt.zeros((n_groups, *tuple(rows.shape)[1:]), dtype=rows.dtype)
    return pt.moveaxis(pt.inc_subtensor(zeros[codes], rows), 0, -1)


def _per_row(values: TensorVariable, codes: TensorVariable) -> TensorVariable:
    return pt.moveaxis(pt.moveaxis(values, -1, 0)[codes], 0, -1)
