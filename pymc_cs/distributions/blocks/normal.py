"""The normal distribution with a block compound-symmetric covariance."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.arguments import (
    GroupedNormal,
    NormalArguments,
    chosen_covariance,
    read_groups,
)
from pymc_cs.distributions.blocks import algebra
from pymc_cs.distributions.blocks.members import OutcomesRV
from pymc_cs.distributions.grouped import LongRV
from pymc_cs.distributions.parameters import current_length, current_value


class BlockCSNormalRV(OutcomesRV):
    extended_signature = "[rng],[size],(m,r),(2,q,q),(),()->[rng],(k,q)"


class LongBlockNormalRV(OutcomesRV, LongRV):
    extended_signature = "[rng],[size],(m,r),(2,q,q),(),(n)->[rng],(n,q)"


class RowBlocksRV(OutcomesRV, LongRV):
    extended_signature = "[rng],[size],(m,r),(n,2,q,q),(),(n)->[rng],(n,q)"
    by_row = True


class BlockCSNormal(GroupedNormal):
    r"""A normal distribution for groups whose members have q outcomes each.

    One member's outcomes have covariance :math:`\Sigma_0`, and those of two members of a group
    :math:`\Sigma_1`. With :math:`B_k = \Sigma_0 + (k-1)\Sigma_1` and
    :math:`W = \Sigma_0 - \Sigma_1`, a group of :math:`k` residual vectors :math:`r_i` has density

    .. math::

        (2\pi)^{-kq/2}\, |B_k|^{-1/2}\, |W|^{-(k-1)/2}
        \exp\left(-\frac{k}{2} \bar r^\top B_k^{-1} \bar r
        - \frac12 \sum_i (r_i - \bar r)^\top W^{-1} (r_i - \bar r)\right).

    No matrix larger than q×q is built. A member whose outcomes are all NaN in ``observed`` is
    absent, and is integrated out exactly; one that lacks only some of them is an error.

    ==========  =================================================================
    Support     real arrays of shape (..., members, q) or, for long data, (rows, q)
    Mean        :math:`\mu`
    Covariance  :math:`I \otimes \Sigma_0 + (11^\top - I) \otimes \Sigma_1` in a group
    ==========  =================================================================

    Parameters
    ----------
    mu : tensor_like
        The mean, which broadcasts against the value: a vector has one entry for each outcome.
    cov, tau, half_precision : tensor_like, shape (..., 2, q, q)
        Exactly one of them: the diagonal and off-diagonal blocks of :math:`\Sigma`,
        :math:`\Sigma^{-1}` or :math:`\frac12\Sigma^{-1}`, for a group of d. Long data may have a
        pair for each row, such as ``sigma[arm]``, if that is the same throughout each group.
    d : int, optional
        The size that no group may exceed. By default it is read from the prior or, without one, is
        the size of the largest group.
    groups : array_like, optional
        A label for each row of long data, in any order; or integer codes in a ``pm.Data``.
        Without it, the last axis but one holds the members of a group.

    Examples
    --------
    >>> rows = np.array([[1.0, 20], [2, 24], [4, 19], [3, 22], [5, 27]])
    >>> with pm.Model():
    ...     sigma = cs.BlockCSCovariance("sigma", d=3, alpha=(2, 2), lam=[np.eye(2), np.eye(2)])
    ...     mu = pm.Flat("mu", shape=2)
    ...     y = cs.BlockCSNormal("y", mu, sigma, groups=list("aabbb"), observed=rows)
    """

    rv_type = BlockCSNormalRV
    rv_op, logp, support_point = rv_type.rv_op, rv_type.logp, rv_type.support_point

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
        name, given = chosen_covariance(cov, tau, half_precision)
        blocks = algebra.as_blocks(name, given)
        rows = None if groups is None else read_groups(groups)
        arguments = NormalArguments(BlockCSNormalRV, mu, name, blocks, d, rows, kwargs)
        if (limit := current_length(arguments.d)) and isinstance(blocks, Constant):
            algebra.require_in_cone(name, blocks.data, limit)
        cov = blocks if name == "cov" else algebra.inverse_blocks(blocks, arguments.d)
        cov = cov / 2 if name == "half_precision" else cov
        return arguments.variable(cov, LongBlockNormalRV, RowBlocksRV)

    @classmethod
    def _check_observed(cls, name: str, observed: Any, is_long: bool) -> None:
        if (values := current_value(observed)) is None:
            return
        # Long data whose `groups` was forgotten would otherwise pass for one large group.
        if values.ndim < (2 if is_long else 3):
            raise ValueError(
                f"`observed` of {name!r} must be groups × members × outcomes or, with `groups`, "
                f"rows × outcomes; got shape {values.shape}."
            )
        missing = np.isnan(values)
        if len(partial := np.argwhere(missing.any(axis=-1) & ~missing.all(axis=-1))):
            raise ValueError(
                f"In `observed` of {name!r}, {len(partial)} member(s) lack only some of their "
                f"outcomes, the first at {partial[0].tolist()}. Set all of a member's outcomes to "
                "NaN to leave it out."
            )


BlockCSNormal.register(OutcomesRV)
