"""Reading the data, the groups and the covariance of a plain, nested or block normal."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.variable import TensorVariable

from pymc_cs._arguments.labels import as_numbers, encode, require_same_order
from pymc_cs._arguments.memory import require_memory
from pymc_cs.distributions.algebra import resolve_size
from pymc_cs.distributions.dimensions import require_separate_entry_dimension
from pymc_cs.distributions.grouped import GroupedRV, LongRV
from pymc_cs.distributions.layouts import (
    MIXED_PAIRS,
    NO_LABEL,
    NUMBERS_PER_CODE,
    RENUMBER,
    InvalidGroups,
    LongLayout,
    levels,
)
from pymc_cs.distributions.parameters import (
    as_float_tensor,
    as_size,
    current_length,
    current_value,
    given_shape,
    has_tensor,
    length_of,
    shown,
    stacked,
)


class GroupedNormal(Continuous):
    """What the plain, nested and block normals do alike when they enter a model."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> TensorVariable:
        groups = kwargs.get("groups")
        require_aligned([observed, *(groups if isinstance(groups, list | tuple) else [groups])])
        if observed is not None and not has_tensor(observed):
            values = as_numbers(observed, "observed")
            if np.isinf(values).any():
                raise ValueError(f"`observed` of {name!r} has an infinite value.")
            # As a tensor, NaN gets past PyMC's imputation.
            observed = as_float_tensor(values)
            if all(kwargs.get(key) is None for key in ("shape", "size")) and not kwargs.get("dims"):
                kwargs["shape"] = values.shape
        if observed is not None:
            cls._check_observed(name, observed, is_long=groups is not None)
        mu = args[0] if args else kwargs.get("mu")
        require_separate_entry_dimension(name, mu, kwargs.get("dims"))
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def _check_observed(cls, name: str, observed: Any, is_long: bool) -> None:
        """Refuse data that this covariance structure in particular cannot take."""


class RowGroups(NamedTuple):
    """The groups of long data: codes, the outermost labels, and the least d that holds them."""

    codes: TensorVariable
    labels: pd.Index | None
    largest: Any


def read_groups(groups: Any) -> RowGroups:
    """One level of groups, from a label or an integer code for each row."""
    if isinstance(groups, Constant):
        groups = groups.data
    if not isinstance(groups, Variable):
        codes, labels = encode(groups, "groups")
        if (codes < 0).any():
            raise ValueError(f"`groups` has no label in row {np.argmin(codes)}. Drop that row.")
        return RowGroups(pt.constant(codes.astype("int64")), labels, np.bincount(codes).max())
    if groups.ndim != 1 or "int" not in groups.dtype:
        raise ValueError(
            "As a tensor, `groups` must be a vector of integer codes from 0 up, such as "
            f"`pd.factorize` gives; got dtype {groups.dtype} and {groups.ndim} dimension(s)."
        )
    if (now := current_value(groups)) is not None and (now < 0).any():
        raise InvalidGroups(
            f"`groups` has the negative code {now.min()} in row {now.argmin()}, but integer codes "
            f"count from 0 up. {NO_LABEL}"
        )
    if now is not None and (last := int(now.max(initial=0))):
        require_memory(NUMBERS_PER_CODE * last, f"`groups` with the code {last}", RENUMBER)
    return RowGroups(groups, None, LongLayout(groups).largest()[0])


def require_aligned(columns: list) -> None:
    """Refuse pandas objects whose rows are in different orders."""
    indexes = [item.index for item in columns if isinstance(item, pd.Series | pd.DataFrame)]
    for index in indexes[1:]:
        require_same_order(index, indexes[0], "groups")


def chosen_covariance(cov: Any, tau: Any, half_precision: Any) -> tuple[str, Any]:
    """The name and the value of the one argument that was given."""
    options = {"cov": cov, "tau": tau, "half_precision": half_precision}
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            "Give exactly one of `cov`, `tau` and `half_precision`, as a (diagonal, off-diagonal) "
            f"pair; got {' and '.join(given) or 'none'}."
        )
    (name,) = given
    return name, options[name]


def size_for(
    name: str, cov: TensorVariable, d: Any, largest: Any, depth: int = 1, hint: str = ""
) -> TensorVariable:
    """The d of the argument ``name``: as passed, as in its prior, or else the ``largest`` group's.

    If that group does not fit, ``hint`` is the mistake to suggest first.
    """
    size = resolve_size(cov, d, depth)
    if size is None:
        if largest is None:
            raise ValueError(f"Pass `d`: neither `{name}` nor a shape tells the size of a group.")
        return as_size("the size of a group", largest) if depth == 1 else largest
    limit, needed = current_value(size), None if largest is None else current_value(largest)
    if limit is not None and needed is not None and np.any(needed > limit):
        has = f"{needed} members" if depth == 1 else f"up to {shown(needed)} parts, outermost first"
        raise ValueError(
            f"A group has {has}, but `{name}` is for groups of at most d={shown(limit)}. "
            + (f"{hint} Only if a group is truly that large, set" if hint else "Set")
            + f" d={shown(np.maximum(needed, limit))} or more in its prior."
        )
    return size


