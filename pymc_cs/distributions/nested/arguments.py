"""Reading and checking the arguments of the nested distributions."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.grouped import InvalidGroups
from pymc_cs.distributions.long_normal import read_groups
from pymc_cs.distributions.nested.layouts import RESTARTED_CODES
from pymc_cs.distributions.parameters import as_float_tensor, as_size, current_length, current_value


def length_of(vector: TensorVariable) -> int | None:
    """The length of the last axis, as far as it is known now."""
    return vector.type.shape[-1] or current_length(vector.shape[-1])


def as_counts(name: str, value: Any, minimum: int = 2) -> list[TensorVariable]:
    """A whole number for each level."""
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
    return [as_size(f"{name}[{level}]", count, minimum) for level, count in enumerate(value)]


def stacked(items: list[TensorVariable]) -> TensorVariable:
    if all(isinstance(item, Constant) for item in items):
        return pt.constant(np.array([item.data for item in items]), dtype="int64")
    return pt.stack([item.astype("int64") for item in items])


def as_strata(name: str, value: Any, depth: int | None) -> TensorVariable:
    """A tensor with ``depth`` + 1 numbers along its last axis, where any depth is told by it."""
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
    if vector.type.shape[-1] is None:
        vector = pt.specify_shape(vector, (*[None] * (vector.ndim - 1), expected))
    return vector


def as_groupings(groups: Any) -> list[Any]:
    """The labels of each level."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    is_list = isinstance(groups, list | tuple) and len(groups) > 0
    if not is_list or any(isinstance(item, str) or np.isscalar(item) for item in groups):
        raise ValueError(
            "`groups` must list the rows' labels for each level, outermost first, as in "
            "`groups=[data['school'], data['class']]`."
        )
    return list(groups)


def read_nested_groups(groupings: list[Any]) -> tuple[list[TensorVariable], pd.Index | None]:
    """Each level's codes, which number its groups across all the data; and the outermost labels."""
    codes, labels, _ = map(list, zip(*map(read_groups, groupings), strict=True))
    lengths = [length_of(level) for level in codes]
    if len(set(lengths) - {None}) > 1:
        raise ValueError(f"Each level of `groups` needs a label per row; got lengths {lengths}.")
    for level in range(1, len(codes)):
        outer, inner = current_value(codes[level - 1]), current_value(codes[level])
        if outer is None or inner is None:
            continue
        pairs = np.unique(outer.astype("int64") * (inner.max() + 1) + inner, return_inverse=True)
        n_outer, n_inner, n_pairs = len(np.unique(outer)), len(np.unique(inner)), len(pairs[0])
        if 1 < n_inner < n_pairs == n_outer:
            raise ValueError(
                f"Each group of `groups[{level - 1}]` lies inside one of `groups[{level}]`. List "
                "the outermost level first."
            )
        if isinstance(codes[level - 1], Constant) and isinstance(codes[level], Constant):
            codes[level] = pt.constant(pairs[1], dtype="int64")
        elif n_pairs > n_inner:
            raise InvalidGroups(RESTARTED_CODES)
    return codes, labels[0]


def most_parts(codes: Any) -> np.ndarray:
    """The least d that holds these rows. ``codes`` is levels × rows, outermost first."""
    parts = [*codes[1:], np.arange(len(codes[0]))]
    firsts = [np.unique(level, return_index=True)[1] for level in parts]
    return np.array([np.bincount(up[at]).max() for up, at in zip(codes, firsts, strict=True)])
