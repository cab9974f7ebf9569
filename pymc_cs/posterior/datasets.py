"""Arrays as the labelled xarray datasets that ArviZ reads."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from pymc_cs._version import __version__
from pymc_cs.exact import cone
from pymc_cs.exact.solutions.solution import Draws
from pymc_cs.posterior.source import Source

Dims = Mapping[str, Sequence[str | None]]

ENTRIES = ("diagonal", "off_diagonal")


def data_set(
    arrays: Mapping[str, np.ndarray],
    dims: Dims,
    coords: Mapping[str, Any],
    sample_dims: tuple[str, ...] = (),
) -> xr.Dataset:
    """Name unnamed dimensions and number unlabelled ones, as ArviZ does."""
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
            used[dim] = coords[dim] if dim in coords else np.arange(length)
        variables[name] = xr.Variable(names, array, fastpath=True)
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_cs",
        "inference_library_version": __version__,
    }
    return xr.Dataset(variables, _coordinates(used), attrs)


def _coordinates(labels: Mapping[str, Any]) -> xr.Coordinates:
    """Built by hand, as the variables are: xarray's own check of an array imports Dask."""
    indexes = {}
    variables: dict[Any, Any] = {}
    for dim, given in labels.items():
        values = np.asarray(given)
        if values.dtype.kind == "O":  # pandas finds the dates among them
            indexes[dim] = PandasIndex(pd.Index(list(values)), dim)
        else:
            index = pd.Index(values, dtype=object if values.dtype.kind == "U" else None)
            indexes[dim] = PandasIndex(index, dim, values.dtype)
        variables.update(indexes[dim].create_variables())
    return xr.Coordinates(variables, indexes)


def draw_set(
    arrays: Mapping[str, np.ndarray], chains: int, dims: Dims, coords: Mapping[str, Any]
) -> xr.Dataset:
    """The same, for arrays whose first axis runs through one chain after another."""
    shaped = {
        name: array.reshape(chains, len(array) // chains, *array.shape[1:])
        for name, array in arrays.items()
    }
    return data_set(shaped, dims, coords, ("chain", "draw"))


def posterior_groups(
    source: Source, draws: Draws, chains: int, log_likelihood: bool
) -> dict[str, xr.Dataset]:
    """The groups of results for draws that no PyMC model gives names to."""
    variance, covariance = cone.entries(draws.between, draws.within, source.d)
    arrays = {
        **({"beta": draws.beta} if source.terms else {}),
        "variance": variance,
        "covariance": covariance,
        "within_variance": draws.within,
        "icc": covariance / variance,
        # The free variable of `to_model`. Without it, PyMC would predict from its prior.
        "sigma": np.stack([variance, covariance], axis=-1),
    }
    dims = {"beta": ["term"], "sigma": ["entry"]}
    coords = {"term": np.array(source.terms), "entry": np.array(ENTRIES)}
    groups = {"posterior": draw_set(arrays, chains, dims, coords)}
    if log_likelihood:
        observed = [
            contribution for contribution in source.contributions() if contribution.observed
        ]
        if not observed:
            raise ValueError("There is no log-likelihood, because nothing was observed.")
        values = np.hstack(
            [contribution.log_likelihood(draws, source.d) for contribution in observed]
        )
        coords = {"group": as_coordinate(source.labels)}
        groups["log_likelihood"] = draw_set({"y": values}, chains, {"y": ["group"]}, coords)
    return groups


def as_coordinate(labels: pd.Index) -> np.ndarray:
    """Group labels in a type that netCDF can store."""
    if isinstance(labels, pd.MultiIndex):
        return np.array([":".join(map(str, label)) for label in labels])
    values = np.asarray(labels)
    return values if values.dtype.kind in "iufM" else np.array([str(label) for label in labels])
