"""The density and the draws of groups whose members have several outcomes, from q×q matrices."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.blocks import algebra
from pymc_cs.distributions.blocks.matrices import diagonal, is_valid, whitener
from pymc_cs.distributions.long_normal import group_sums, per_row
from pymc_cs.distributions.members import big_enough
from pymc_cs.exact.normal import LOG_2PI


class Wide:
    """Members along the last axis but one. Each item of the batch is one group."""

    def sums(self, values: TensorVariable) -> TensorVariable:
        """From (..., members, width) to (..., groups, width)."""
        return values.sum(axis=-2, keepdims=True)

    def spread(self, values: TensorVariable) -> TensorVariable:
        """Each group's value, for each of its members."""
        return values

    def known_sizes(self, present: np.ndarray) -> np.ndarray | None:
        return present.sum(axis=-1, keepdims=True)


class Long(Wide):
    """Rows along the last axis but one, whose groups are numbered by ``codes``."""

    def __init__(self, codes: TensorVariable) -> None:
        self.codes = codes

    def sums(self, values: TensorVariable) -> TensorVariable:
        return group_sums(values.mT, self.codes).mT

    def spread(self, values: TensorVariable) -> TensorVariable:
        return per_row(values.mT, self.codes).mT

    def known_sizes(self, present: np.ndarray) -> np.ndarray | None:
        if not isinstance(self.codes, Constant) or present.ndim != 1:
            return None
        return np.bincount(self.codes.data, present).astype(int)


def logp_by_group(layout: Wide, value: Any, mu: Any, cov: Any, d: Any) -> TensorVariable:
    """The log density of each group, along a last axis. A member that is all NaN is absent."""
    q = cov.type.shape[-1]
    value = pt.specify_shape(value, (*[None] * (value.ndim - 1), q))
    present = ~pt.all(pt.isnan(value), axis=-1, keepdims=True)
    sizes = layout.sums(present.astype("floatX"))
    # A mean that all members share stays out of the sums, which are then constants.
    shared = mu.type.broadcastable[-2]
    values = value if shared else value - mu
    means = layout.sums(pt.switch(present, values, 0)) / pt.maximum(sizes, 1)
    deviations = pt.switch(present, values - layout.spread(means), 0)
    means, sizes = (means - mu if shared else means), sizes[..., 0]

    distinct, index = _distinct_sizes(layout, value, sizes)
    matrices = algebra.of_size(cov[..., None, :, :, :], pt.concatenate([[0, d], distinct]))
    whiteners = whitener(matrices)
    log_determinants = -2 * pt.log(diagonal(whiteners)).sum(axis=-1)
    own = _of_each_group(whiteners, index + 2)
    own_log_determinant = _of_each_group(log_determinants[..., None, None], index + 2)[..., 0, 0]

    within = pt.square(_times(deviations, whiteners[..., 0, :, :].mT)).sum(axis=-1, keepdims=True)
    between = pt.square((own * means[..., None, :]).sum(axis=-1)).sum(axis=-1)
    logp = -0.5 * (
        big_enough(sizes, sizes, d) * (q * LOG_2PI + between + log_determinants[..., 0, None])
        + (own_log_determinant - log_determinants[..., 0, None])
        + layout.sums(within)[..., 0]
    )
    is_infinite = layout.sums(pt.isinf(value).astype("floatX")).sum(axis=-1) > 0
    return check_parameters(
        pt.switch(is_infinite, -np.inf, logp),
        is_valid(matrices, whiteners)[..., :2],
        msg="cov[0] + (d-1)*cov[1] and cov[0] - cov[1] symmetric and positive definite",
    )


def _times(rows: TensorVariable, matrix: TensorVariable) -> TensorVariable:
    """``rows @ matrix``, as one plain product where all rows share the matrix."""
    return pt.tensordot(rows, matrix, 1) if matrix.ndim == 2 else rows @ matrix


def _distinct_sizes(layout: Wide, value: TensorVariable, sizes: TensorVariable) -> tuple[Any, Any]:
    """The sizes that need a matrix of their own, and each group's place among them."""
    if isinstance(value, Constant):
        known = layout.known_sizes(~np.isnan(value.data).all(axis=-1))
        if known is not None:
            distinct, index = np.unique(known, return_inverse=True)
            return distinct, pt.as_tensor_variable(index.reshape(known.shape))
    return _every_size(sizes)


def _every_size(sizes: TensorVariable) -> tuple[Any, Any]:
    whole = sizes.astype("int64")
    return pt.arange(whole.min(), whole.max() + 1), whole - whole.min()


def _of_each_group(table: TensorVariable, index: TensorVariable) -> TensorVariable:
    """From (..., sizes, q, q) to (..., groups, q, q)."""
    if table.ndim == 3:
        return table[index.ravel()].reshape((*tuple(index.shape), *tuple(table.shape)[1:]))
    # Each item of the batch has a table of its own: lay them end to end.
    *batch, length, rows, columns = tuple(table.shape)
    starts = (pt.arange(pt.prod(batch)) * length).reshape((*batch, 1))
    return _of_each_group(table.reshape((-1, rows, columns)), starts + index)


def correlate(layout: Wide, noise: TensorVariable, cov: Any, d: Any) -> TensorVariable:
    """Give white noise the within eigenblock about its group means, and those means their own."""
    ones = pt.ones((noise.shape[-2], 1), dtype=noise.dtype)
    sizes = layout.sums(ones)
    means = layout.sums(noise) / pt.maximum(sizes, 1)
    distinct, index = _every_size(big_enough(sizes, sizes, d)[:, 0])
    matrices = algebra.of_size(cov[..., None, :, :, :], pt.concatenate([[0], distinct]))
    roots = pt.linalg.cholesky(matrices)
    between = (_of_each_group(roots, index + 1) * means[..., None, :]).sum(axis=-1)
    return (noise - layout.spread(means)) @ roots[..., 0, :, :].mT + layout.spread(between)