class NormalArguments:
    """A normal's mean, its groups and its d, checked against each other and the value's shape.

    ``wide`` is the op for wide data, and ``rows`` is None for such data. ``cov`` is the argument
    called ``name``, and ``kwargs`` are for PyMC's ``dist``.
    """

    def __init__(
        self,
        wide: type[GroupedRV],
        mu: Any,
        name: str,
        cov: TensorVariable,
        d: Any,
        rows: RowGroups | None,
        kwargs: dict[str, Any],
        hint: str = "",
    ) -> None:
        self.wide, self.rows, self.kwargs = wide, rows, kwargs
        depth = wide.ndim_supp - wide.has_outcomes
        self.ndim = wide.ndim_supp if rows is None else 1 + wide.has_outcomes
        self.mu = pt.atleast_Nd(as_float_tensor(mu), n=self.ndim)
        self.shape = given_shape(kwargs)
        self._require_axes(depth)
        if wide.has_outcomes:
            self._require_length(-1, "outcomes", cov.type.shape[-1], f"`{name}`")
        if rows is not None:
            self.groups = rows.codes
            self._require_length(-self.ndim, "rows", length_of(rows.codes), "`groups`")
            self.d = size_for(name, cov, d, rows.largest, depth)
            return
        axes = range(-self.ndim, depth - self.ndim)
        widths = self._widths(axes, resolve_size(cov, d, depth))
        for axis, width in zip(axes, widths, strict=False):
            unit = "members" if axis == axes[-1] else "inner groups"
            self._require_length(axis, unit, current_length(width), "a group")
        self.groups = (widths[0] if depth == 1 else stacked(widths)) if widths else None
        self.d = size_for(name, cov, d, self.groups, depth, hint)

    def variable(self, cov: TensorVariable, long: type[LongRV], by_row: type[LongRV]) -> Any:
        """The random variable with the covariance ``cov``, from whichever op suits the data."""
        if self.rows is None:
            return self.build(self.wide, self.mu, cov)
        return self.build(by_row if self.is_by_row(cov) else long, self.mu, cov)

    def build(self, op: type[GroupedRV], mu: TensorVariable, cov: TensorVariable) -> Any:
        """The random variable of this op. PyMC 6 may ask for the next random state before it."""
        if self.shape is not None and cov.ndim - op.ndims_params[1] > len(self.shape) - self.ndim:
            raise ValueError(
                f"The covariance is a batch, of shape {cov.type.shape}, but the value has no axis "
                "for that, and would be counted once for each item."
            )
        result = op.distribution.dist([mu, cov, self.d, self.groups], **self.kwargs)
        if self.rows is not None:
            (result[-1] if isinstance(result, tuple) else result).owner.op.labels = self.rows.labels
        return result

    def is_by_row(self, cov: TensorVariable) -> bool:
        """Whether long data have a covariance for each row, and not a batch of covariances."""
        axis = -1 - self.wide.ndims_params[1]
        if (batch_ndim := cov.ndim + axis) < 0:
            return False
        n_rows, index = length_of(self.groups), _row_index(cov)
        length = cov.type.shape[axis] or (None if index is None else length_of(index))
        if self.shape is None:
            is_unbatched = (
                self.kwargs.get("size") is None and self.mu.ndim - self.ndim <= batch_ndim
            )
            by_row = is_unbatched and length == n_rows
        else:
            batch = self.shape[: -self.ndim]
            by_row = len(batch) <= batch_ndim or (
                length not in (None, 1, current_length(batch[-1])) and length == n_rows
            )
        if not by_row or (length == 1 and n_rows != 1):
            return False
        if None not in (length, n_rows) and length != n_rows:
            raise ValueError(
                f"There are {length} covariances for {n_rows} rows. Long data take one, or one for "
                "each row, such as `sigma[arm]` with the arm of each row."
            )
        # The covariances themselves are compared whenever the variable is evaluated.
        items = current_value(cov if index is None else index)
        codes = current_value(levels(self.groups, 1)[0])
        if items is not None and codes is not None and batch_ndim == 0 and len(items) == len(codes):
            _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
            if (items != items[first[inverse]]).any():
                raise InvalidGroups(MIXED_PAIRS)
        return True

    def _widths(self, axes: range, d: TensorVariable | None) -> list[TensorVariable]:
        """The lengths of a wide group's axes: from the shape, or else from ``mu`` and ``d``."""
        mu = self.mu
        if self.shape is not None:
            lengths = [self.shape[axis] for axis in axes]
        elif d is None and all(mu.type.broadcastable[axis] for axis in axes):
            lengths = []
        else:
            lengths = [
                limit if mu.type.broadcastable[axis] else mu.type.shape[axis] or mu.shape[axis]
                for axis, limit in zip(
                    axes, [1] * len(axes) if d is None else levels(d, 0), strict=True
                )
            ]
        return [as_size("the length of a group's axis", length, 1) for length in lengths]

    def _require_axes(self, depth: int) -> None:
        if self.shape is not None and len(self.shape) < self.ndim:
            names = ["inner groups"] * (depth - 1) + ["members"] if self.rows is None else ["rows"]
            raise ValueError(
                f"The value must end in {' × '.join(names + ['outcomes'] * self.wide.has_outcomes)}"
                f", but has {len(self.shape)} axes."
                + (" For long data, pass `groups`." if self.rows is None else "")
            )
        if self.shape is not None and self.mu.ndim > len(self.shape):
            raise ValueError(f"`mu` has {self.mu.ndim} axes, but the value only {len(self.shape)}.")

    def _require_length(self, axis: int, unit: str, expected: int | None, source: str) -> None:
        of_value = None if self.shape is None else current_length(self.shape[axis])
        of_mu = None if self.mu.type.broadcastable[axis] else self.mu.type.shape[axis]
        for what, length in (("The value", of_value), ("`mu`", of_mu)):
            if None not in (length, expected) and length != expected:
                raise ValueError(f"{what} has {length} {unit}, but {source} has {expected}.")


def _row_index(cov: TensorVariable) -> TensorVariable | None:
    """The ``arm`` of a covariance that was written ``sigma[arm]``."""
    is_indexed = "AdvancedSubtensor" in type(cov.owner and cov.owner.op).__name__
    return cov.owner.inputs[1] if is_indexed and len(cov.owner.inputs) == 2 else None
