"""The normal distribution with a compound-symmetric covariance."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor.variable import TensorVariable

from pymc_cs._arguments.labels import as_numbers, require_same_order
from pymc_cs.distributions import members
from pymc_cs.distributions.grouped import GroupedRV
from pymc_cs.distributions.long_normal import LongNormal, LongNormalRV, read_groups
from pymc_cs.distributions.parameters import (
    as_float_tensor,
    as_size,
    current_length,
    has_tensor,
    last_axis,
)
from pymc_cs.distributions.symbolic import print_name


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
        :math:`\Sigma^{-1}` or :math:`\frac12\Sigma^{-1}`.
    d : int, optional
        The size of that matrix, which no group may exceed. By default it is read from the prior
        or, without one, is the size of the largest group.
    groups : array_like, optional
        A label for each row of long data, in any order; or integer codes in a ``pm.Data``.
        Without it, the last axis of the value holds the members of a group.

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
        if observed is not None and not has_tensor(observed):
            values, groups = as_numbers(observed, "observed"), kwargs.get("groups")
            if isinstance(groups, pd.Series) and isinstance(observed, pd.Series):
                require_same_order(groups.index, observed.index, "groups")
            if np.isinf(values).any():
                raise ValueError(f"`observed` of {name!r} has an infinite value.")
            # As a tensor, NaN gets past PyMC's imputation.
            observed = as_float_tensor(values)
            if (
                kwargs.get("shape") is None
                and kwargs.get("size") is None
                and not kwargs.get("dims")
            ):
                kwargs["shape"] = values.shape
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
            result = LongNormal.dist([mu, cov, d, codes], **kwargs)
            (result[-1] if isinstance(result, tuple) else result).owner.op.labels = labels
            return result

        if length is None and not mu.type.broadcastable[-1]:
            length = mu.type.shape[-1] or mu.shape[-1]
        cov, d = members.read_covariance(cov, tau, half_precision, d, length)
        width = d if length is None else as_size("the last length of the shape", length, 1)
        _require_length("`mu`", _length_of(mu), current_length(width), "a group has")
        return super().dist([mu, cov, d, width], **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, d: Any, width: Any) -> TensorVariable:
        return pt.full((*size, width), mu)

    def logp(value: Any, mu: Any, cov: Any, d: Any, width: Any) -> TensorVariable:
        return members.wide_logp(value, mu, cov, d)


CSNormal.register(LongNormalRV)


def _length_of(mu: TensorVariable) -> int | None:
    return None if mu.type.broadcastable[-1] else mu.type.shape[-1]


def _require_length(what: str, length: int | None, expected: int | None, source: str) -> None:
    if None not in (length, expected) and length != expected:
        raise ValueError(f"The last axis of {what} has length {length}, but {source} {expected}.")
