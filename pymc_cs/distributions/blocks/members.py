"""The density and the draws of groups whose members have several outcomes, from q×q matrices."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.blocks import algebra
from pymc_cs.distributions.blocks.matrices import diagonal, is_valid, whitener
from pymc_cs.distributions.grouped import GroupedRV
from pymc_cs.distributions.layouts import GroupLayout, LongLayout, take
from pymc_cs.distributions.parameters import ending_in
from pymc_cs.engine.normal import LOG_2PI


class OutcomesRV(GroupedRV):
    """Several outcomes, whose ``cov`` is a pair of q×q blocks."""

    name = "BlockCSNormal"
    has_outcomes = True

    @staticmethod
    def log_densities(layout: GroupLayout, value: Any, mu: Any, cov: Any, d: Any) -> TensorVariable:
        q, known_sizes = cov.type.shape[-1], _known_sizes(layout, value)
        sizes, means, deviations = layout.centred(ending_in(value, q), mu)
        sizes = layout.if_groups_fit(sizes, sizes, d)[..., 0]
        matrices, index = _eigenblocks(layout, cov, d, sizes, known_sizes)
        whiteners = whitener(matrices)
        log_dets = -2 * pt.log(diagonal(whiteners)).sum(axis=-1)
        log_within = log_dets[..., 0] if layout.by_row else log_dets[..., 0, None]
        log_between = _of_each_group(log_dets[..., None, None], index)[..., 0, 0]

        within = pt.square(_times_within(layout, whiteners, deviations)).sum(axis=-1, keepdims=True)
        between = pt.square(_times(_of_each_group(whiteners, index), means)).sum(axis=-1)
        deviance = sizes * (q * LOG_2PI + between + log_within) + (log_between - log_within)
        return check_parameters(
            -0.5 * (deviance + layout.total(within)[..., 0]),
            is_valid(matrices, whiteners)[..., :2],
            msg="cov[0] + (d-1)*cov[1] and cov[0] - cov[1] symmetric and positive definite",
        )

    @staticmethod
    def correlate(layout: GroupLayout, noise: Any, cov: Any, d: Any) -> TensorVariable:
        sizes = layout.sizes()
        means = layout.total(noise) / pt.maximum(sizes, 1)
        matrices, index = _eigenblocks(layout, cov, d, layout.if_groups_fit(sizes, sizes, d)[:, 0])
        choleskys = pt.linalg.cholesky(matrices)
        between = layout.spread(_times(_of_each_group(choleskys, index), means))
        return _times_within(layout, choleskys, noise - layout.spread(means)) + between


def _eigenblocks(
    layout: GroupLayout, cov: Any, d: Any, sizes: Any, known_sizes: np.ndarray | None = None
) -> tuple[TensorVariable, TensorVariable | None]:
    """A table of matrices along axis −3, and the position in it of each group's between block.

    The table has the within block, the between block of a group of d, and those of the groups.
    With a covariance for each row, every group has a table of three and there is no position.
    """
    if layout.by_row:
        tabled = pt.stack(pt.broadcast_arrays(0, d, sizes), axis=-1)
        return algebra.between_of_size(layout.covariances(cov, 3)[..., None, :, :, :], tabled), None
    if known_sizes is None:
        whole = sizes.astype("int64")
        distinct, index = pt.arange(whole.min(), whole.max() + 1), whole - whole.min()
    else:
        distinct, inverse = np.unique(known_sizes, return_inverse=True)
        index = pt.as_tensor_variable(inverse.reshape(known_sizes.shape))
    tabled = pt.concatenate([[0, d], distinct])
    return algebra.between_of_size(layout.covariances(cov, 3), tabled), index + 2


def _known_sizes(layout: GroupLayout, value: TensorVariable) -> np.ndarray | None:
    """The size of each group, if the data cannot change."""
    if not isinstance(value, Constant):
        return None
    present = ~np.isnan(value.data).all(axis=-1)
    if not isinstance(layout, LongLayout):
        return present.sum(axis=-1, keepdims=True)
    if isinstance(layout.codes[0], Constant) and present.ndim == 1:
        return np.bincount(layout.codes[0].data, present).astype(int)
    return None


def _times(matrices: TensorVariable, vectors: TensorVariable) -> TensorVariable:
    return (matrices * vectors[..., None, :]).sum(axis=-1)


def _times_within(layout: GroupLayout, table: Any, members: TensorVariable) -> TensorVariable:
    """Each member's vector, multiplied by the first matrix of its group's table."""
    matrix = table[..., 0, :, :]
    if isinstance(layout, LongLayout) and layout.by_row:
        return _times(take(matrix, layout.codes[0], -3), members)
    return pt.tensordot(members, matrix.mT, 1) if matrix.ndim == 2 else members @ matrix.mT


def _of_each_group(table: TensorVariable, index: TensorVariable | None) -> TensorVariable:
    """Each group's matrix, (..., groups, q, q), from a table like that of ``_eigenblocks``."""
    if index is None:
        return table[..., 2, :, :]
    if table.ndim == 3:
        return table[index.ravel()].reshape((*tuple(index.shape), *tuple(table.shape)[1:]))
    # Each item of the batch has a table of its own: lay them end to end.
    *batch, length, rows, columns = tuple(table.shape)
    starts = (pt.arange(pt.prod(batch)) * length).reshape((*batch, 1))
    return _of_each_group(table.reshape((-1, rows, columns)), starts + index)
