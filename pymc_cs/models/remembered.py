"""The integral that ``recognize`` ran last, kept for the ``sample`` that usually follows."""

from hashlib import blake2b
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_cs.models.understood import Understood

_latest: list[tuple[tuple, Understood]] = []


def remember(understood: Understood) -> None:
    _latest[:] = [(_state(understood.roles.model), understood)] if understood.hierarchy else []


def understand(model: Any, progressbar: bool) -> Understood:
    """What was remembered, once, if neither the model nor any of its data have changed since."""
    kept, _latest[:] = _latest[:], []
    for state, understood in kept:
        if understood.roles.model is model and state == _state(model):
            return understood
    return Understood(model, progressbar)


def _state(model: Any) -> tuple:
    """The model's variables and transforms, and a digest of every array that they read."""
    graphs = [*model.basic_RVs, *model.potentials, *model.deterministics]
    graphs += [model.rvs_to_values[item] for item in model.observed_RVs]
    digest = blake2b()
    for item in ancestors(graphs):
        if isinstance(item, Constant | SharedVariable):
            value = item.data if isinstance(item, Constant) else item.get_value(borrow=True)
            for array in sparse.find(value) if sparse.issparse(value) else [value]:
                if isinstance(array, np.ndarray | np.generic):
                    digest.update(repr(array.shape).encode() + array.tobytes())
    return *graphs, *model.rvs_to_transforms.values(), digest.digest()
