"""What ``CSNormal`` and ``CSMean`` share: their covariance argument, and a group's members."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.algebra import precision_to_cov, resolve_size
from pymc_cs.distributions.grouped import InvalidGroups
from pymc_cs.distributions.parameters import as_pair, as_size, current_length
from pymc_cs.exact import cone
from pymc_cs.exact.normal import group_log_density


def read_covariance(
    cov: Any, tau: Any, half_precision: Any, d: Any, largest: Any, likely: str = ""
) -> tuple[TensorVariable, TensorVariable]:
    """The covariance pair and d. Without a prior or ``d``, d is the ``largest`` group's size.

    ``likely`` is the mistake to suggest first if that group is too large.
    """
    name, given = chosen_covariance(cov, tau, half_precision)
    pair = as_pair(name, given)
    size = size_for(name, pair, d, largest, likely)
    if (limit := current_length(size)) and isinstance(pair, Constant):
        try:
            cone.require_in_cone(name, pair.data, limit)
        except ValueError as error:
            raise ParameterValueError(str(error)) from None
    if name != "cov":
        pair = precision_to_cov(pair, size, half=name == "half_precision")
    return pair, size


def chosen_covariance(cov: Any, tau: Any, half_precision: Any) -> tuple[str, Any]:
    """The name and the value of the one that was given."""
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
    name: str, pair: TensorVariable, d: Any, largest: Any, likely: str = ""
) -> TensorVariable:
    """The d of the argument ``name``, once the ``largest`` group is known to fit in it."""
    size = resolve_size(pair, d)
    if size is None:
        if largest is None:
            raise ValueError(f"Pass `d`: neither `{name}` nor a shape tells the size of a group.")
        size = as_size("the size of a group", largest)
    limit, needed = current_length(size), current_length(largest)
    if limit and needed and needed > limit:
        raise ValueError(
            f"A group has {needed} members, but `{name}` is for groups of at most d={limit}. "
            + (f"{likely} Only if a group is truly that large, set" if likely else "Set")
            + f" d={needed} or more in its prior."
        )
    return size


def eigenvalues_of(cov: TensorVariable, d: TensorVariable) -> tuple[Any, Any]:
    return cone.eigenvalues(cov[..., 0], cov[..., 1], d)


def checked(logp: TensorVariable, cov: TensorVariable, d: TensorVariable) -> TensorVariable:
    between, within = eigenvalues_of(cov, d)
    bound = f"{-1 / (int(d.data) - 1):g}" if isinstance(d, Constant) else "-1/(d-1)"
    return check_parameters(
        logp, between > 0, within > 0, msg=f"variance > 0 and {bound} < correlation < 1"
    )


def big_enough(value: TensorVariable, sizes: Any, d: Any) -> TensorVariable:
    """``value``, once no group exceeds d. Data can be swapped after the model is built."""
    message = (
        "A group has more members than the d of its covariance. Check the data that were set, or "
        "give the prior a d as large as any group that you will use."
    )
    return CheckAndRaise(InvalidGroups, message)(value, pt.all(sizes <= d))


def groups_logp(sizes: Any, means: Any, scatter: Any, cov: Any, d: Any) -> TensorVariable:
    """The log density of each group of residuals. ``cov`` must broadcast against the groups."""
    d = big_enough(d.astype("floatX"), sizes, d)
    return group_log_density(sizes, means, scatter, *eigenvalues_of(cov, d), d, log=pt.log)


def correlate(noise: Any, noise_means: Any, sizes: Any, cov: Any, d: Any) -> TensorVariable:
    """Scale white noise along and across the vector of ones by the two eigenvalues' roots."""
    cov = big_enough(cov, sizes, d)
    between, within = cone.eigenvalues(cov[..., :1], cov[..., 1:], sizes)
    return pt.sqrt(within) * (noise - noise_means) + pt.sqrt(between) * noise_means


def draw_wide(
    rng: Any, size: tuple, mu: Any, cov: Any, d: Any, width: Any
) -> tuple[Any, TensorVariable]:
    next_rng, noise = pm.Normal.dist(shape=(*size, width), rng=rng).owner.outputs
    return next_rng, mu + correlate(noise, noise.mean(axis=-1, keepdims=True), width, cov, d)


def wide_logp(value: TensorVariable, mu: Any, cov: Any, d: Any) -> TensorVariable:
    """The log density of groups along the last axis, in which NaN marks an absent member.

    Whatever can be computed from the data alone is kept apart from ``mu``, so that it is folded
    into constants and a gradient does not have to revisit every observation.
    """
    present = ~pt.isnan(value)
    sizes = present.sum(axis=-1).astype("floatX")

    def centred(values: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        means = pt.switch(present, values, 0).sum(axis=-1) / pt.maximum(sizes, 1)
        return means, pt.square(pt.switch(present, values - means[..., None], 0)).sum(axis=-1)

    if mu.type.broadcastable[-1]:
        means, scatter = centred(value)
        means = pt.switch(sizes > 0, means - mu[..., 0], 0)
    elif mu.ndim == 1 and _is_complete_table(value):
        means, scatter = _about_a_shared_mean(value.data, mu)
    else:
        means, scatter = centred(value - mu)
    logp = groups_logp(sizes, means, scatter, cov, d)
    return checked(pt.switch(pt.isinf(value).any(axis=-1), -np.inf, logp), cov, d)


def _is_complete_table(value: TensorVariable) -> bool:
    return isinstance(value, Constant) and value.ndim == 2 and bool(np.isfinite(value.data).all())


def _about_a_shared_mean(table: np.ndarray, mu: TensorVariable) -> tuple[Any, Any]:
    """Expand the squares about the column means, where they do not cancel: one product is left."""
    column_means = table.mean(axis=0) if len(table) else np.zeros(table.shape[1])
    table, gap = table - column_means, mu - column_means
    row_means = table.mean(axis=1)
    table, gap_centred = table - row_means[:, None], gap - gap.mean()
    scatter = (table**2).sum(axis=1) - 2 * pt.dot(table, gap_centred) + (gap_centred**2).sum()
    return row_means - gap.mean(), scatter
