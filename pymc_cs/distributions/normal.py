"""The normal distribution with a compound-symmetric covariance."""

from typing import Any

from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.algebra import precision_to_cov
from pymc_cs.distributions.arguments import (
    GroupedNormal,
    NormalArguments,
    chosen_covariance,
    read_groups,
)
from pymc_cs.distributions.conditional import FurtherMembersRV, given_members
from pymc_cs.distributions.long_normal import CSNormalRV, LongNormalRV, RowPairsRV
from pymc_cs.distributions.parameters import as_pair, current_length
from pymc_cs.engine import cone

_LAYOUT = (
    "The last axis holds the members of one group: for long data pass `groups=`, and for a table "
    "of members × groups its transpose."
)


class CSNormal(GroupedNormal):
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
        given: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution, outside a model."""
        name, pair = chosen_covariance(cov, tau, half_precision)
        pair, rows = as_pair(name, pair), None if groups is None else read_groups(groups)
        arguments = NormalArguments(CSNormalRV, mu, name, pair, d, rows, kwargs, _LAYOUT)
        cov = as_covariance(name, pair, arguments.d)
        if given is None:
            return arguments.variable(cov, LongNormalRV, RowPairsRV)
        if rows is None:
            raise ValueError("`given` needs `groups`, to say which group each new row joins.")
        if cov.ndim > 1 + arguments.is_by_row(cov) or arguments.mu.ndim > 1:
            raise ValueError("With `given`, `mu` and the pair can differ by row only.")
        mu, cov = given_members(given, arguments.mu, cov, rows.codes, rows.labels)
        return arguments.build(FurtherMembersRV, mu, cov)


CSNormal.register(LongNormalRV)


def as_covariance(name: str, pair: TensorVariable, d: TensorVariable) -> TensorVariable:
    """The covariance's pair, from that of the matrix ``name``. Numbers must be in the cone."""
    if (limit := current_length(d)) and isinstance(pair, Constant):
        try:
            cone.require_in_cone(name, pair.data, limit)
        except ValueError as error:
            raise ParameterValueError(str(error)) from None
    return pair if name == "cov" else precision_to_cov(pair, d, half=name == "half_precision")
