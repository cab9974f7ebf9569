"""The one trace of a model's graph, from which every method reads the means and the scales."""

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_cs.models.reading.forms import Form
from pymc_cs.models.reading.groups import broadcasts_to
from pymc_cs.models.reading.prior_covariances import Bases, Match, Mismatch
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.scalars import Scalars
from pymc_cs.models.reading.tracing import Tracer, UnknownOperation, Untraceable
from pymc_cs.models.reading.variables import NotUnderstood, op_type, parameters, quoted


class Trace:
    """Forms whose slots are the entries of the Gaussian variables, each traced when first wanted.

    Attributes
    ----------
    leaves
        The form of each free variable.
    slots
        For each Gaussian variable, its slots, in its shape.
    """

    def __init__(self, roles: Roles) -> None:
        self.roles = roles
        self.slots, entries = _numbered(roles, roles.gaussian), _numbered(roles, roles.theta)
        self.n_slots = 1 + sum(item.size for item in self.slots.values())
        self.scalars = Scalars(sum(item.size for item in entries.values()))
        shape, starts, d = (2,), [np.zeros(0, dtype=int)], []
        for prior in roles.priors:
            shape = entries[prior].shape[-prior.owner.op.ndim_supp :]
            starts.append(entries[prior].ravel()[:: np.prod(shape)])
            d += [roles.fixed(parameters(prior)[0], "d", prior).flat[0]] * len(starts[-1])
        self.bases = Bases(self.scalars, shape, np.concatenate(starts), np.array(d, int))
        for prior, first in zip(roles.priors, starts[1:], strict=True):
            symmetric = np.add.outer(first, self.bases.offsets)
            entries[prior] = symmetric.reshape(entries[prior].shape)
        self.leaves = {item: Form.of(1.0, scalars) for item, scalars in entries.items()}
        for item, lkj in roles.lkj.items():
            if lkj.layout == "cholesky":
                self.leaves[item] = self.leaves[item].scaled(np.tri(lkj.n))
        self.leaves |= {item: Form.of(1.0, slots=slots) for item, slots in self.slots.items()}
        self._means, self.scales = (
            Tracer(self.scalars, self.bases, self.leaves, roles.known, is_mean)
            for is_mean in (True, False)
        )

    def mean(self, variable: Variable) -> Form:
        """The mean of a normal variable, in a shape that broadcasts to the variable's."""
        mean = self._form(self._means, "mean", variable, parameters(variable)[0])
        shape, values = self.roles.shape(variable), self.roles.known[variable]
        if values.shape != shape or not broadcasts_to(mean.shape, shape):
            raise NotUnderstood(
                f"{variable.name!r} has shape {shape}, but its values have shape {values.shape} "
                f"and its mean {mean.shape}; make them agree."
            )
        return mean

    def scale(self, variable: Variable, expression: Variable) -> Form:
        """An sd, a covariance or any other parameter of a variable that holds no Gaussian one."""
        return self._form(self.scales, "scale", variable, expression)

    def covariance(self, expression: Variable, is_matrix: bool) -> Match:
        """Which multiple of which prior's base a covariance is. It raises ``Mismatch``."""
        dependence = self.roles.dependence(expression)
        if not dependence.unknowns:
            raise Mismatch("is fixed")
        try:
            form = self.scales.form(dependence)
        except Untraceable as error:
            raise Mismatch(self.scales.departure(dependence) or str(error)) from None
        if departure := self.scales.departure(dependence):
            raise Mismatch(departure)
        return self.bases.match(form, is_matrix)

    def _form(self, tracer: Tracer, role: str, variable: Variable, expression: Variable) -> Form:
        dependence = self.roles.dependence(expression)
        try:
            return tracer.form(dependence)
        except Untraceable as error:
            names = quoted(item for item in dependence.unknowns if item in self.roles.why)
            # The user wrote a kernel, and not the clip that keeps its distances positive.
            is_clip = isinstance(error, UnknownOperation) and error.name == "clip"
            if is_clip and op_type(variable) is MvNormalRV:
                error = Untraceable("is a Gaussian process's kernel (`pm.gp`), or has a clip")
            raise NotUnderstood(
                f"The {role} of {variable.name!r} depends on {names or 'a variable'} and {error}, "
                "which an exact posterior cannot take."
            ) from None


def _numbered(roles: Roles, variables: list[Variable]) -> dict[Variable, np.ndarray]:
    """Each variable's entries, in its shape, counted from 1 through all the variables."""
    numbers, start = {}, 1
    for variable in variables:
        stand_in = roles.known[variable]
        numbers[variable] = start + np.arange(stand_in.size).reshape(stand_in.shape)
        start += stand_in.size
    return numbers
