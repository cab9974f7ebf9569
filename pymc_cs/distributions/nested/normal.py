"""The normal distribution of groups within groups."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_shape
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.variable import TensorVariable

from pymc_cs._arguments.labels import require_same_order
from pymc_cs.distributions.nested import strata
from pymc_cs.distributions.nested.arguments import (
    as_counts,
    as_groupings,
    as_strata,
    length_of,
    most_parts,
    read_nested_groups,
    stacked,
)
from pymc_cs.distributions.nested.covariance import NestedCSCovarianceRV
from pymc_cs.distributions.nested.forms import LongNested, LongNestedRV, WideNestedRV, wide_form
from pymc_cs.distributions.normal import CSNormal, read_observed
from pymc_cs.distributions.parameters import (
    as_float_tensor,
    current_length,
    current_value,
    last_axis,
)


class NestedCSNormal(Continuous):
    r"""A normal distribution for groups within groups, with one covariance for each level.

    Two members have the covariance of the innermost group that they share, and are independent if
    they share none. No matrix is built: the density and draws take time linear in the number of
    observations, and any level's component may be negative. NaN in ``observed`` marks an absent
    member, which is integrated out exactly and not imputed. With one level it is :class:`CSNormal`.

    ==========  ============================================================
    Support     real arrays
    Mean        :math:`\mu`
    Covariance  the entry of ``cov`` for the innermost group shared
    ==========  ============================================================

    Parameters
    ----------
    mu : tensor_like
        The mean, which broadcasts against the value.
    cov : tensor_like, shape (..., levels + 1)
        The variance, the covariance in an innermost group, and so on outwards: a value of
        :class:`NestedCSCovariance`.
    d : sequence of int, optional
        The most parts that a group of each level may have, outermost first. By default it is read
        from the prior or, without one, from the data.
    groups : list of array_like, or DataFrame, optional
        For long data, each level's label for each row, outermost first. An inner label counts only
        inside its outer group, as in ``(1|outer/inner)``. Integer codes in a ``pm.Data`` must
        instead number each level's groups across all the data. Without ``groups``, the value's last
        axes hold one outermost group: (..., inner groups, members).

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.NestedCSCovariance("sigma", d=(2, 3), alpha=(2, 2, 2), lam=(1, 1, 1))
    ...     wide = cs.NestedCSNormal("wide", 0, sigma, observed=np.ones((5, 2, 3)))
    ...     school, room = list("aaabb"), [1, 1, 2, 1, 1]
    ...     long = cs.NestedCSNormal("long", 0, sigma, groups=[school, room], observed=np.ones(5))
    """

    rv_type = None

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> TensorVariable:
        if (groups := kwargs.get("groups")) is not None:
            _require_aligned([observed, *as_groupings(groups)])
        observed = read_observed(name, observed, kwargs)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls, mu: Any = 0.0, cov: Any = None, *, d: Any = None, groups: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """The distribution, outside a model."""
        if cov is None:
            raise ValueError(
                "Pass `cov`: the variance, then the covariances from the innermost out."
            )
        counts = None if d is None else as_counts("d", d)
        groupings = None if groups is None else as_groupings(groups)
        if counts and groupings and len(counts) != len(groupings):
            raise ValueError(f"`d` has {len(counts)} level(s), but `groups` {len(groupings)}.")
        cov = as_strata("cov", cov, len(counts or groupings or ()) or None)
        if cov.type.shape[-1] == 2:
            one_level = {"d": counts and counts[0], "groups": groupings and groupings[0]}
            return CSNormal.dist(mu, cov, **one_level, **kwargs)
        n_axes = 1 if groupings else cov.type.shape[-1] - 1
        mu, limits = pt.atleast_Nd(as_float_tensor(mu), n=n_axes), _limits(cov, counts)
        _require_axes(mu, cov, n_axes, convert_shape(kwargs.get("shape")))
        if groupings:
            return _long(mu, cov, limits, groupings, kwargs)
        return _wide(mu, cov, limits, kwargs)


NestedCSNormal.register(WideNestedRV)
NestedCSNormal.register(LongNestedRV)


def _long(mu: Any, cov: Any, d: Any, groupings: list, kwargs: dict) -> TensorVariable:
    _require_aligned(groupings)
    levels, labels = read_nested_groups(groupings)
    n_rows = length_of(levels[0])
    of_mu = None if mu.type.broadcastable[-1] else mu.type.shape[-1]
    for what, length in (("the value", current_length(last_axis(kwargs))), ("`mu`", of_mu)):
        if None not in (length, n_rows) and length != n_rows:
            raise ValueError(
                f"The last axis of {what} has length {length}, but `groups` has {n_rows} rows."
            )
    now = [current_value(level) for level in levels]
    needed = None if any(level is None for level in now) else most_parts(now)
    if d is None and needed is None:
        raise ValueError("Pass `d`: neither `cov` nor `groups` tells the sizes of the groups.")
    d = pt.constant(needed, dtype="int64") if d is None else d
    _require_room(cov, d, needed)
    result = LongNested.dist([mu, cov, d, stacked(levels)], **kwargs)
    (result[-1] if isinstance(result, tuple) else result).owner.op.labels = labels
    return result


def _wide(mu: Any, cov: Any, d: Any, kwargs: dict) -> TensorVariable:
    depth, shape = cov.type.shape[-1] - 1, convert_shape(kwargs.get("shape"))
    if shape is not None:
        lengths = list(shape)[-depth:]
    elif d is None and all(mu.type.broadcastable[-depth:]):
        raise ValueError("Pass `d`: neither `cov` nor a shape tells the sizes of the groups.")
    else:
        limits = [1] * depth if d is None else as_counts("d", d, 1)
        lengths = [
            limits[at] if mu.type.broadcastable[at] else mu.type.shape[at] or mu.shape[at]
            for at in range(-depth, 0)
        ]
    widths = stacked(as_counts("shape", lengths, 1))
    needed, of_mu = current_value(widths), mu.type.shape[-depth:]
    if needed is not None and any(
        m not in (None, 1, n) for m, n in zip(of_mu, needed, strict=True)
    ):
        raise ValueError(
            f"The last axes of `mu` have lengths {of_mu}, but a group has {_shown(needed)}."
        )
    d = widths if d is None else d
    _require_room(cov, d, needed)
    return wide_form(depth).dist([mu, cov, d, widths], **kwargs)


def _require_axes(mu: Any, cov: Any, n_axes: int, shape: Any) -> None:
    """PyMC would count the data once for each item along an axis that they lack."""
    if shape is None:
        return
    ndim = len(tuple(shape))
    if ndim < n_axes:
        raise ValueError(
            f"Wide data need an axis for each of the {n_axes} levels, but the value has {ndim}. "
            "For long data, pass `groups`."
        )
    if mu.ndim > ndim:
        raise ValueError(f"`mu` has {mu.ndim} axes, but the value has only {ndim}.")
    if cov.ndim - 1 > ndim - n_axes:
        raise ValueError(
            f"`cov` is a batch, of shape {cov.type.shape}, but the value has no axis for that. "
            "For a covariance in each arm, give each arm's rows a NestedCSNormal of their own."
        )


def _require_aligned(columns: list) -> None:
    indexes = [column.index for column in columns if isinstance(column, pd.Series)]
    for index in indexes[1:]:
        require_same_order(index, indexes[0], "groups")


def _limits(cov: Variable, counts: list | None) -> TensorVariable | None:
    """The d that was passed, or that of the priors which ``cov`` is computed from if they agree."""

    def inputs(item: Variable) -> list[Variable]:
        return (
            [] if not item.owner or isinstance(item.owner.op, MeasurableOp) else item.owner.inputs
        )

    nodes = [item.owner for item in walk([cov], inputs) if item.owner]
    found = [node.inputs[2] for node in nodes if isinstance(node.op, NestedCSCovarianceRV)]
    found = [d for d in found if d.type.shape[0] + 1 == cov.type.shape[-1]]
    prior = found[0] if len({str(current_value(d)) for d in found}) == 1 else None
    if counts is None:
        return prior
    asked, limit = current_value(stacked(counts)), None if prior is None else current_value(prior)
    if asked is not None and limit is not None and np.any(asked > limit):
        raise ValueError(
            f"d={_shown(asked)} is larger than the d={_shown(limit)} of the prior, whose values "
            f"need not be positive definite at that size. Give the prior d={_shown(asked)}."
        )
    return stacked(counts)


def _require_room(cov: Any, d: Any, needed: np.ndarray | None) -> None:
    limit = current_value(d)
    if limit is None:
        return
    if needed is not None and np.any(needed > limit):
        raise ValueError(
            f"The groups have up to {_shown(needed)} parts, outermost first, but `cov` is for at "
            f"most d={_shown(limit)}. Set d={_shown(np.maximum(needed, limit))} in its prior."
        )
    if isinstance(cov, Constant):
        eigenvalues = strata.to_eigenvalues(cov.data, limit)
        outside = ~np.all((eigenvalues > 0) & np.isfinite(eigenvalues), axis=-1)
        if outside.any():
            raise ParameterValueError(
                f"`cov` = {_shown(cov.data[outside][0])} is not positive definite for "
                f"d={_shown(limit)}: its eigenvalues are {_shown(eigenvalues[outside][0])}. It "
                "lists the variance, and then the covariances from the innermost group out."
            )


def _shown(numbers: np.ndarray) -> str:
    return f"({', '.join(f'{number:.10g}' for number in numbers)})"
