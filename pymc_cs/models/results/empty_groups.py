"""Taking groups with no member out of a log-likelihood, where ``az.loo`` would count them."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_cs.distributions.long_normal import LongNormalRV
from pymc_cs.distributions.normal import CSNormalRV
from pymc_cs.distributions.parameters import current_value
from pymc_cs.models.reading.residual import occupied_groups
from pymc_cs.models.reading.variables import op_type, parameters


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
    """The flat positions of the groups that have a member, for a ``CSNormal`` with fixed groups."""
    if op_type(variable) not in (CSNormalRV, LongNormalRV):
        return None
    is_long = op_type(variable) is LongNormalRV
    values = current_value(model.rvs_to_values[variable])
    codes = current_value(parameters(variable)[-1]) if is_long else None
    if values is None or (is_long and codes is None):
        return None
    return occupied_groups(values, codes)
