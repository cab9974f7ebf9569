"""How the members of groups are laid out in a value: along axes, or in rows with group codes.

Every grouped density is written against ``GroupLayout``, and so serves wide and long data alike.
Levels count outwards from the innermost groups, which are level 0. The *parts* of a group are its
members at level 0, and otherwise the groups of the level below.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_cs._arguments.memory import MOST_BYTES

NO_LABEL = "pandas gives the code −1 to a missing or unknown label: drop such rows."
MIXED_PAIRS = "The rows of one group have different pairs or covariances, but a group has only one."
RESTARTED_CODES = (
    "An inner group's code is in two outer groups. As tensors, codes must not restart: number the "
    "groups with `data.groupby([outer, inner]).ngroup()`."
)
RENUMBER = "Codes number the groups, and are not IDs: `pd.factorize` makes them from IDs."
#: A density holds about this many numbers for every code up to the largest.
NUMBERS_PER_CODE = 10
_TOO_LARGE = (
    "A group has more members than the d of its covariance allows. Check the data that were set, "
    "or give the prior a d as large as any group that you will use."
)


class InvalidGroups(ValueError, AssertionError):
    """The data's groups do not fit the model. PyTensor's own checks raise the second type."""


class GroupLayout(ABC):
    """Sums over groups. ``shape`` has the lengths of the ``axes`` that hold the members.

    Those axes are a value's last, but for one more if it ``has_outcomes``.
    """

    #: Whether the covariance has an axis of rows.
    by_row = False

    def __init__(self, shape: list[Any], depth: int, has_outcomes: bool) -> None:
        self.shape, self.depth, self.has_outcomes = shape, depth, has_outcomes
        self.axes = tuple(axis - has_outcomes for axis in range(-len(shape), 0))

    @abstractmethod
    def total(self, values: Any, level: int = 0) -> TensorVariable:
        """For each group of a level, the sum over its parts."""

    @abstractmethod
    def spread(self, values: Any, level: int = 0) -> TensorVariable:
        """For each part of a level's groups, the value of its group."""

    def covariances(self, cov: TensorVariable, ndim: int, level: int = 0) -> TensorVariable:
        """Covariances of ``ndim`` axes each, made to broadcast against a level's groups."""
        return pt.expand_dims(cov, tuple(range(-ndim - len(self.axes), -ndim)))

    def sizes(self) -> TensorVariable:
        """The size of each innermost group, if no member is absent."""
        return self.total(pt.ones((*self.shape, *[1] * self.has_outcomes)))

    def centred(self, value: Any, mu: Any) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        """Each innermost group's size and mean residual, and each member's deviation from that.

        A member that is all NaN is absent: it is not counted, and its deviation is zero.
        """
        absent = pt.isnan(value)
        present = ~(absent.all(axis=-1, keepdims=True) if self.has_outcomes else absent)
        sizes = self.total(present.astype("floatX"))
        # A mean that all members share stays out of the sums, which are then constants.
        is_shared = all(mu.type.broadcastable[axis] for axis in self.axes)
        values = value if is_shared else value - mu
        means = self.total(pt.switch(present, values, 0)) / pt.maximum(sizes, 1)
        deviations = pt.switch(present, values - self.spread(means), 0)
        return sizes, pt.switch(sizes > 0, means - mu, 0) if is_shared else means, deviations

    def part_counts(self, sizes: TensorVariable) -> list[TensorVariable]:
        """For each level, the number of occupied parts in each of its groups."""
        counts = [sizes]
        for level in range(1, self.depth):
            counts.append(self.total((counts[-1] > 0).astype("floatX"), level))
        return counts

    def if_groups_fit(self, value: Any, sizes: TensorVariable, d: Any) -> TensorVariable:
        """``value``, behind a check that no group exceeds d: data can be swapped at any time."""
        limits = [d[-1 - level] for level in range(self.depth)] if d.ndim else [d]
        fits = map(pt.all, map(pt.le, self.part_counts(sizes), limits))
        return CheckAndRaise(InvalidGroups, _TOO_LARGE)(value, *fits)


class WideLayout(GroupLayout):
    """An axis for each level, of these ``widths``. A total keeps its axis, and so broadcasts."""

    def __init__(self, widths: TensorVariable, has_outcomes: bool = False) -> None:
        shape = [
            int(item.data) if isinstance(item, Constant) else item for item in levels(widths, 0)
        ]
        super().__init__(shape, len(shape), has_outcomes)

    def total(self, values: Any, level: int = 0) -> TensorVariable:
        return values.sum(axis=self.axes[-1 - level], keepdims=True)

    def spread(self, values: Any, level: int = 0) -> TensorVariable:
        return values


