"""How the values of nested groups are laid out: along axes, or in rows with codes.

Levels count from the innermost, 0, outwards.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.grouped import InvalidGroups
from pymc_cs.distributions.long_normal import group_sums, per_row

RESTARTED_CODES = (
    "An inner group's code is in two outer groups. As tensors, codes must not restart: number the "
    "groups with `data.groupby([outer, inner]).ngroup()`."
)


class Layout(ABC):
    #: The number of levels, and the number of trailing axes that hold them.
    depth: int
    n_axes: int

    @abstractmethod
    def total(self, values: Any, level: int) -> TensorVariable:
        """For each group of a level, the sum over its parts."""

    @abstractmethod
    def spread(self, values: Any, level: int) -> TensorVariable:
        """For each part of a level's groups, the value of its group."""


class Wide(Layout):
    """An axis for each level. A total keeps its axis, and so broadcasts against its parts."""

    def __init__(self, depth: int) -> None:
        self.depth = self.n_axes = depth

    def total(self, values: Any, level: int) -> TensorVariable:
        return values.sum(axis=-1 - level, keepdims=True)

    def spread(self, values: Any, level: int) -> TensorVariable:
        return values


class Long(Layout):
    """One axis of rows. ``codes`` is levels × rows, outermost first."""

    n_axes = 1

    def __init__(self, codes: TensorVariable) -> None:
        self.depth = codes.type.shape[0]
        rows = [
            pt.constant(codes.data[level]) if isinstance(codes, Constant) else codes[level]
            for level in reversed(range(self.depth))
        ]
        self._parents = [rows[0], *map(_parents, rows, rows[1:])]

    def total(self, values: Any, level: int) -> TensorVariable:
        return group_sums(values, self._parents[level])

    def spread(self, values: Any, level: int) -> TensorVariable:
        return per_row(values, self._parents[level])


def _parents(inner: TensorVariable, outer: TensorVariable) -> TensorVariable:
    """The outer group of each inner one. A code that no row has goes, empty, into the first."""
    if isinstance(inner, Constant):
        parents = np.zeros(inner.data.max() + 1, dtype="int64")
        parents[inner.data] = outer.data
        return pt.constant(parents)
    parents = pt.set_subtensor(pt.zeros((inner.max() + 1,), dtype="int64")[inner], outer)
    return CheckAndRaise(InvalidGroups, RESTARTED_CODES)(
        parents, pt.all(pt.eq(parents[inner], outer))
    )
