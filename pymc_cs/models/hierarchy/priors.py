"""The parameters θ in PyMC's unconstrained coordinates, and their prior density there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable

from pymc_cs.models.hierarchy.roles import Roles
from pymc_cs.models.reading.batches import Batched
from pymc_cs.models.reading.evaluate import evaluate, inlined
from pymc_cs.models.reading.rewriting import without_draws
from pymc_cs.models.reading.variables import (
    NotUnderstood,
    blaming,
    family,
    op_type,
    quoted,
)

# Their densities are normalised, and none can hide a spike.
_PLAIN_MODULES = (
    "pymc.distributions.continuous",
    "pymc.distributions.multivariate",
    "pymc_cs.",
    "pytensor.",
)
_IMPROPER = {"CSImproperRV", "FlatRV", "HalfFlatRV"}
_WITHOUT_COORDINATES = {"CensoredRV", "VonMisesRV"}


@dataclass(frozen=True)
class Item:
    """Entries of one variable that are independent of its others, given its hyperpriors.

    Attributes
    ----------
    entries, coordinates
        Positions among all the values of θ, and among all its coordinates.
    plain
        Whether the prior is a standard one, as opposed to a mixture or a user's own.
    proper
        Whether it is known to integrate to one.
    """

    variable: Variable
    entries: np.ndarray
    coordinates: np.ndarray
    hyperpriors: list[Variable]
    plain: bool
    proper: bool


class Priors:
    """``start`` is a point with a density: the coordinates of PyMC's support points."""

    def __init__(self, roles: Roles) -> None:
        model, self.items = roles.model, []
        leaves = {item: model.rvs_to_values[item] for item in roles.observed}
        self._starts: dict[Variable, np.ndarray] = {}
        outputs, natural = [], []
        for variable in roles.theta:
            with blaming(f"The prior of {variable.name!r}"):
                transform, is_natural = _transform(roles, variable)
                start = _start(roles, variable, transform)
                coordinates = pt.tensor(dtype=variable.dtype, shape=start.shape)
                graphs = inlined(
                    without_draws(model, _graphs(variable, coordinates, transform)), leaves
                )
            self._starts[coordinates] = start
            leaves[variable] = graphs[0]
            outputs += graphs
            natural.append(is_natural)
        self.start = np.concatenate([np.zeros(0), *map(np.ravel, self._starts.values())])
        with blaming(f"The priors of {quoted(roles.theta)}"):
            self._function = Batched(list(self._starts), outputs)
            found = self._outputs(self.start[None])

        self._counts, n_entries, n_coordinates = [], 0, 0
        for index, (variable, start) in enumerate(
            zip(roles.theta, self._starts.values(), strict=True)
        ):
            value, density, jacobian = found[3 * index : 3 * index + 3]
            if not (np.isfinite(density).all() and np.isfinite(jacobian).all()):
                raise NotUnderstood(f"The parameters of {variable.name!r} are invalid.")
            self._counts.append(count := min(density.size, jacobian.size))
            entries = n_entries + np.arange(value.size).reshape(count, -1)
            coordinates = n_coordinates + np.arange(start.size).reshape(count, -1)
            n_entries, n_coordinates = n_entries + value.size, n_coordinates + start.size
            above = roles.hyperpriors(variable)
            plain = _is_plain(variable.owner.op)
            proper = plain and natural[index] and op_type(variable).__name__ not in _IMPROPER
            self.items += [
                Item(variable, *own, above, plain, proper)
                for own in zip(entries, coordinates, strict=True)
            ]

    def _outputs(self, points: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([start.size for start in self._starts.values()], dtype=int)
        pieces = zip(np.split(points, ends, axis=1), self._starts.values(), strict=False)
        return self._function([piece.reshape(-1, *start.shape) for piece, start in pieces])

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of θ, and the log density of each item, at points × coordinates."""
        found, n = self._outputs(points), len(points)
        entries, densities = [np.zeros((n, 0))], [np.zeros((n, 0))]
        for index, count in enumerate(self._counts):
            value, *terms = found[3 * index : 3 * index + 3]
            density, jacobian = (term.reshape(n, count, -1).sum(axis=-1) for term in terms)
            entries.append(value.reshape(n, -1))
            densities.append(density + jacobian)
        # A value that rounds onto the end of its support can have an infinite density.
        joined = np.hstack(densities)
        return np.hstack(entries), np.where(joined < np.inf, joined, -np.inf)


def _is_plain(op: Any) -> bool:
    kind = type(getattr(op, "base_rv_op", op))  # that of a truncated variable
    return kind.__module__.startswith(_PLAIN_MODULES) and kind.__name__ != "InterpolatedRV"


def _transform(roles: Roles, variable: Variable) -> tuple[Any, bool]:
    """The transform to use, and whether it is known to leave the prior's support whole."""
    own, default = (
        roles.model.rvs_to_transforms[variable],
        _default_transform(variable.owner.op, variable),
    )
    if op_type(variable).__name__ in _WITHOUT_COORDINATES or "Circular" in type(own).__name__:
        raise NotUnderstood(
            f"{variable.name!r} ({family(variable)}) is circular or censored; an exact posterior "
            "needs a density on a line."
        )
    # With no transform the posterior is the same, but has an edge.
    if own is None or own is default:
        return default, True
    if type(own) is not type(default):
        return own, False
    probe = pt.as_tensor(_start(roles, variable, default) + 1.5)
    graphs = [item.backward(probe, *variable.owner.inputs) for item in (own, default)]
    images = [evaluate(item, dict(roles.known)) for item in without_draws(roles.model, graphs)]
    return own, bool(np.array_equal(*images))


def _start(roles: Roles, variable: Variable, transform: Any) -> np.ndarray:
    if transform is None:
        return roles.known[variable]
    (graph,) = without_draws(roles.model, [transform.forward(variable, *variable.owner.inputs)])
    start = evaluate(graph, dict(roles.known))
    return np.where(np.isfinite(start), start, 0.0)


def _graphs(variable: Variable, coordinates: Variable, transform: Any) -> list[Variable]:
    """The variable's value, log density and log Jacobian, in its coordinates."""
    value, jacobian = coordinates, pt.as_tensor(np.zeros(coordinates.type.shape))
    if transform is not None:
        value = transform.backward(coordinates, *variable.owner.inputs)
        jacobian = transform.log_jac_det(coordinates, *variable.owner.inputs)
    return [value, pm.logp(variable, value), jacobian]
