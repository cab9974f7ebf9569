"""Taking groups with no member out of a log-likelihood, where ``az.loo`` would count them."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_cs.distributions.grouped import GroupedRV, LongRV
from pymc_cs.distributions.parameters import current_value
from pymc_cs.models.reading.groups import group_numbers
from pymc_cs.models.reading.variables import parameters


def without_empty_groups(log_likelihood: xr.Dataset, model: Any) -> xr.Dataset:
    """A variable that loses groups gets a dimension of its own, since others may share theirs."""
    arrays = {}
    for name, array in log_likelihood.data_vars.items():
        occupied = _occupied(model, model[name])
        flat = array.to_numpy().reshape(*array.shape[:2], -1)
        if occupied is not None and len(occupied) < flat.shape[2]:
            dim = f"{name}_group"
            labels = array[array.dims[2]].to_numpy()[occupied] if array.ndim == 3 else occupied
            coords = {"chain": array["chain"], "draw": array["draw"], dim: labels}
            arrays[name] = xr.DataArray(flat[..., occupied], coords, ("chain", "draw", dim))
    if not arrays:
        return log_likelihood
    return xr.Dataset({**log_likelihood.data_vars, **arrays}, attrs=log_likelihood.attrs)


def _occupied(model: Any, variable: Any) -> np.ndarray | None:
    """The flat positions of the groups that have a member, where the groups are fixed."""
    op = variable.owner.op
    if not isinstance(op, GroupedRV):
        return None
    is_long = isinstance(op, LongRV)
    values = current_value(model.rvs_to_values[variable])
    codes = current_value(op.group_codes(*parameters(variable))) if isinstance(op, LongRV) else None
    if values is None or (is_long and codes is None):
        return None
    absent = np.isnan(values).all(axis=tuple(range(1 - op.ndim_supp, 0)))
    numbers = np.broadcast_to(group_numbers(absent.shape, codes), absent.shape)
    return np.flatnonzero(np.bincount(numbers[~absent]))
