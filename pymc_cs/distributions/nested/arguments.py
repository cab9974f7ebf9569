"""Reading and checking the arguments of the nested distributions."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.parameters import as_float_tensor, as_size, ending_in, length_of


def as_counts(name: str, value: Any) -> list[TensorVariable]:
    """A whole number for each level, as scalar tensors."""
    if isinstance(value, Constant):
        value = value.data
    if isinstance(value, Variable) and value.ndim == 1:
        value = [value[level] for level in range(length_of(value) or 0)]
    if not isinstance(value, list | tuple | np.ndarray) or not getattr(value, "ndim", 1):
        value = ()
    if not len(value):
        raise ValueError(
            f"`{name}` must list a number for each level, outermost first: (3, 2) is 3 inner "
            "groups of 2 members."
        )
    return [as_size(f"{name}[{level}]", count) for level, count in enumerate(value)]


def as_strata(name: str, value: Any, depth: int | None) -> TensorVariable:
    """A tensor with ``depth`` + 1 numbers along its last axis; two or more if depth is None."""
    vector = as_float_tensor(value)
    length = length_of(vector) if vector.ndim else 0
    if depth is None and length is None:
        raise ValueError(f"Pass `d`: the length of `{name}` does not tell the number of levels.")
    expected = max(length or 0, 2) if depth is None else depth + 1
    if length not in (expected, None):
        raise ValueError(
            f"With {expected - 1} level(s), `{name}` must have shape (..., {expected}); got shape "
            f"{vector.type.shape}."
        )
    return ending_in(vector, expected)


def most_parts(codes: Any) -> np.ndarray:
    """The least d that holds these rows. ``codes`` is levels × rows, outermost first."""
    parts = [*codes[1:], np.arange(len(codes[0]))]
    firsts = [np.unique(level, return_index=True)[1] for level in parts]
    return np.array([np.bincount(up[at]).max() for up, at in zip(codes, firsts, strict=True)])
