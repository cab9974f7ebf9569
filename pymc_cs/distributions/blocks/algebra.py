"""Pairs of q×q blocks, shape (..., 2, q, q): reading them, their eigenblocks and their inverse."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.algebra import InversePair
from pymc_cs.distributions.blocks.matrices import gram, whitener
from pymc_cs.distributions.parameters import as_float_tensor, current_value, ending_in
from pymc_cs.engine import cone
from pymc_cs.engine.outcomes.wishart import is_positive_definite


class InverseBlocks(InversePair):
    """(blocks, d) → the blocks of the inverse matrix."""


def as_blocks(name: str, value: Any) -> TensorVariable:
    """A tensor of shape (..., 2, q, q), with those three lengths in its type."""
    blocks = as_float_tensor(value)
    shape = blocks.type.shape
    if None in shape[-3:] and (now := current_value(blocks)) is not None:
        shape = now.shape
    widths = {length for length in shape[-2:] if length is not None}
    if len(shape) < 3 or shape[-3] not in (2, None) or len(widths) > 1 or 0 in widths:
        raise ValueError(
            f"`{name}` must be a pair of square matrices, with shape (..., 2, q, q) for q "
            f"outcomes; got shape {shape}."
        )
    if not widths:
        raise ValueError(
            f"The number of outcomes cannot be told from `{name}`. Fix its shape, (2, q, q), with "
            "`pytensor.tensor.specify_shape`."
        )
    return ending_in(blocks, 2, *[widths.pop()] * 2)


def require_in_cone(name: str, blocks: np.ndarray, d: int) -> None:
    """Refuse numbers whose matrix for d members is not symmetric and positive definite."""
    parts = cone.eigenvalues(blocks[..., 0, :, :], blocks[..., 1, :, :], d)
    for part, sum_of in zip(parts, (f"+ {d - 1} ×", "−"), strict=True):
        if not is_positive_definite(part):
            raise ParameterValueError(
                f"`{name}` is not positive definite with d={d}: its diagonal block {sum_of} its "
                "off-diagonal block must be a symmetric, positive definite matrix."
            )


def to_eigenblocks(blocks: TensorVariable, d: Any) -> TensorVariable:
    return pt.stack(cone.eigenvalues(blocks[..., 0, :, :], blocks[..., 1, :, :], d), axis=-3)


def to_blocks(eigenblocks: TensorVariable, d: Any) -> TensorVariable:
    return pt.stack(cone.entries(eigenblocks[..., 0, :, :], eigenblocks[..., 1, :, :], d), axis=-3)


def between_of_size(blocks: TensorVariable, sizes: Any) -> TensorVariable:
    """The covariance of √size × a group's mean. For size 0, it is the within eigenblock."""
    return blocks[..., 0, :, :] + (sizes[..., None, None] - 1) * blocks[..., 1, :, :]


def inverse_blocks(blocks: TensorVariable, d: TensorVariable) -> TensorVariable:
    """The blocks of the inverse, whose eigenblocks are the inverses of these."""
    inputs = [blocks.type(), d.type()]
    inverse = to_blocks(gram(whitener(to_eigenblocks(*inputs))), inputs[1])
    inverse = pt.specify_shape(inverse, blocks.type.shape)
    return InverseBlocks(inputs, [inverse], inline=True)(blocks, d)
