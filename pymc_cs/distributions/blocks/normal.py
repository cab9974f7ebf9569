"""The normal distribution with a block compound-symmetric covariance."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.blocks import algebra
from pymc_cs.distributions.blocks.members import Long, Wide, correlate, logp_by_group
from pymc_cs.distributions.grouped import GroupedRV, LongRV
from pymc_cs.distributions.long_normal import read_groups
from pymc_cs.distributions.members import chosen_covariance, size_for
from pymc_cs.distributions.normal import read_observed
from pymc_cs.distributions.parameters import as_float_tensor, as_size, current_length, current_value
from pymc_cs.distributions.symbolic import print_name


class BlockCSNormalRV(GroupedRV):
    name = "BlockCSNormal"
    extended_signature = "[rng],[size],(m,r),(2,q,q),(),()->[rng],(k,q)"
    _print_name = print_name(name)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        mu, cov, d, width = params
        return _draw(Wide(), rng, (*size, width), mu, cov, d)


class LongBlockNormalRV(LongRV):
    name = "BlockCSNormal"
    extended_signature = "[rng],[size],(m,r),(2,q,q),(),(n)->[rng],(n,q)"
    _print_name = print_name(name)

    def logp_by_group(self, value: Any, *params: Any) -> TensorVariable:
        mu, cov, d, codes = params
        return logp_by_group(Long(codes), value, mu, cov, d)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        mu, cov, d, codes = params
        return _draw(Long(codes), rng, (*size, codes.type.shape[0] or codes.shape[0]), mu, cov, d)


def _draw(layout: Wide, rng: Any, rows: tuple, mu: Any, cov: Any, d: Any) -> tuple[Any, Any]:
    next_rng, noise = pm.Normal.dist(shape=(*rows, cov.type.shape[-1]), rng=rng).owner.outputs
    return next_rng, pt.specify_shape(mu + correlate(layout, noise, cov, d), noise.type.shape)


class _LongBlockNormal(Continuous):
    rv_type = LongBlockNormalRV
    rv_op = LongBlockNormalRV.rv_op

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
        return pt.full((*size, codes.shape[0], cov.type.shape[-1]), mu)

    def logp(value: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
        return logp_by_group(Long(codes), value, mu, cov, d).sum(axis=-1)


class BlockCSNormal(Continuous):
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
        :math:`\Sigma^{-1}` or :math:`\frac12\Sigma^{-1}`, for a group of d.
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
    rv_op = BlockCSNormalRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> TensorVariable:
        observed = read_observed(name, observed, kwargs)
        if observed is not None and (now := current_value(observed)) is not None:
            _require_whole_members(name, now, kwargs.get("groups") is not None)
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
        name, given = chosen_covariance(cov, tau, half_precision)
        blocks, mu = algebra.as_blocks(name, given), pt.atleast_2d(as_float_tensor(mu))
        shape = convert_shape(kwargs.get("shape"))
        if shape is not None and len(tuple(shape)) < 2:
            raise ValueError("The `shape` or `dims` of a BlockCSNormal end in members × outcomes.")
        length, outcomes = (None, None) if shape is None else tuple(shape)[-2:]
        q = blocks.type.shape[-1]
        _require_length("The value has {} outcomes", current_length(outcomes), q, f"`{name}`")
        _require_length("`mu` has {} outcomes", _length_of(mu, -1), q, f"`{name}`")

        if groups is not None:
            codes, labels, largest = read_groups(groups)
            n_rows = current_length(codes.type.shape[0] or codes.shape[0])
            _require_length("The value has {} rows", current_length(length), n_rows, "`groups`")
            _require_length("`mu` has {} rows", _length_of(mu, -2), n_rows, "`groups`")
            cov, d = _covariance(name, blocks, d, largest)
            result = _LongBlockNormal.dist([mu, cov, d, codes], **kwargs)
            (result[-1] if isinstance(result, tuple) else result).owner.op.labels = labels
            return result

        if length is None and not mu.type.broadcastable[-2]:
            length = mu.type.shape[-2] or mu.shape[-2]
        cov, d = _covariance(name, blocks, d, length)
        width = d if length is None else as_size("the number of members", length, 1)
        _require_length("`mu` has {} members", _length_of(mu, -2), current_length(width), "a group")
        return super().dist([mu, cov, d, width], **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, d: Any, width: Any) -> TensorVariable:
        return pt.full((*size, width, cov.type.shape[-1]), mu)

    def logp(value: Any, mu: Any, cov: Any, d: Any, width: Any) -> TensorVariable:
        return logp_by_group(Wide(), value, mu, cov, d)[..., 0]


BlockCSNormal.register(LongBlockNormalRV)


def _covariance(name: str, blocks: TensorVariable, d: Any, largest: Any) -> tuple[Any, Any]:
    """The covariance's blocks and d, whichever matrix ``name`` says that these blocks are of."""
    size = size_for(name, blocks, d, largest)
    if (limit := current_length(size)) and isinstance(blocks, Constant):
        algebra.require_in_cone(name, blocks.data, limit)
    if name == "cov":
        return blocks, size
    inverse = algebra.inverse_blocks(blocks, size)
    return (inverse / 2 if name == "half_precision" else inverse), size


def _length_of(mu: TensorVariable, axis: int) -> int | None:
    return None if mu.type.broadcastable[axis] else mu.type.shape[axis]


def _require_length(what: str, length: int | None, expected: int | None, source: str) -> None:
    if None not in (length, expected) and length != expected:
        raise ValueError(f"{what.format(length)}, but {source} has {expected}.")


def _require_whole_members(name: str, values: np.ndarray, is_long: bool) -> None:
    # Long data whose `groups` was forgotten would otherwise pass for one large group.
    if values.ndim < (2 if is_long else 3):
        raise ValueError(
            f"`observed` of {name!r} must be groups × members × outcomes or, with `groups`, rows × "
            f"outcomes; got shape {values.shape}."
        )
    missing = np.isnan(values)
    if len(partial := np.argwhere(missing.any(axis=-1) & ~missing.all(axis=-1))):
        raise ValueError(
            f"In `observed` of {name!r}, {len(partial)} member(s) lack only some of their "
            f"outcomes, the first at {partial[0].tolist()}. Set all of a member's outcomes to NaN "
            "to leave it out."
        )
