"""Batches of small matrices, as graphs that are quick to compile.

Numba compiles a batched product or solve anew for each memory layout that it meets, for seconds
each, and PyTensor's own gradients are full of them. So products here are elementwise, and the two
inverses have gradients made of such products.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.tensor.variable import TensorVariable

from pymc_cs.engine.outcomes.wishart import ASYMMETRY


def product(left: TensorVariable, right: TensorVariable) -> TensorVariable:
    """The matrix products, elementwise unless the q³ terms would take too much memory."""
    if max(filter(None, (*left.type.shape[-2:], *right.type.shape[-2:])), default=0) > 32:
        return left @ right
    return (left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2)


def gram(matrices: TensorVariable) -> TensorVariable:
    """The cross-products MᵀM of each matrix M."""
    return product(matrices.mT, matrices)


def diagonal(matrices: TensorVariable) -> TensorVariable:
    return pt.switch(_identity(matrices) > 0, matrices, 0).sum(axis=-1)


class _InverseLower(OpFromGraph):
    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        (inverse,), (cotangent,) = outputs, cotangents
        lower = np.tri(inverse.type.shape[-1], dtype=inverse.dtype)
        return [-lower * product(inverse.mT, product(cotangent, inverse.mT))]

    L_op = pullback  # its name in PyTensor 2


class _Whitener(OpFromGraph):
    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        # dK = −Φ(K·dM·Kᵀ)·K, where Φ zeroes what is above the diagonal, and halves that.
        (inverse,), (cotangent,) = outputs, cotangents
        halved = np.tri(inverse.type.shape[-1], dtype=inverse.dtype) - _identity(inverse) / 2
        inner = halved * product(cotangent, inverse.mT)
        return [-product(inverse.mT, product((inner + inner.mT) / 2, inverse))]

    L_op = pullback


def invert_lower(lower: TensorVariable) -> TensorVariable:
    """The inverse of each lower triangular matrix."""
    inner = lower.type()
    return _InverseLower([inner], [_solved(inner)], inline=True)(lower)


def whitener(matrices: TensorVariable) -> TensorVariable:
    """The inverse K of M's Cholesky factor, with K·M·Kᵀ = I; NaN unless M is positive definite."""
    inner = matrices.type()
    return _Whitener([inner], [_solved(pt.linalg.cholesky(inner))], inline=True)(matrices)


def is_valid(matrices: TensorVariable, factors: TensorVariable) -> TensorVariable:
    """Whether each matrix is symmetric and positive definite, from its Cholesky or whitener."""
    sds = pt.sqrt(pt.abs(diagonal(matrices)))
    allowed = ASYMMETRY * sds[..., :, None] * sds[..., None, :]
    is_sound = (pt.abs(matrices - matrices.mT) <= allowed) & (pt.abs(factors) < np.inf)
    return pt.all(is_sound, axis=(-2, -1))


def _solved(lower: TensorVariable) -> TensorVariable:
    identity = _identity(lower)
    inverse = pt.linalg.solve_triangular(lower, identity, lower=True, b_ndim=2, check_finite=False)
    return pt.specify_shape(inverse, lower.type.shape)


def _identity(matrices: TensorVariable) -> np.ndarray:
    return np.eye(matrices.type.shape[-1], dtype=matrices.dtype)
