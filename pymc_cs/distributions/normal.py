"""The normal distribution with a compound-symmetric covariance."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_shape
from pytensor.tensor.variable import TensorVariable

from pymc_cs._arguments.labels import as_numbers, require_same_order
from pymc_cs.distributions import members
from pymc_cs.distributions.conditional import FurtherMembers, given_members
from pymc_cs.distributions.dimensions import require_own_pair_dimension
from pymc_cs.distributions.grouped import GroupedRV, InvalidGroups
from pymc_cs.distributions.long_normal import (
    MIXED_PAIRS,
    LongNormal,
    LongNormalRV,
    RowPairs,
    read_groups,
)
from pymc_cs.distributions.parameters import (
    as_float_tensor,
    as_size,
    current_length,
    current_value,
    has_tensor,
    last_axis,
)
from pymc_cs.distributions.symbolic import print_name

_LAYOUT = (
    "The last axis holds the members of one group: for long data pass `groups=`, and for a table "
    "of members × groups its transpose."
)


class CSNormalRV(GroupedRV):
    name = "CSNormal"
    extended_signature = "[rng],[size],(m),(2),(),()->[rng],(k)"
    _print_name = print_name(name)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        return members.draw_wide(rng, size, *params)


class CSNormal(Continuous):
    r"""A normal distribution with one variance, and one covariance within each group.

    With the eigenvalues :math:`b_k = \sigma_1 + (k-1)\sigma_2` and :math:`w = \sigma_1 - \sigma_2`,
    a group of :math:`k` residuals :math:`r = x - \mu` has density

    .. math::

        (2\pi)^{-k/2}\, b_k^{-1/2}\, w^{-(k-1)/2}
        \exp\left(-\frac{k \bar r^2}{2 b_k} - \frac{\sum_i (r_i - \bar r)^2}{2w}\right).

    No matrix is built: the density and draws take time linear in the number of observations, and
    the correlation may be negative. NaN in ``observed`` marks an absent member, which is
    integrated out exactly and not imputed.

    ==========  ============================================================
    Support     real vectors
    Mean        :math:`\mu`
    Covariance  :math:`\sigma_1` on the diagonal, :math:`\sigma_2` in a group
    ==========  ============================================================

    Parameters
    ----------
    mu : tensor_like
        The mean, which broadcasts against the value.
    cov, tau, half_precision : tensor_like, shape (..., 2)
        Exactly one of them: the (diagonal, off-diagonal) of the d×d matrix :math:`\Sigma`,
        :math:`\Sigma^{-1}` or :math:`\frac12\Sigma^{-1}`. Long data may have a pair for each row,
        such as ``sigma[arm]``, if that is the same throughout each group.
    d : int, optional
        The size of that matrix, which no group may exceed. By default it is read from the prior
        or, without one, is the size of the largest group.
    groups : array_like, optional
        A label for each row of long data, in any order; or integer codes in a ``pm.Data``.
        Without it, the last axis of the value holds the members of a group.
    given : variable, optional
        An observed ``CSNormal`` with the same covariance. The rows are then further members of its
        groups, conditional on those observed; a label that it lacks is a new group.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.CSCovariance("sigma", d=3, alpha=(2, 2), lam=(1, 1))
    ...     wide = cs.CSNormal("wide", mu=0, cov=sigma, observed=[[1, 2, 3], [2, np.nan, 1]])
    ...     long = cs.CSNormal("long", mu=0, cov=sigma, groups=list("aba"), observed=[1, 2, 3])
    """

    rv_type = CSNormalRV
    rv_op = CSNormalRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> TensorVariable:
        observed = read_observed(name, observed, kwargs)
        mu = args[0] if args else kwargs.get("mu")
        require_own_pair_dimension(name, mu, kwargs.get("dims"))
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any = 0.0,
        cov: Any = None,
        *,
        tau: Any = None,
        half_precision: Any = None,
        d: Any = None,
        groups: Any = None,
        given: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution, outside a model."""
        mu, length = pt.atleast_1d(as_float_tensor(mu)), last_axis(kwargs)
        if groups is not None:
            codes, labels, largest = read_groups(groups)
            n_rows = current_length(codes.type.shape[0] or codes.shape[0])
            _require_length("the value", current_length(length), n_rows, "`groups` has")
            _require_length("`mu`", _length_of(mu), n_rows, "`groups` has")
            cov, d = members.read_covariance(cov, tau, half_precision, d, largest)
            by_row = _has_a_pair_for_each_row(mu, cov, codes, n_rows, kwargs)
            family = RowPairs if by_row else LongNormal
            if given is not None:
                if cov.ndim > 1 + by_row or mu.ndim > 1:
                    raise ValueError("With `given`, `mu` and the pair can differ by row only.")
                mu, cov = given_members(given, mu, cov, codes, labels)
                family = FurtherMembers
            result = family.dist([mu, cov, d, codes], **kwargs)
            (result[-1] if isinstance(result, tuple) else result).owner.op.labels = labels
            return result

        if given is not None:
            raise ValueError("`given` needs `groups`, to say which group each new row joins.")
        if length is None and not mu.type.broadcastable[-1]:
            length = mu.type.shape[-1] or mu.shape[-1]
        cov, d = members.read_covariance(cov, tau, half_precision, d, length, _LAYOUT)
        width = d if length is None else as_size("the last length of the shape", length, 1)
        _require_length("`mu`", _length_of(mu), current_length(width), "a group has")
        return super().dist([mu, cov, d, width], **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, d: Any, width: Any) -> TensorVariable:
        return pt.full((*size, width), mu)

    def logp(value: Any, mu: Any, cov: Any, d: Any, width: Any) -> TensorVariable:
        return members.wide_logp(value, mu, cov, d)


