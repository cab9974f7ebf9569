"""The cone's algebra on (diagonal, off-diagonal) pairs, for NumPy arrays and tensors alike.

Every function is batched over leading axes. Tensors give tensors, and everything else arrays.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.variable import TensorVariable

from pymc_cs._arguments.checks import whole_number
from pymc_cs._arguments.memory import require_memory
from pymc_cs.distributions.cone_prior import ConeRV
from pymc_cs.distributions.parameters import (
    as_float_tensor,
    as_pair,
    as_size,
    current_length,
    current_value,
    has_tensor,
    shown,
)
from pymc_cs.engine import cone


class InversePair(OpFromGraph):
    """(pair, d) → the inverse's pair. A separate op, so that a model's reader can spot it."""


def size_of(cov: Variable, depth: int = 1) -> TensorVariable | None:
    """The d of the priors of ``depth`` levels that ``cov`` is computed from, if they agree."""

    def stops(variable: Variable) -> bool:
        return variable.owner is None or isinstance(variable.owner.op, MeasurableOp | InversePair)

    sizes = []
    for variable in walk([cov], lambda item: [] if stops(item) else item.owner.inputs):
        op = variable.owner and variable.owner.op
        if isinstance(op, ConeRV):
            sizes.append(op.dist_params(variable.owner)[0])
        elif isinstance(op, InversePair):
            sizes.append(variable.owner.inputs[1])
    sizes = [size for size in sizes if size.type.shape == (() if depth == 1 else (depth,))]
    values = {id(size) if (now := current_value(size)) is None else shown(now) for size in sizes}
    return sizes[0] if len(values) == 1 else None


def resolve_size(cov: TensorVariable, d: Any, depth: int = 1) -> TensorVariable | None:
    """``d`` as a tensor, or failing that the d of the prior. For several levels it is a vector."""
    if d is None:
        return size_of(cov, depth)
    d = as_size("d", d) if depth == 1 else d
    is_prior = depth > 1 or (cov.owner and isinstance(cov.owner.op, ConeRV))
    if is_prior and (size := size_of(cov, depth)) is not None:
        asked, limit = current_value(d), current_value(size)
        if asked is not None and limit is not None and np.any(asked > limit):
            raise ValueError(
                f"d={shown(asked)} is larger than the d={shown(limit)} of the prior, whose values "
                f"need not be positive definite at that size. Give the prior d={shown(asked)}."
            )
    return d


def _read(pair: Any, d: Any, check: bool) -> tuple[Any, Any, Any]:
    """The array library that suits the pair, the pair and d. Only numbers can be checked."""
    if has_tensor(pair) or has_tensor(d):
        pair = as_pair("pair", pair)
        d = resolve_size(pair, d)
        if d is None:
            raise ValueError("Pass `d`: the pair does not come from one prior that names it.")
        return pt, pair, d
    pair = np.asarray(pair, dtype=float)
    if pair.shape[-1:] != (2,):
        raise ValueError(f"`pair` must have shape (..., 2); got shape {pair.shape}.")
    require_memory(2 * pair.size, f"{pair.size // 2:,} pairs", "Pass them in batches.")
    d = whole_number("d", d, 2)
    if check:
        cone.require_in_cone("pair", pair, d)
    return np, pair, d


def cs_matrix(pair: Any, d: Any = None, *, check: bool = True) -> Any:
    """The d×d matrix with this (diagonal, off-diagonal).

    ``d`` is read from the prior where the pair comes from one. Numbers outside the cone are an
    error, unless ``check`` is false. So is a matrix that would not fit in memory.

    Examples
    --------
    >>> cs.cs_matrix((2, -0.5), d=3)
    array([[ 2. , -0.5, -0.5],
           [-0.5,  2. , -0.5],
           [-0.5, -0.5,  2. ]])
    """
    xp, pair, d = _read(pair, d, check)
    batch = pair.shape[:-1] if xp is np else filter(None, pair.type.shape[:-1])
    if size := d if xp is np else current_length(d):
        remedy = "CSNormal, cs_inverse and cs_logdet work on the pair, and need no matrix."
        require_memory((2 + 3 * math.prod(batch)) * size**2, f"A matrix with d={size}", remedy)
    eye = xp.eye(d)
    return pair[..., 0, None, None] * eye + pair[..., 1, None, None] * (1 - eye)


def in_cone(pair: Any, d: Any = None) -> Any:
    """Whether the pair's matrix is positive definite.

    Examples
    --------
    >>> cs.in_cone([(1, -0.2), (1, -0.3)], d=5)
    array([ True, False])
    """
    _, pair, d = _read(pair, d, check=False)
    between, within = cone.eigenvalues(pair[..., 0], pair[..., 1], d)
    return (between > 0) & (within > 0) & (between < np.inf)


def cs_det(pair: Any, d: Any = None) -> Any:
    """The determinant of the pair's matrix: the product of its eigenvalues."""
    _, pair, d = _read(pair, d, check=False)
    between, within = cone.eigenvalues(pair[..., 0], pair[..., 1], d)
    return between * within ** (d - 1)


