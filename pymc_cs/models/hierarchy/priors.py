"""The parameters θ in PyMC's unconstrained coordinates, and their prior density there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import InterpolatedRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum

from pymc_cs.models.hierarchy.point_masses import components, require_no_point_mass
from pymc_cs.models.hierarchy.transforms import measured_support, start_of, transform_of
from pymc_cs.models.reading.batches import Batched
from pymc_cs.models.reading.evaluate import inlined
from pymc_cs.models.reading.rewriting import without_draws
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.variables import NotUnderstood, blaming, quoted


@dataclass(frozen=True)
class Parameter:
    """Entries of one variable that are independent of its others, given its hyperpriors.

    Attributes
    ----------
    entries, coordinates
        Positions among all the values of θ, and among all its coordinates.
    free_form
        Whether the prior can have any shape, as a mixture or a user's own can.
    has_unit_mass
        Whether it is built from other distributions and keeps its whole support. Mass that its
        density lacks is then somewhere else, and not a missing constant.
    """

    variable: Variable
    entries: np.ndarray
    coordinates: np.ndarray
    hyperpriors: list[Variable]
    free_form: bool
    has_unit_mass: bool


class Priors:
    """The joint prior of θ. ``start`` holds the coordinates of PyMC's support points."""

    def __init__(self, roles: Roles) -> None:
        model, self.parameters = roles.model, []
        leaves = {item: model.rvs_to_values[item] for item in roles.observed}
        self._starts: dict[Variable, np.ndarray] = {}
        outputs, keeps_support, free_form = [], {}, {}
        for variable in roles.theta:
            with blaming(f"The prior of {variable.name!r}"):
                value, log_density = _log_density(roles, variable)
                transform, keeps_support[variable] = transform_of(roles, variable)
                free_form[variable] = _is_free_form(roles, variable)
                if transform is None and free_form[variable] and not roles.hyperpriors(variable):
                    closed = inlined([log_density], leaves)[0]
                    transform = measured_support(value, closed, roles.known[variable])
                start = start_of(roles, variable, transform)
                coordinates = pt.tensor(dtype=variable.dtype, shape=start.shape)
                graphs = without_draws(model, _value_and_jacobian(variable, coordinates, transform))
                leaves[variable], jacobian = inlined(graphs, leaves)
                (log_density,) = inlined([log_density], leaves | {value: leaves[variable]})
            self._starts[coordinates] = start
            outputs += [leaves[variable], log_density, jacobian]
        self.start = np.concatenate([np.zeros(0), *map(np.ravel, self._starts.values())])
        with blaming(f"The priors of {quoted(roles.theta)}"):
            self._function = Batched(list(self._starts), outputs)
            at_start = self._outputs(self.start[None])

        self._counts, n_entries, n_coordinates = [], 0, 0
        for index, (variable, start) in enumerate(
            zip(roles.theta, self._starts.values(), strict=True)
        ):
            value, density, jacobian = at_start[3 * index : 3 * index + 3]
            if not (np.isfinite(density).all() and np.isfinite(jacobian).all()):
                raise NotUnderstood(f"The parameters of {variable.name!r} are invalid.")
            self._counts.append(count := min(density.size, jacobian.size))
            entries = n_entries + np.arange(value.size).reshape(count, -1)
            coordinates = n_coordinates + np.arange(start.size).reshape(count, -1)
            n_entries, n_coordinates = n_entries + value.size, n_coordinates + start.size
            hyperpriors = roles.hyperpriors(variable)
            is_derived = isinstance(variable.owner.op, SymbolicRandomVariable)
            has_unit_mass = free_form[variable] and is_derived and keeps_support[variable]
            self.parameters += [
                Parameter(variable, *positions, hyperpriors, free_form[variable], has_unit_mass)
                for positions in zip(entries, coordinates, strict=True)
            ]

    def _outputs(self, points: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([start.size for start in self._starts.values()], dtype=int)
        pieces = zip(np.split(points, ends, axis=1), self._starts.values(), strict=False)
        return self._function([piece.reshape(-1, *start.shape) for piece, start in pieces])

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of θ, and the log density of each parameter, at points × coordinates."""
        outputs, n = self._outputs(points), len(points)
        entries, densities = [np.zeros((n, 0))], [np.zeros((n, 0))]
        for index, count in enumerate(self._counts):
            value, *terms = outputs[3 * index : 3 * index + 3]
            density, jacobian = (term.reshape(n, count, -1).sum(axis=-1) for term in terms)
            entries.append(value.reshape(n, -1))
            densities.append(density + jacobian)
        # A value that rounds onto the end of its support can have an infinite density.
        joined = np.hstack(densities)
        return np.hstack(entries), np.where(joined < np.inf, joined, -np.inf)


def _is_free_form(roles: Roles, variable: Variable) -> bool:
    """Whether the user chose the density's shape, and not only the parameters of a family."""
    op = getattr(variable.owner.op, "base_rv_op", variable.owner.op)  # that of a truncated variable
    is_foreign = type(op).__module__.partition(".")[0] not in ("pymc", "pymc_cs", "pytensor")
    is_custom = isinstance(op, CustomDistRV | CustomSymbolicDistRV | InterpolatedRV)
    return is_foreign or is_custom or bool(components(roles, variable))


def _log_density(roles: Roles, variable: Variable) -> tuple[Variable, Variable]:
    """A symbolic value, and the graph of the prior's log density there."""
    value = pt.tensor(dtype=variable.dtype, shape=roles.known[variable].shape)
    (log_density,) = without_draws(roles.model, [pm.logp(variable, value)])
    require_no_point_mass(roles, variable, value, log_density)
    return value, _without_underflow(log_density)


def _value_and_jacobian(
    variable: Variable, coordinates: Variable, transform: Any
) -> list[Variable]:
    """The variable's value and the log of its Jacobian, as graphs of its coordinates."""
    if transform is None:
        return [coordinates, pt.as_tensor(np.zeros(coordinates.type.shape))]
    inputs = variable.owner.inputs
    return [transform.backward(coordinates, *inputs), transform.log_jac_det(coordinates, *inputs)]


def _without_underflow(log_density: Variable) -> Variable:
    """The graph with the largest term taken out of each log of a sum of exponentials."""
    stable = {}
    for item in ancestors([log_density]):
        if item.owner and item.owner.op == pt.log and (total := item.owner.inputs[0].owner):
            terms = total.inputs[0].owner
            if isinstance(total.op, Sum) and terms and terms.op == pt.exp:
                logs, axis = terms.inputs[0], total.op.axis
                largest = pt.maximum(logs.max(axis, keepdims=True), -1e300)
                stable[item] = pt.log(pt.exp(logs - largest).sum(axis)) + largest.sum(axis)
    return inlined([log_density], stable)[0] if stable else log_density
