"""Arrays as the labelled xarray datasets that ArviZ reads."""

import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from pymc_cs._compat import inference_data
from pymc_cs._version import __version__

Dims = Mapping[str, Sequence[str | None]]


def data_set(
    arrays: Mapping[str, np.ndarray],
    dims: Dims,
    coords: Mapping[str, Any],
    sample_dims: tuple[str, ...] = (),
) -> xr.Dataset:
    """The arrays as a dataset, with missing dimension names and labels made up as ArviZ does."""
    variables = {}
    used: dict[str, Any] = {}
    for name, array in arrays.items():
        given = list(dims.get(name, ()))
        given += [None] * (array.ndim - len(sample_dims) - len(given))
        names = [*sample_dims, *given]
        for axis, (dim, length) in enumerate(zip(names, array.shape, strict=True)):
            # PyMC lets a slice of a variable keep the name of a dimension that is longer.
            if dim is None or len(used.get(dim, coords.get(dim, range(length)))) != length:
                dim = names[axis] = f"{name}_dim_{axis - len(sample_dims)}"
            used[dim] = coords[dim] if dim in coords else range(length)
        variables[name] = xr.Variable(names, array, fastpath=True)
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_cs",
        "inference_library_version": __version__,
    }
    return xr.Dataset(variables, _coordinates(used), attrs)


def _coordinates(labels: Mapping[str, Any]) -> xr.Coordinates:
    """Each dimension's index, built directly because xarray's check of an array imports Dask."""
    indexes = {}
    variables: dict[Any, Any] = {}
    for dim, given in labels.items():
        if isinstance(given, range):
            indexes[dim] = PandasIndex(pd.RangeIndex.from_range(given), dim, fastpath=True)
        elif (values := np.asarray(given)).dtype.kind == "O":  # pandas finds the dates among them
            indexes[dim] = PandasIndex(pd.Index(list(values)), dim)
        else:
            index = pd.Index(values, dtype=object if values.dtype.kind == "U" else None)
            indexes[dim] = PandasIndex(index, dim, values.dtype)
        variables.update(indexes[dim].create_variables())
    return xr.Coordinates(variables, indexes)


def draw_set(
    arrays: Mapping[str, np.ndarray], chains: int, dims: Dims, coords: Mapping[str, Any]
) -> xr.Dataset:
    """A dataset of arrays whose first axis runs through one chain's draws after another's."""
    shaped = {
        name: array.reshape(chains, len(array) // chains, *array.shape[1:])
        for name, array in arrays.items()
    }
    return data_set(shaped, dims, coords, ("chain", "draw"))


def timed_result(groups: dict[str, xr.Dataset], method: str, started: float) -> Any:
    """The groups as ArviZ data, marked with the method and the seconds since ``started``."""
    groups["posterior"].attrs |= {"cs_method": method, "cs_seconds": time.perf_counter() - started}
    return inference_data(groups)


def as_coordinate(labels: pd.Index) -> np.ndarray:
    """Group labels in a type that netCDF can store."""
    if isinstance(labels, pd.MultiIndex):
        return np.array([":".join(map(str, label)) for label in labels])
    values = np.asarray(labels)
    return values if values.dtype.kind in "iufM" else np.array([str(label) for label in labels])
