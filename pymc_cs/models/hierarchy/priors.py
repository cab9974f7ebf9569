"""The parameters θ in PyMC's unconstrained coordinates, and their prior density there."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import InterpolatedRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import log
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


class PriorKind(NamedTuple):
    """What the search for modes must know of a prior.

    Attributes
    ----------
    free_form
        Whether the prior can have any shape, as a mixture or a user's own can.
    has_unit_mass
        Whether it is built from other distributions and keeps its whole support. Mass that its
        density lacks is then somewhere else, and not a missing constant.
    """

    free_form: bool = False
    has_unit_mass: bool = False
    is_transformed: bool = False


@dataclass(frozen=True)
class Parameter:
    """Entries of one variable that are independent of its others, given its hyperpriors.

    ``entries`` and ``coordinates`` are positions among θ's values, and among its coordinates.
    """

    variable: Variable
    entries: np.ndarray
    coordinates: np.ndarray
    hyperpriors: list[Variable]
    kind: PriorKind


class _Graphs(NamedTuple):
    """A variable's prior, or that of an LKJ variable's sds, as graphs of its ``coordinates``."""

    variable: Variable
    coordinates: Variable
    start: np.ndarray
    #: The value, its log density, and the log Jacobian.
    outputs: list[Variable]
    kind: PriorKind


class Priors:
    """The joint prior of θ. ``start`` holds the coordinates of PyMC's support points.

    The coordinates of LKJ correlations come last. ``in_potentials`` are the variables that a fit's
    ``to_model`` gave a joint prior.
    """

    def __init__(self, roles: Roles) -> None:
        model, self.roles = roles.model, roles
        leaves = {item: model.rvs_to_values[item] for item in model.observed_RVs}
        self._graphs: list[_Graphs] = []
        for variable in roles.theta:
            if used := [item for item in roles.hyperpriors(variable) if item in roles.lkj]:
                raise NotUnderstood(
                    f"The LKJ variable {quoted(used)} is a hyperprior of {variable.name!r}; an "
                    "exact posterior takes one only in the scale or the mean of a normal."
                )
            source = roles.lkj[variable].sd_dist if variable in roles.lkj else variable
            if source is not None:
                with blaming(f"The prior of {variable.name!r}"):
                    self._graphs.append(_graphs_of(roles, variable, source, leaves))
        outputs = [graph for item in self._graphs for graph in item.outputs]
        reached = set(ancestors(model.potentials, roles.free))
        self.in_potentials = [item for item in roles.free if item in reached]
        if model.potentials:
            outputs += inlined([sum(item.sum() for item in model.potentials)], leaves)
        probits = np.zeros(sum(len(lkj.pairs) for lkj in roles.lkj.values()))
        self.start = np.concatenate([*(item.start.ravel() for item in self._graphs), probits])
        with blaming(f"The priors of {quoted(roles.theta)}"):
            self._function = Batched([item.coordinates for item in self._graphs], outputs)
            at_start = self._outputs(self.start[None])

        #: For each of the graphs, the number of its independent parts.
        self._counts = []
        for index, item in enumerate(self._graphs):
            _, density, jacobian = at_start[3 * index : 3 * index + 3]
            if not (np.isfinite(density).all() and np.isfinite(jacobian).all()):
                raise NotUnderstood(f"The parameters of {item.variable.name!r} are invalid.")
            self._counts.append(min(density.size, jacobian.size))
        self.parameters = list(self._parameters())

    def _parameters(self) -> Iterator[Parameter]:
        roles, first = self.roles, 0
        ends = np.cumsum([0, *(roles.known[item].size for item in roles.theta)])
        places = dict(zip(roles.theta, starmap(np.arange, pairwise(ends)), strict=True))
        for (variable, _, start, _, kind), count in zip(self._graphs, self._counts, strict=True):
            # Each parameter of an LKJ variable counts as bearing on all of its entries.
            entries = np.tile(places[variable], count if variable in roles.lkj else 1)
            coordinates = first + np.arange(start.size).reshape(count, -1)
            first += start.size
            for values, at in zip(entries.reshape(count, -1), coordinates, strict=True):
                yield Parameter(variable, values, at, roles.hyperpriors(variable), kind)
        for variable, lkj in roles.lkj.items():
            for at in first + np.arange(len(lkj.pairs))[:, None]:
                yield Parameter(variable, places[variable], at, [], PriorKind())
            first += len(lkj.pairs)

    def _outputs(self, points: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([item.start.size for item in self._graphs], dtype=int)
        pieces = zip(np.split(points, ends, axis=1), self._graphs, strict=False)
        return self._function([piece.reshape(-1, *item.start.shape) for piece, item in pieces])

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of θ, and the log density of each parameter, at points × coordinates."""
        outputs, n = self._outputs(points), len(points)
        values, densities = {}, [np.zeros((n, 0))]
        for index, (item, count) in enumerate(zip(self._graphs, self._counts, strict=True)):
            values[item.variable], *terms = outputs[3 * index : 3 * index + 3]
            densities.append(np.add(*(term.reshape(n, count, -1).sum(axis=-1) for term in terms)))
        rest = points[:, sum(item.start.size for item in self._graphs) :]
        for variable, lkj in self.roles.lkj.items():
            probits, rest = np.hsplit(rest, [len(lkj.pairs)])
            sds = values.get(variable, np.ones((n, lkj.n)))
            values[variable], is_valid = lkj.values(sds, probits), sds.min(axis=1) > 0
            densities.append(np.where(is_valid[:, None], lkj.log_densities(probits), -np.inf))
        joined = np.hstack(densities)
        if self.in_potentials:
            owners = [item.variable for item in self.parameters]
            joined[:, owners.index(self.in_potentials[0])] += outputs[-1]
        entries = [values[item].reshape(n, -1) for item in self.roles.theta]
        # A value that rounds onto the end of its support can have an infinite density.
        return np.hstack([np.zeros((n, 0)), *entries]), np.where(joined < np.inf, joined, -np.inf)


