"""Splitting a model's free variables into the Gaussian ones and the rest, θ."""

from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.distribution import support_point
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.timeseries import RandomWalkRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import LogNormalRV, NormalRV

from pymc_cs.distributions.mean import ScalarMeanRV
from pymc_cs.distributions.potentials import SMOOTH_PRIOR
from pymc_cs.models.reading.affine import Dependence, multiplicands, operation
from pymc_cs.models.reading.evaluate import Values, evaluate
from pymc_cs.models.reading.families import BLOCK, NESTED, PLAIN, PRIORS
from pymc_cs.models.reading.gaps import gaps_of
from pymc_cs.models.reading.lkj import LKJ, LKJ_PRIORS
from pymc_cs.models.reading.rewriting import opened, without_draws
from pymc_cs.models.reading.variables import (
    NotUnderstood,
    blaming,
    distribution_name,
    normal_parameters,
    op_type,
    parameters,
    quoted,
    require_plain_graphs,
)

# Tracing takes about a hundred bytes for each entry of a Gaussian variable.
_MOST_ENTRIES = 20_000_000
_GAUSSIAN = (FlatRV, NormalRV, ZeroSumNormalRV, *PLAIN.means, *BLOCK.means)
_OBSERVED = (NormalRV, LogNormalRV, *PLAIN.observed, *NESTED.observed, *BLOCK.observed)


