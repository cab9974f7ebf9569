"""Catching a dimension of the data that labels a covariance's entries by accident."""

from typing import Any

import pymc as pm
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_cs.distributions.cone_prior import ConeRV


def require_separate_entry_dimension(name: str, mu: Any, dims: Any) -> None:
    """Refuse a prior whose dimension of entries also runs over the data ``name``, or their mean.

    With two arms, ``dims="arm"`` looks like a pair for each, but it is the axis of one pair.
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return
    named = model.named_vars_to_dims
    priors = [item for item in model.free_RVs if isinstance(item.owner.op, ConeRV)]
    users = dict.fromkeys(convert_dims(dims) or (), name)
    # A hyperprior may share the prior's dimension, and a CSMean leads to both.
    for item in ancestors([mu], blockers=model.free_RVs) if isinstance(mu, Variable) else ():
        if item in model.free_RVs and item not in priors:
            users |= dict.fromkeys(named.get(item.name, ()), item.name)
    for prior in priors:
        labels, ndim = named.get(prior.name) or (), prior.owner.op.ndim_supp
        if len(labels) >= ndim and (dim := labels[-ndim]) is not None and dim in users:
            suggested = (dim, "entry", *labels[len(labels) - ndim + 1 :])
            raise ValueError(
                f"The dimension {dim!r} of {users[dim]!r} is also one of {prior.name!r}, where it "
                "labels the diagonal and off-diagonal entries of a single covariance. For a "
                f"covariance in each {dim}, use dims={suggested}, with coords for 'entry'."
            )
