"""Coordinates of the cone of nested covariances, for NumPy arrays and tensors alike.

``d`` counts, from the outermost level in, the parts of one group: d = (3, 2) is three inner groups
of two members. The *entries* are the variance and then the covariances, from the innermost group
out. The *eigenvalues* are the strata's variances, from the outermost in, with the members' last.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable


def _library(*values: Any) -> Any:
    return pt if any(isinstance(value, Variable) for value in values) else np


def rows_per_group(d: Any) -> Any:
    """The number of rows in a member, which is 1, and in a full group of each level outwards."""
    xp = _library(d)
    return xp.concatenate([np.ones(1), xp.cumprod(d[::-1].astype(float))])


def multipliers(d: Any) -> Any:
    """The eigenvalues per unit of the generating variables, which add up to the variance."""
    xp = _library(d)
    groups = xp.cumprod(d.astype(float))
    repeats = xp.concatenate([np.ones(1), groups - groups / d])
    return groups[-1] / repeats


def components_of(entries: Any) -> Any:
    """The variance components: the within variance, and then each level's outwards."""
    parts = [entries[..., :-1] - entries[..., 1:], entries[..., -1:]]
    return _library(entries).concatenate(parts, axis=-1)


def to_eigenvalues(entries: Any, d: Any) -> Any:
    parts = components_of(entries) * rows_per_group(d)
    return _library(parts).cumsum(parts, axis=-1)[..., ::-1]


def to_entries(eigenvalues: Any, d: Any) -> Any:
    xp = _library(eigenvalues, d)
    steps = [eigenvalues[..., :-1] - eigenvalues[..., 1:], eigenvalues[..., -1:]]
    components = xp.concatenate(steps, axis=-1) / rows_per_group(d)[::-1]
    return xp.cumsum(components, axis=-1)[..., ::-1]
