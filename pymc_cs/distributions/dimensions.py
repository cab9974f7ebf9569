"""Catching a dimension of length two that labels a pair's entries by accident."""

from typing import Any

import pymc as pm
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_cs.distributions.cone_prior import ConeRV


def require_own_pair_dimension(name: str, mu: Any, dims: Any) -> None:
    """Refuse a pair whose last dimension also runs over the data ``name``, or over their mean.

    With two arms, ``dims="arm"`` looks like a pair for each, but it is the axis of one pair.
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return
    named = model.named_vars_to_dims
    pairs = [item for item in model.free_RVs if isinstance(item.owner.op, ConeRV)]
    users = dict.fromkeys(convert_dims(dims) or (), name)
    # A hyperprior of the pair may share its dimension, and a CSMean leads to both.
    for item in ancestors([mu], blockers=model.free_RVs) if isinstance(mu, Variable) else ():
        if item in model.free_RVs and item not in pairs:
            users |= dict.fromkeys(named.get(item.name, ()), item.name)
    for pair in pairs:
        *_, dim = named.get(pair.name) or (None,)
        if dim is not None and dim in users:
            raise ValueError(
                f"The dimension {dim!r} of {users[dim]!r} is also the last of {pair.name!r}, where "
                "it labels the (diagonal, off-diagonal) of a single pair. For a pair in each "
                f"{dim}, use dims=({dim!r}, 'entry'), with coords entry=['diagonal', "
                "'off_diagonal']."
            )