class Roles:
    """The ``gaussian`` variables enter only means, and affinely. All the others are ``theta``.

    Attributes
    ----------
    why
        For each variable of θ, why it is not Gaussian, as the end of a sentence.
    known
        The observations, and for each free variable a stand-in of the right shape.
    gaps
        Each of these is in ``observed`` as a whole, and its imputed values are not in ``free``.
    family, priors
        The conjugate family that the model is written in, and its priors among θ.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.gaps = model, gaps_of(model)
        wholes = {item.observed: item.whole for item in self.gaps}
        imputed = [item.unobserved for item in self.gaps]
        self.free = [item for item in model.free_RVs if item not in imputed]
        self.observed = [wholes.get(item, item) for item in model.observed_RVs]
        self._require_a_density()
        self._opened: dict[Variable, Variable] = {}
        self.known: Values = {
            item: np.asarray(evaluate(model.rvs_to_values[item], {})) for item in model.observed_RVs
        }
        for item in self.gaps:
            self.known[item.whole] = item.values
            self.known[item.unobserved] = np.zeros(np.isnan(item.values).sum())
        self.lkj: dict[Variable, LKJ] = {}
        self.why = {item: why for item in self.free if (why := self._not_gaussian(item))}
        for variable in self.free:
            with blaming(repr(variable.name)):
                self.known[variable] = self._stand_in(variable)
        while self._demote():
            pass
        self.theta = [item for item in self.free if item in self.why]
        kinds = {op_type(item) for item in model.basic_RVs}
        self.family = PLAIN
        if kinds & {*BLOCK.priors, *BLOCK.observed}:
            self.family = BLOCK
        elif kinds & {*NESTED.priors} or {*map(op_type, self.observed)} & {*NESTED.observed}:
            self.family = NESTED
        self.priors = [item for item in self.theta if op_type(item) in self.family.priors]

    @property
    def gaussian(self) -> list[Variable]:
        return [item for item in self.free if item not in self.why]

    @property
    def has_flat_prior(self) -> bool:
        return any(op_type(item) is FlatRV for item in self.gaussian)

    def dependence(self, expression: Variable, unknowns: Any = None) -> Dependence:
        """How an expression depends on the unknowns: by default, all the free variables."""
        if expression not in self._opened:
            self._opened[expression] = opened(self.model, expression)
        unknowns = self.free if unknowns is None else unknowns
        return Dependence(self._opened[expression], unknowns, self.known)

    def hyperpriors(self, variable: Variable) -> list[Variable]:
        """The free variables that this one's prior depends on."""
        reached = set(ancestors(variable.owner.inputs, self.model.basic_RVs))
        return [item for item in self.free if item in reached]

    def fixed(self, expression: Variable, role: str, owner: Variable) -> Any:
        """The value of something that must not depend on a free variable."""
        if isinstance(expression, Constant):
            return expression.data
        dependence = self.dependence(expression)
        if dependence.unknowns:
            raise NotUnderstood(
                f"The {role} of {owner.name!r} depends on {quoted(dependence.unknowns)}; an exact "
                "posterior needs a fixed value there."
            )
        return evaluate(dependence.expression, dict(self.known))

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """The shape that PyMC gives a normal or flat variable, found without drawing it."""

        def lengths(expression: Variable) -> tuple[int, ...]:
            return tuple(np.ravel(self.fixed(expression, "shape", variable)).tolist())

        def shape_of(expression: Variable) -> tuple[int, ...]:
            return np.shape(evaluate(expression, dict(self.known)))

        kind, size = op_type(variable), self.fixed(variable.owner.inputs[1], "shape", variable)
        batch = () if size is None else tuple(size.tolist())
        if kind in (NormalRV, LogNormalRV) and size is None:
            return np.broadcast_shapes(*map(shape_of, parameters(variable)))
        if kind in (NormalRV, LogNormalRV, FlatRV, ScalarMeanRV):
            return batch
        if kind is ZeroSumNormalRV:
            return batch + lengths(parameters(variable)[1])
        normal = normal_parameters(variable)
        outcomes = normal.cov.type.shape[-1:] if kind in BLOCK.observed else ()
        if normal.width is not None:
            return batch + lengths(normal.width) + outcomes
        if normal.codes is not None:
            return batch + self.fixed(normal.codes, "grouping", variable).shape[-1:] + outcomes
        if size is None:
            return np.broadcast_shapes(shape_of(normal.mu), shape_of(normal.cov)[:-1])
        return (*batch, normal.mu.type.shape[-1] or shape_of(normal.mu)[-1])

    def centre_priors(self) -> None:
        """Move the conjugate priors' stand-ins to their support points, to start an integral."""
        for variable in self.priors:
            with blaming(repr(variable.name)):
                self.known[variable] = self._support_point(variable)

    def _require_a_density(self) -> None:
        if not self.free:
            raise NotUnderstood("The model has no free variable.")
        for potential in self.model.potentials:
            if not getattr(potential.tag, SMOOTH_PRIOR, False):
                raise NotUnderstood(
                    f"The Potential {potential.name!r} changes the density; an exact posterior "
                    "needs a model without one."
                )
        for variable in self.observed:
            if op_type(variable) not in _OBSERVED:
                raise NotUnderstood(
                    f"The observed {variable.name!r} is {distribution_name(variable)}; an exact "
                    "posterior needs Normal, LogNormal, MvNormal or a kind of CSNormal, with no "
                    "truncation or minibatches."
                )
        for variable in self.model.basic_RVs:
            if np.dtype(variable.dtype).kind != "f":
                raise NotUnderstood(
                    f"{variable.name!r} is discrete; an exact posterior needs continuous variables."
                )
        if walks := [item for item in self.free if isinstance(item.owner.op, RandomWalkRV)]:
            raise NotUnderstood(
                f"{walks[0].name!r} is a random walk, which an exact posterior cannot read. If its "
                "steps are normal, write it as the `cumsum` of a `pm.Normal`."
            )
        composite = [item for item in self.free if op_type(item) not in (*_GAUSSIAN, *PRIORS)]
        composite += [part for item in self.gaps for part in (item.observed, item.unobserved)]
        require_plain_graphs(self.model, composite, [item.whole for item in self.gaps])

    def _not_gaussian(self, variable: Variable) -> str | None:
        transform = self.model.rvs_to_transforms[variable]
        if op_type(variable) not in _GAUSSIAN:
            return f"has a {distribution_name(variable)} prior"
        is_default = op_type(variable) is ZeroSumNormalRV and type(transform) is ZeroSumTransform
        return None if transform is None or is_default else "has a transform"

    def _stand_in(self, variable: Variable) -> np.ndarray:
        """A value of the variable's shape, inside its support if it may be part of θ."""
        if op_type(variable) is FlatRV or variable not in self.why:
            if (size := prod(shape := self.shape(variable))) > _MOST_ENTRIES:
                raise NotUnderstood(
                    f"{variable.name!r} has {size:,} values; an exact posterior takes at most "
                    f"{_MOST_ENTRIES:,}."
                )
            # Not zero, where a scale would have no density.
            return np.full(shape, float(op_type(variable) is not ZeroSumNormalRV))
        if op_type(variable) in LKJ_PRIORS:
            self.lkj[variable] = lkj = LKJ.of(self.model, variable, self.fixed)
            if lkj.sd_dist is not None:
                self.known[lkj.sd_dist] = self._support_point(lkj.sd_dist)
            return lkj.identity
        if op_type(variable) not in PRIORS:
            return self._support_point(variable)
        # The identity matrix, which spares a closed form the building of any graph.
        size = self.fixed(variable.owner.inputs[1], "shape", variable)
        core = parameters(variable)[:3][-1].type.shape  # that of lam, if there is one
        identity = np.zeros(core[-variable.owner.op.ndim_supp :])
        identity[0] = np.eye(core[-1]) if identity.ndim == 3 else 1
        return np.broadcast_to(identity, (*size.tolist(), *identity.shape))

    def _support_point(self, variable: Variable) -> np.ndarray:
        (point,) = without_draws(self.model, [support_point(variable)])
        value = np.asarray(evaluate(point, dict(self.known)), dtype=float)
        if (transform := self.model.rvs_to_transforms.get(variable)) is None or value.all():
            return value
        # A truncated variable's support point may be its bound, where a scale would be zero.
        free = transform.forward(variable, *variable.owner.inputs)
        inside = transform.backward(pt.switch(pt.isinf(free), 0, free), *variable.owner.inputs)
        return evaluate(without_draws(self.model, [inside])[0], self.known | {variable: value})

    def _demote(self) -> bool:
        """Move to θ some variables that cannot be Gaussian given the others, if there are any."""
        gaussian = self.gaussian
        for variable in [*self.free, *self.observed]:
            has_mean = op_type(variable) is not ZeroSumNormalRV
            is_theta = variable in self.why
            for item in variable.owner.inputs if is_theta else parameters(variable)[has_mean:]:
                if isinstance(item, Constant):
                    continue
                if used := self.dependence(item, gaussian).unknowns:
                    role = "a hyperprior" if is_theta else "in the scale"
                    self.why |= dict.fromkeys(used, f"is {role} of {variable.name!r}")
                    return True
        for variable in [*gaussian, *self.observed]:
            if op_type(variable) not in (FlatRV, ZeroSumNormalRV):
                mean = self.dependence(parameters(variable)[0], gaussian)
                if node := mean.first_nonlinear_step():
                    self._demote_inputs(variable, node, mean.steps[node])
                    return True
        return False

    def _demote_inputs(self, normal: Variable, node: Apply, positions: list[int]) -> None:
        """Move to θ what a nonlinear step of a mean takes. A product keeps its largest factor."""
        sides = {
            at: Dependence(node.inputs[at], self.gaussian, self.known).unknowns for at in positions
        }
        names = quoted(dict.fromkeys(item for side in sides.values() for item in side))
        why = f"is in the mean of {normal.name!r}, which is not linear in {names}"
        if len(sides) > 1 and (linear := [at for at in sides if at in multiplicands(node)]):
            del sides[max(linear, key=lambda at: sum(self.known[item].size for item in sides[at]))]
        for side in sides.values():
            self.why |= dict.fromkeys(side, f"{why} (it uses {operation(node)})")
