"""Splitting a model's free variables into the Gaussian ones and the rest, θ."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.distribution import support_point
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from pymc_cs.distributions.mean import ScalarMeanRV
from pymc_cs.models.reading.affine import Dependence, NotAffine, multiplicands
from pymc_cs.models.reading.evaluate import Values, evaluate
from pymc_cs.models.reading.graph import normal_shape
from pymc_cs.models.reading.rewriting import opened, without_draws
from pymc_cs.models.reading.variables import (
    NORMALS,
    NotUnderstood,
    blaming,
    family,
    op_type,
    parameters,
    quoted,
    require_no_potential,
    require_plain_graphs,
)

_GAUSSIAN = (FlatRV, NormalRV, ZeroSumNormalRV, *NORMALS)
# Of θ, in all the independent parts together.
_MOST_ENTRIES = 400


class Roles:
    """The Gaussian variables enter means only, and affinely. ``why`` says why another is not one.

    ``known`` holds the observations, and for each free variable a stand-in of the right shape.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.free, self.observed = model, model.free_RVs, model.observed_RVs
        self._require_a_density()
        self._opened: dict[Variable, Variable] = {}
        self.known: Values = {
            item: np.asarray(evaluate(model.rvs_to_values[item], {})) for item in self.observed
        }
        self.why = {item: why for item in self.free if (why := self._not_gaussian(item))}
        for variable in self.free:
            with blaming(repr(variable.name)):
                self.known[variable] = self._stand_in(variable)
        while self._demote():
            pass
        self.theta = [item for item in self.free if item in self.why]
        if sum(self.known[item].size for item in self.theta) > _MOST_ENTRIES:
            largest = max(self.theta, key=lambda item: self.known[item].size)
            raise NotUnderstood(
                f"{largest.name!r} ({self.known[largest].size} values) {self.why[largest]}; an "
                "exact posterior takes only a few parameters that are not Gaussian."
            )

    @property
    def gaussian(self) -> list[Variable]:
        return [item for item in self.free if item not in self.why]

    def dependence(self, expression: Variable, unknowns: Any = None) -> Dependence:
        if expression not in self._opened:
            self._opened[expression] = opened(self.model, expression, keep=())
        unknowns = self.free if unknowns is None else unknowns
        return Dependence(self._opened[expression], unknowns, self.known)

    def hyperpriors(self, variable: Variable) -> list[Variable]:
        reached = set(ancestors(variable.owner.inputs, self.model.basic_RVs))
        return [item for item in self.free if item in reached]

    def fixed(self, expression: Variable, role: str, owner: Variable) -> Any:
        dependence = self.dependence(expression)
        if dependence.unknowns:
            raise NotUnderstood(
                f"The {role} of {owner.name!r} depends on {quoted(dependence.unknowns)}; an exact "
                "posterior needs a fixed value there."
            )
        return evaluate(dependence.expression, dict(self.known))

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """Of one of the Gaussian kinds."""
        size = self.fixed(variable.owner.inputs[1], "shape", variable)
        if op_type(variable) is ZeroSumNormalRV:
            support = self.fixed(parameters(variable)[1], "shape", variable)
            return (*size.tolist(), *np.ravel(support).tolist())
        if op_type(variable) is NormalRV and size is None:
            values = (evaluate(item, dict(self.known)) for item in parameters(variable))
            return np.broadcast_shapes(*map(np.shape, values))
        if op_type(variable) is NormalRV:
            return tuple(size.tolist())
        return normal_shape(variable, self.fixed, self.known)

    def _require_a_density(self) -> None:
        if not self.free:
            raise NotUnderstood("The model has no free variable.")
        require_no_potential(self.model)
        for variable in self.observed:
            if op_type(variable) not in (NormalRV, *NORMALS) or op_type(variable) is ScalarMeanRV:
                raise NotUnderstood(
                    f"The observed {variable.name!r} is {family(variable)}; an exact posterior "
                    "needs Normal, MvNormal or CSNormal, with no truncation or minibatches."
                )
        for variable in self.model.basic_RVs:
            if np.dtype(variable.dtype).kind != "f":
                raise NotUnderstood(
                    f"{variable.name!r} is discrete; an exact posterior needs continuous variables."
                )
        require_plain_graphs(self.model, [x for x in self.free if op_type(x) not in _GAUSSIAN])

    def _not_gaussian(self, variable: Variable) -> str | None:
        transform = self.model.rvs_to_transforms[variable]
        if op_type(variable) not in _GAUSSIAN:
            return f"has a {family(variable)} prior"
        is_own = op_type(variable) is ZeroSumNormalRV and type(transform) is ZeroSumTransform
        return None if transform is None or is_own else "has a transform"

    def _stand_in(self, variable: Variable) -> np.ndarray:
        """Inside the support of any variable that may be part of θ."""
        if op_type(variable) is FlatRV or variable not in self.why:
            # Not zero, where a scale would have no density.
            return np.ones(self.shape(variable)) * (op_type(variable) is not ZeroSumNormalRV)
        (point,) = without_draws(self.model, [support_point(variable)])
        value = np.asarray(evaluate(point, dict(self.known)), dtype=float)
        if (transform := self.model.rvs_to_transforms[variable]) is None or value.all():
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
                if found := self.dependence(item, gaussian).unknowns:
                    role = "a hyperprior" if is_theta else "in the scale"
                    self.why |= dict.fromkeys(found, f"is {role} of {variable.name!r}")
                    return True
        for variable in [*gaussian, *self.observed]:
            if op_type(variable) not in (FlatRV, ZeroSumNormalRV):
                mean = self.dependence(parameters(variable)[0], gaussian)
                try:
                    mean.require_affine()
                except NotAffine as error:
                    why = f"is not linear in the mean of {variable.name!r} ({error.operation})"
                    self.why |= dict.fromkeys(self._culprits(mean, error, gaussian), why)
                    return True
        return False

    def _culprits(self, mean: Dependence, error: NotAffine, gaussian: list) -> list[Variable]:
        """Of a product, the largest side can stay."""
        node = error.node
        sides = {
            position: Dependence(node.inputs[position], gaussian, self.known).unknowns
            for position in mean.steps[node]
        }
        if len(sides) > 1 and (linear := [at for at in sides if at in multiplicands(node)]):
            del sides[max(linear, key=lambda at: sum(self.known[item].size for item in sides[at]))]
        return [item for side in sides.values() for item in side]
