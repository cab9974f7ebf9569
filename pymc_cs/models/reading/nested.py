"""Reading a PyMC model as a nested covariance's prior, and a linear model with those errors."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pymc.distributions.continuous import FlatRV
from pytensor.graph.basic import Variable

from pymc_cs.distributions.nested import strata
from pymc_cs.distributions.nested.arguments import most_parts
from pymc_cs.distributions.nested.covariance import NestedConeTransform, NestedCSCovarianceRV
from pymc_cs.distributions.nested.forms import LongNestedRV, is_nested_normal
from pymc_cs.distributions.nested.layouts import RESTARTED_CODES
from pymc_cs.exact.data.groupings import parent_codes
from pymc_cs.exact.strata import StrataPrior
from pymc_cs.models.reading import variables as checks
from pymc_cs.models.reading.affine import NotAffine
from pymc_cs.models.reading.graph import ModelGraph
from pymc_cs.models.reading.normals import affine_mean, broadcasts_to
from pymc_cs.models.reading.variables import NotUnderstood, family, op_type, parameters, quoted


class NestedRows(NamedTuple):
    """The rows of z = [X y] that are present, scaled to have the prior's covariance.

    ``codes`` is levels × rows, outermost first, and numbers each level's groups without gaps.
    """

    z: np.ndarray
    codes: np.ndarray
    #: Of the scaling, for each outermost group.
    log_jacobians: np.ndarray


class NestedReading:
    """A model that was understood. Building one raises ``NotUnderstood`` for any other."""

    def __init__(self, model: Any) -> None:
        variables = _sorted(model)
        prior = variables.prior
        self.depth = parameters(prior)[0].type.shape[0]
        self.graph = ModelGraph(model, variables, np.eye(self.depth + 1)[0])
        self.d, alpha, lam = (self.graph.fixed(item, "prior", prior) for item in parameters(prior))
        numbers = np.array([alpha, lam], dtype=float)
        if self.d.min() < 2 or not np.all((numbers > 0) & np.isfinite(numbers)):
            raise NotUnderstood(
                f"The parameters of {prior.name!r} are invalid: d must be at least 2, and alpha "
                f"and lam positive and finite; got d={self.d.tolist()} and {numbers.tolist()}."
            )
        shapes, scales = numbers[0, ::-1], (numbers[1] * strata.multipliers(self.d))[::-1]
        #: Its groupings are innermost first.
        self.prior = StrataPrior(shapes[1:], scales[1:], (shapes[0], scales[0]))
        #: For each observed variable, which of its outermost groups have a member.
        self.occupied: dict[str, np.ndarray] = {}
        self.rows = self._joined([self._rows(variable) for variable in variables.observed])

    def _joined(self, parts: list[NestedRows]) -> NestedRows:
        z = [np.empty((0, self.graph.n_coefficients + 1))]
        codes, start = [np.empty((self.depth, 0), dtype=int)], 0
        for part in parts:
            z.append(part.z)
            codes.append(start + part.codes)
            start += len(part.z)
        log_jacobians = np.concatenate([np.empty(0), *(part.log_jacobians for part in parts)])
        return NestedRows(np.vstack(z), _renumbered(np.hstack(codes)), log_jacobians)

    def _rows(self, variable: Variable) -> NestedRows:
        graph, name = self.graph, repr(variable.name)
        mu, cov, d, layout = parameters(variable)
        d, layout = graph.fixed(d, "d", variable), graph.fixed(layout, "grouping", variable)
        multiple = self._multiple(variable, cov)
        offset, design = affine_mean(graph, variable, mu)
        batch = tuple(graph.fixed(variable.owner.inputs[1], "shape", variable).tolist())
        is_long, value = op_type(variable) is LongNestedRV, graph.known[variable]
        core = layout.shape[1:] if is_long else tuple(layout.tolist())
        shape = (*batch, *core)
        if value.shape != shape or not (
            broadcasts_to(offset.shape, shape) and broadcasts_to(multiple.shape, batch)
        ):
            raise NotUnderstood(
                f"{name} has shape {shape}, but its values have shape {value.shape}, its mean "
                f"{offset.shape} and its covariances {multiple.shape}; make them agree."
            )
        present = ~np.isnan(value)
        design = np.broadcast_to(design, (*shape, graph.n_coefficients))[present]
        z = np.column_stack([design, (value - offset)[present]])
        if not np.isfinite(z).all():
            raise NotUnderstood(f"{name} has a value, a mean or a covariate that is not finite.")

        items, at = np.divmod(np.flatnonzero(present), max(int(np.prod(core)), 1))
        if is_long:
            _require_nested(name, layout)
            inner = layout[:, at]
        else:
            inner = at // strata.rows_per_group(layout)[:0:-1, None].astype(int)
        codes = _renumbered(items * (inner.max(initial=0) + 1) + inner)
        needed = np.maximum(most_parts(codes), d) if len(z) else d
        if np.any(needed > np.minimum(d, self.d)):
            raise NotUnderstood(
                f"{name} has groups of up to {tuple(needed.tolist())}, more than "
                f"d={tuple(np.minimum(d, self.d).tolist())}; give {graph.prior.name!r} a larger d."
            )
        group_shape = (*batch, layout[0].max() + 1) if is_long else batch
        occupied = self.occupied[variable.name] = np.zeros(group_shape, dtype=bool)
        occupied.flat[items * group_shape[-1] + inner[0] if is_long else items] = True
        sds = np.sqrt(np.broadcast_to(multiple, batch).ravel())[items]
        return NestedRows(z / sds[:, None], codes, -np.bincount(codes[0], np.log(sds)))

    def _multiple(self, variable: Variable, cov: Variable) -> np.ndarray:
        """The positive multiple of the prior that each covariance of the batch is."""
        prior, units = self.graph.prior, np.eye(self.depth + 1)
        dependence = self.graph.dependence(cov)
        refusal = NotUnderstood(
            f"The covariance of {variable.name!r} is not a positive constant times {prior.name!r}, "
            "as an exact posterior needs."
        )
        try:
            dependence.require_affine()
        except NotAffine:
            raise refusal from None
        if dependence.unknowns != [prior] or dependence.offset({prior: 0 * units[0]}).any():
            raise refusal
        images = np.stack([dependence.linear_part({prior: unit}) for unit in units], axis=-1)
        multiple = images[..., :1, :1]
        if (
            images.shape[-2:] != units.shape
            or not np.all((multiple > 0) & np.isfinite(multiple))
            or np.any(np.abs(images - multiple * units) > 1e-13 * multiple)
        ):
            raise refusal
        return multiple[..., 0, 0]


def _sorted(model: Any) -> checks.Variables:
    priors = [item for item in model.free_RVs if op_type(item) is NestedCSCovarianceRV]
    if not priors:
        raise checks.OtherKind("The model has no NestedCSCovariance.")
    prior = priors[0]
    if len(priors) > 1 or prior.ndim != 1:
        raise NotUnderstood(
            f"There are several nested covariances in {quoted(priors)}; an exact posterior needs "
            "just one."
        )
    checks.require_no_potential(model)
    for variable in model.observed_RVs:
        if not is_nested_normal(variable.owner.op):
            raise NotUnderstood(
                f"The observed {variable.name!r} is {family(variable)}; beside {prior.name!r}, an "
                "exact posterior needs NestedCSNormal with the same levels, and no minibatches."
            )
    means = [variable for variable in model.free_RVs if variable is not prior]
    for variable in means:
        checks.require_no_hyperprior(variable, prior)
        if op_type(variable) is not FlatRV:
            raise NotUnderstood(
                f"{variable.name!r} has a {family(variable)} prior; beside {prior.name!r}, an "
                "exact posterior allows only means that are pm.Flat."
            )
    checks.require_whole_supports(model, prior, NestedConeTransform)
    checks.require_plain_graphs(model)
    return checks.Variables(prior, means, list(model.observed_RVs))


def _require_nested(name: str, codes: np.ndarray) -> None:
    if codes.size == 0 or codes.min() < 0:
        raise NotUnderstood(f"The group codes of {name} must count from 0 up.")
    for outer, inner in pairwise(codes):
        if parent_codes(inner, outer, inner.max() + 1) is None:
            raise NotUnderstood(f"In {name}: {RESTARTED_CODES}")


def _renumbered(codes: np.ndarray) -> np.ndarray:
    return np.array([np.unique(level, return_inverse=True)[1] for level in codes])