def _graphs_of(roles: Roles, variable: Variable, source: Variable, leaves: dict) -> _Graphs:
    """``source`` is the variable or its ``sd_dist``. ``leaves`` gains the variable's value."""
    value, log_density = _log_density(roles, source, variable)
    transform, keeps_support = transform_of(roles, source)
    free_form = _is_free_form(roles, source)
    if transform is None and source is not variable:  # an sd is positive, whatever its prior
        transform, keeps_support = log, False
    if transform is None and free_form and not roles.hyperpriors(variable):
        closed = inlined([log_density], leaves)[0]
        transform = measured_support(value, closed, roles.known[variable])
    start = start_of(roles, source, transform)
    coordinates = pt.tensor(dtype=source.dtype, shape=start.shape)
    graphs = without_draws(roles.model, _value_and_jacobian(source, coordinates, transform))
    found, jacobian = inlined(graphs, leaves)
    if source is variable:
        leaves[variable] = found
    outputs = [found, *inlined([log_density], leaves | {value: found}), jacobian]
    is_derived = isinstance(source.owner.op, SymbolicRandomVariable)
    kind = PriorKind(free_form, free_form and is_derived and keeps_support, transform is not None)
    return _Graphs(variable, coordinates, start, outputs, kind)


def _is_free_form(roles: Roles, variable: Variable) -> bool:
    """Whether the user chose the density's shape, and not only the parameters of a family."""
    op = getattr(variable.owner.op, "base_rv_op", variable.owner.op)  # that of a truncated variable
    is_foreign = type(op).__module__.partition(".")[0] not in ("pymc", "pymc_cs", "pytensor")
    is_custom = isinstance(op, CustomDistRV | CustomSymbolicDistRV | InterpolatedRV)
    return is_foreign or is_custom or bool(components(roles, variable))


def _log_density(roles: Roles, variable: Variable, named: Variable) -> tuple[Variable, Variable]:
    """A symbolic value, and the graph of the prior's log density there."""
    value = pt.tensor(dtype=variable.dtype, shape=roles.known[variable].shape)
    (log_density,) = without_draws(roles.model, [pm.logp(variable, value)])
    require_no_point_mass(roles, variable, value, log_density, named.name)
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
