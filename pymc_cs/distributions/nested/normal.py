"""The normal distribution of groups within groups."""

from typing import Any

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.arguments import GroupedNormal, NormalArguments
from pymc_cs.distributions.nested import strata
from pymc_cs.distributions.nested.arguments import as_counts, as_strata
from pymc_cs.distributions.nested.forms import LongNestedRV, NestedRV, RowNestedRV, wide_op
from pymc_cs.distributions.nested.layouts import as_groupings, read_nested_groups
from pymc_cs.distributions.normal import CSNormal
from pymc_cs.distributions.parameters import current_value, shown, stacked


class NestedCSNormal(GroupedNormal):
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
        :class:`NestedCSCovariance`. Long data may have one for each row, such as ``sigma[arm]``,
        if that is the same throughout each outermost group.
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
        wide, d = wide_op(cov.type.shape[-1] - 1), None if counts is None else stacked(counts)
        rows = read_nested_groups(groupings) if groupings else None
        arguments = NormalArguments(wide, mu, "cov", cov, d, rows, kwargs)
        if isinstance(cov, Constant) and (limits := current_value(arguments.d)) is not None:
            _require_in_cone(cov.data, limits)
        return arguments.variable(cov, LongNestedRV, RowNestedRV)


NestedCSNormal.register(NestedRV)


def _require_in_cone(cov: np.ndarray, d: np.ndarray) -> None:
    eigenvalues = strata.to_eigenvalues(cov, d)
    outside = ~np.all((eigenvalues > 0) & np.isfinite(eigenvalues), axis=-1)
    if outside.any():
        raise ParameterValueError(
            f"`cov` = {shown(cov[outside][0])} is not positive definite for d={shown(d)}: its "
            f"eigenvalues are {shown(eigenvalues[outside][0])}. It lists the variance, and then "
            "the covariances from the innermost group out."
        )