def cs_logdet(pair: Any, d: Any = None) -> Any:
    """The log determinant of a pair in the cone, which does not overflow at large d."""
    xp, pair, d = _read(pair, d, check=True)
    between, within = cone.eigenvalues(pair[..., 0], pair[..., 1], d)
    return xp.log(between) + (d - 1) * xp.log(within)


def cs_inverse(pair: Any, d: Any = None) -> Any:
    """The pair of the inverse matrix, which is compound symmetric too.

    Examples
    --------
    >>> cs.cs_inverse((2, 1), d=3)
    array([ 0.75, -0.25])
    """
    xp, pair, d = _read(pair, d, check=True)

    def inverse(pair: Any, d: Any) -> Any:
        return xp.stack(cone.inverse_entries(pair[..., 0], pair[..., 1], d), axis=-1)

    if xp is np:
        return inverse(pair, d)
    inputs = [pair.type(), d.type()]
    return InversePair(inputs, [inverse(*inputs)], inline=True)(pair, d)


def cov_to_precision(pair: Any, d: Any = None, *, half: bool = False) -> Any:
    """The pair of Σ⁻¹ from that of Σ; with ``half``, the pair of ½Σ⁻¹."""
    inverse = cs_inverse(pair, d)
    return inverse / 2 if half else inverse


def precision_to_cov(pair: Any, d: Any = None, *, half: bool = False) -> Any:
    """The pair of Σ from that of Σ⁻¹; with ``half``, from that of ½Σ⁻¹."""
    return cov_to_precision(pair, d, half=half)  # the map is its own inverse


def nearest_cs(matrix: Any) -> Any:
    """The pair of the compound-symmetric matrix nearest in Frobenius norm.

    It is the mean diagonal and mean off-diagonal entry, and lies in the cone if ``matrix`` is
    positive definite.

    Examples
    --------
    >>> cs.nearest_cs([[1, 0.5], [0.5, 3]])
    array([2. , 0.5])
    """
    if has_tensor(matrix):
        xp, matrix = pt, as_float_tensor(matrix)
        shape = matrix.type.shape
    else:
        xp, matrix = np, np.asarray(matrix, dtype=float)
        shape = matrix.shape
    known = {length for length in shape[-2:] if length is not None}
    if len(shape) < 2 or len(known) > 1 or min(known, default=2) < 2:
        raise ValueError(f"`matrix` must be square and at least 2×2; got shape {shape}.")
    d = matrix.shape[-1]
    if xp is np:
        require_memory(
            matrix.size + 2 * d**2, f"Averaging a matrix with d={d}", "Use a part of it."
        )
    eye = xp.eye(d)
    diagonal, rest = ((matrix * part).sum(axis=(-2, -1)) for part in (eye, 1 - eye))
    return xp.stack([diagonal / d, rest / (d * (d - 1))], axis=-1)