CSNormal.register(LongNormalRV)


def read_observed(name: str, observed: Any, kwargs: dict[str, Any]) -> Any:
    """``observed`` as a tensor. Its shape is added to ``kwargs``, unless they give one."""
    if observed is None or has_tensor(observed):
        return observed
    values, groups = as_numbers(observed, "observed"), kwargs.get("groups")
    if isinstance(groups, pd.Series) and isinstance(observed, pd.Series | pd.DataFrame):
        require_same_order(groups.index, observed.index, "groups")
    if np.isinf(values).any():
        raise ValueError(f"`observed` of {name!r} has an infinite value.")
    if kwargs.get("shape") is None and kwargs.get("size") is None and not kwargs.get("dims"):
        kwargs["shape"] = values.shape
    # As a tensor, NaN gets past PyMC's imputation.
    return as_float_tensor(values)


def _has_a_pair_for_each_row(
    mu: Any, cov: Any, codes: Any, n_rows: int | None, kwargs: dict[str, Any]
) -> bool:
    """Otherwise the pair's leading axes are a batch, each item of which has all the rows."""
    if cov.ndim < 2:
        return False
    shape = convert_shape(kwargs.get("shape"))
    is_indexed = "AdvancedSubtensor" in type(cov.owner and cov.owner.op).__name__
    index = cov.owner.inputs[1] if is_indexed and len(cov.owner.inputs) == 2 else None
    length = cov.type.shape[-2] or (None if index is None else current_length(index.shape[-1]))
    if shape is None:
        by_row = kwargs.get("size") is None and mu.ndim < cov.ndim and length == n_rows
    else:
        by_row = cov.ndim > len(tuple(shape))
    if not by_row or (length == 1 and n_rows != 1):
        return False
    if None not in (length, n_rows) and length != n_rows:
        raise ValueError(
            f"There are {length} pairs for {n_rows} rows. Long data take one pair, or one for each "
            "row, such as `sigma[arm]` with the arm of each row."
        )
    # The pairs themselves are compared whenever the variable is evaluated.
    rows, now = current_value(cov if index is None else index), current_value(codes)
    if rows is not None and now is not None and cov.ndim == 2 and len(rows) == len(now):
        _, first, inverse = np.unique(now, return_index=True, return_inverse=True)
        if (rows != rows[first[inverse]]).any():
            raise InvalidGroups(MIXED_PAIRS)
    return True


def _length_of(mu: TensorVariable) -> int | None:
    return None if mu.type.broadcastable[-1] else mu.type.shape[-1]


def _require_length(what: str, length: int | None, expected: int | None, source: str) -> None:
    if None not in (length, expected) and length != expected:
        raise ValueError(f"The last axis of {what} has length {length}, but {source} {expected}.")