class LongLayout(GroupLayout):
    """One axis of rows. ``codes`` has each row's group, or is levels × rows, outermost first."""

    def __init__(self, codes: Any, has_outcomes: bool = False, by_row: bool = False) -> None:
        self.codes, self.by_row = levels(codes, 1)[::-1], by_row
        super().__init__([codes.type.shape[-1] or codes.shape[-1]], len(self.codes), has_outcomes)
        self._parents = [self.codes[0], *map(_parents, self.codes, self.codes[1:])]

    def total(self, values: Any, level: int = 0) -> TensorVariable:
        # The parts go first, because indexing the leading axis is what every backend does natively.
        parts, parents = pt.moveaxis(values, self.axes[0], 0), self._parents[level]
        if isinstance(parents, Constant) and parts.ndim == 1:
            zeros = pt.as_tensor_variable(np.zeros(_n_groups(parents), dtype=parts.dtype))
        else:
            lengths = [parts.type.shape[at] or parts.shape[at] for at in range(1, parts.ndim)]
            zeros = pt.zeros((_n_groups(parents), *lengths), dtype=parts.dtype)
        return pt.moveaxis(pt.inc_subtensor(zeros[parents], parts), 0, self.axes[0])

    def spread(self, values: Any, level: int = 0) -> TensorVariable:
        if values.type.broadcastable[self.axes[0]]:
            return values
        return take(values, self._parents[level], self.axes[0])

    def covariances(self, cov: TensorVariable, ndim: int, level: int = 0) -> TensorVariable:
        if not self.by_row:
            return super().covariances(cov, ndim, level)
        axis, tolerance = -1 - ndim, 1e-6 * _scales(cov, ndim)
        outermost = self.codes[-1]
        differs = pt.abs(take(cov, _one_row_each(outermost)[outermost], axis) - cov) > tolerance
        of_groups = take(cov, _one_row_each(self.codes[level]), axis)
        return CheckAndRaise(InvalidGroups, MIXED_PAIRS)(of_groups, ~differs.any())

    def largest(self) -> TensorVariable:
        """The most parts that a group of each level has, outermost first."""
        counts = self.part_counts(self.sizes())
        return pt.stack([count.max() for count in reversed(counts)]).astype("int64")


def levels(tensor: TensorVariable, ndim: int) -> list[TensorVariable]:
    """The items of ``ndim`` axes that are stacked in ``tensor``; or itself, if it is one."""
    if tensor.ndim == ndim:
        return [tensor]
    if isinstance(tensor, Constant):
        return [pt.constant(item, dtype=tensor.dtype) for item in tensor.data]
    return [tensor[level] for level in range(tensor.type.shape[0])]


def take(values: TensorVariable, positions: TensorVariable, axis: int) -> TensorVariable:
    """``np.take``, by indexing the leading axis."""
    return pt.moveaxis(pt.moveaxis(values, axis, 0)[positions], 0, axis)


def _scales(cov: TensorVariable, ndim: int) -> TensorVariable:
    """The size that each entry of a covariance could have, from the variances in it."""
    if ndim == 1:
        return pt.abs(cov[..., :1])
    sds = pt.sqrt(pt.abs(cov[..., :1, :, :].diagonal(axis1=-2, axis2=-1)))
    return sds[..., :, None] * sds[..., None, :]


def _n_groups(codes: TensorVariable) -> Any:
    if isinstance(codes, Constant):
        return int(codes.data.max()) + 1
    count = codes.max().astype("int64") + 1
    has_room = count <= int(MOST_BYTES / 8 / NUMBERS_PER_CODE)
    count = CheckAndRaise(InvalidGroups, f"A group code is too large. {RENUMBER}")(count, has_room)
    is_sound = codes.min() >= 0
    return CheckAndRaise(InvalidGroups, f"A group code is negative. {NO_LABEL}")(count, is_sound)


def _one_row_each(codes: TensorVariable) -> TensorVariable:
    """A row of each group. A code that no row has gets the first row."""
    rows = pt.zeros((_n_groups(codes),), dtype="int64")
    return pt.set_subtensor(rows[codes], pt.arange(codes.shape[0]))


def _parents(inner: TensorVariable, outer: TensorVariable) -> TensorVariable:
    """The outer group of each inner one. A code that no row has goes, empty, into the first."""
    if isinstance(inner, Constant):
        parents = np.zeros(_n_groups(inner), dtype="int64")
        parents[inner.data] = outer.data
        return pt.constant(parents)
    parents = pt.set_subtensor(pt.zeros((_n_groups(inner),), dtype="int64")[inner], outer)
    is_nested = pt.all(pt.eq(parents[inner], outer))
    return CheckAndRaise(InvalidGroups, RESTARTED_CODES)(parents, is_nested)
