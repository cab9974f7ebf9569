"""The independent parts of a model, each with the density of its own parameters."""

from collections.abc import Iterator

import numpy as np
from pymc.distributions.continuous import FlatRV
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_cs.engine.linalg import blocks
from pymc_cs.models.hierarchy.equations import Equations, ObservedRows
from pymc_cs.models.hierarchy.mixed_model import TracedStructure
from pymc_cs.models.hierarchy.priors import Parameter, Priors
from pymc_cs.models.reading.budget import require_time
from pymc_cs.models.reading.forms import CONSTANT, Multiples
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.scalars import ONE
from pymc_cs.models.reading.variables import NotUnderstood, op_type, undetermined

MOST_PARAMETERS = 80
_MOST_LATTICE_PARAMETERS = 4
_MOST_ENTRIES = 400
_NUMBERS_AT_ONCE = 2**21


class Part:
    """Some parameters of θ, which ``chosen`` numbers, and the rows that they bear on."""

    def __init__(
        self,
        priors: Priors,
        equations: Equations,
        chosen: np.ndarray,
        observed: list[ObservedRows],
        positive: Multiples,
    ) -> None:
        self._priors, self._scalars = priors, equations.scalars
        self._chosen, self._positive = chosen, positive
        self.parameters = [priors.parameters[index] for index in chosen]
        self.coordinates = np.array(
            [at for item in self.parameters for at in item.coordinates], int
        )
        self.start = priors.start[self.coordinates]
        k = len(self.coordinates)
        self.structure = TracedStructure(observed, equations.innovations, k) if observed else None
        # A lattice in four dimensions has some 100,000 points, which only a small model repays.
        has_lkj = any(item.variable in priors.roles.lkj for item in self.parameters)
        is_large = self.structure is not None and not self.structure.suits_a_lattice
        self.is_sampled = k > _MOST_LATTICE_PARAMETERS - (has_lkj or is_large)

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(item.variable for item in self.parameters))

    @property
    def shifts_a_mean(self) -> bool:
        """Whether θ is in a mean, other than as the scale of an innovation."""
        forms = [block.rows for block in self.structure.blocks] if self.structure else []
        return any(form.scalars[form.slots == CONSTANT].any() for form in forms)

    def prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the entries of θ, and the log density of each of this part's parameters."""
        whole = np.tile(self._priors.start, (len(points), 1))
        whole[:, self.coordinates] = points
        entries, densities = self._priors.at(whole)
        return entries, densities[:, self._chosen]

    def scalars(self, points: np.ndarray) -> np.ndarray:
        """The values of the trace's scalars at each point."""
        return self._scalars.at(self.prior(points)[0])

    @property
    def width(self) -> int:
        """About how many numbers one point needs."""
        return self._scalars.count + (self.structure.width if self.structure else 0)

    def _in_support(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """In blocks, the points that have a prior density: positions, log priors and scalars."""
        for block in blocks(len(points), self.width, _NUMBERS_AT_ONCE):
            require_time(block.stop - block.start)
            entries, densities = self.prior(points[block])
            scalars, log_prior = self._scalars.at(entries), densities.sum(axis=1)
            valid = (log_prior > -np.inf) & (self._positive.at(scalars) > 0).all(axis=1)
            if valid.any():
                yield block.start + np.flatnonzero(valid), log_prior[valid], scalars[valid]

    def log_density(self, points: np.ndarray, prior_weight: float = 1.0) -> np.ndarray:
        """The joint log density of the data and θ, with the Gaussian variables integrated out."""
        result = np.full(len(points), -np.inf)
        for at, log_prior, scalars in self._in_support(points):
            result[at] = prior_weight * log_prior
            if self.structure:
                result[at] += self.structure.log_likelihood(scalars)
        return np.where(np.isnan(result), -np.inf, result)

    def lost_to_rounding(self, points: np.ndarray) -> np.ndarray:
        """Whether rounding may decide the likelihood, at each point that has a prior density."""
        lost = np.zeros(len(points), dtype=bool)
        if self.structure:
            for at, _, scalars in self._in_support(points):
                lost[at] = self.structure.lost_to_rounding(scalars)
        return lost


def parts_of(roles: Roles, priors: Priors, equations: Equations) -> list[Part]:
    """The model's independent parts. All that depends on no parameter makes one of them."""
    of_scalars, of_rows = _components(priors, equations)
    of_parameters = np.array(
        [of_scalars[1 + item.entries[0]] for item in priors.parameters], dtype=int
    )
    of_rows = [np.where(np.isin(labels, of_parameters), labels, -1) for labels in of_rows]
    parts = []
    for label in np.unique(np.concatenate([of_parameters, *of_rows])):
        chosen = np.flatnonzero(of_parameters == label)
        _require_few([priors.parameters[index] for index in chosen], roles)
        observed = [
            item.take(rows)
            for item, labels in zip(equations.observed, of_rows, strict=True)
            if (rows := labels == label).any()
        ]
        positive = equations.positive.take(of_scalars[equations.positive.scalars] == label)
        parts.append(Part(priors, equations, chosen, observed, positive))
    seen = np.concatenate([[], *(part.structure.coefficients for part in parts if part.structure)])
    for item in equations.innovations:
        if op_type(item.variable) is FlatRV and not np.isin(item.slots, seen).all():
            raise undetermined([item.variable.name])
    return parts


def require_few_entries(roles: Roles) -> None:
    """Refuse a θ that is too long in all the parts together, before anything is traced."""
    if sum(roles.known[item].size for item in roles.theta) > _MOST_ENTRIES:
        largest = max(roles.theta, key=lambda item: roles.known[item].size)
        raise NotUnderstood(
            f"{largest.name!r} ({roles.known[largest].size} values) {roles.why[largest]}; an "
            "exact posterior takes only a few parameters that are not Gaussian."
        )


def _require_few(parameters: list[Parameter], roles: Roles) -> None:
    counts: dict[Variable, int] = {}
    for item in parameters:
        counts[item.variable] = counts.get(item.variable, 0) + len(item.coordinates)
    if (total := sum(counts.values())) > MOST_PARAMETERS:
        listed = [
            f"{item.name!r}{f' ({counts[item]} values)' * (counts[item] > 1)} {roles.why[item]}"
            for item in sorted(counts, key=lambda item: -counts[item])
        ]
        raise NotUnderstood(
            f"An exact posterior takes at most {MOST_PARAMETERS} parameters that are not Gaussian, "
            f"and {total} are tied together here: {'; '.join(listed[:6])}."
        )


def _components(priors: Priors, equations: Equations) -> tuple[np.ndarray, list[np.ndarray]]:
    """A label for each scalar and for each observed row, the same wherever they are tied.

    The nodes of the graph are the scalars, then the slots, then the observed variables' groups.
    """
    first_slot = equations.scalars.count
    count, edges, used, nodes = first_slot + equations.n_slots, [], [equations.positive.scalars], []

    def link(left: np.ndarray, right: np.ndarray, kept: np.ndarray | bool = True) -> None:
        left, right, kept = np.broadcast_arrays(left, right, kept)
        edges.append(np.stack([left[kept], right[kept]]))

    for item in equations.observed:
        nodes.append(groups := count + item.groups[:, -1])
        count += item.groups[:, -1].max(initial=0) + 1
        form = item.residuals
        scalars, slots = form.scalars[form.matrix.indices], form.slots[form.matrix.indices]
        link(groups[form.rows], scalars, scalars != ONE)
        link(groups[form.rows], first_slot + slots, slots != CONSTANT)
        link(groups[:, None], item.scales.scalars, item.scales.scalars != ONE)
        used += [scalars, item.scales.scalars.ravel()]
    for _, summed, zero_sum in equations.innovations:
        if zero_sum:
            link(first_slot + summed.ravel(), first_slot + summed.ravel()[:1])
    for prior in priors.parameters:
        tied = [
            *prior.hyperpriors,
            *priors.in_potentials * (prior.variable in priors.in_potentials),
        ]
        above = [other.entries for other in priors.parameters if tied and other.variable in tied]
        link(1 + prior.entries[:1], 1 + np.concatenate([prior.entries, *above]))
    pairs = np.hstack([equations.scalars.edges_from(np.concatenate(used)), *edges])
    graph = sparse.coo_array((np.ones(pairs.shape[1], dtype=bool), tuple(pairs)), (count, count))
    labels = connected_components(graph, directed=False)[1]
    return labels[:first_slot], [labels[groups] for groups in nodes]
