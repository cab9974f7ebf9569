"""The only place that tells PyMC 5 from PyMC 6, and ArviZ 0 from ArviZ 1."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any


@cache
def _major(package: str) -> int:
    # Read from the metadata, because importing either package takes seconds.
    return int(version(package).split(".")[0])


def inference_data(groups: Mapping[str, Any]) -> Any:
    """Gather xarray datasets into the type that ``pm.sample`` returns on this stack."""
    if _major("arviz") >= 1:
        import xarray as xr

        tree = xr.DataTree()  # `from_dict` would copy every group three times
        tree.children = {name: xr.DataTree(group) for name, group in groups.items()}
        return tree
    import arviz as az

    return az.InferenceData(**groups)


def datasets_of(idata: Any) -> dict[str, Any]:
    """The groups of a result as xarray datasets, by name."""
    if _major("arviz") >= 1:
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def current_model(model: Any) -> Any:
    """The model, or that of the enclosing ``with`` block, with each observed variable listed once.

    On PyMC 5, ``sample_posterior_predictive`` lists them again every time that it is called. We
    would count those data twice, and PyMC itself could no longer build the model's density.
    """
    import pymc as pm

    model = pm.modelcontext(model)
    observed = model.observed_RVs
    for position in reversed(range(len(observed))):
        if any(observed[position] is earlier for earlier in observed[:position]):
            del observed[position]
    return model
