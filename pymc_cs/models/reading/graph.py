"""A model's variables with their shapes and fixed values, as they stand now."""

from collections.abc import Callable, Collection
from itertools import product
from typing import Any

import numpy as np
from pymc.distributions.continuous import FlatRV
from pytensor.graph.basic import Variable

from pymc_cs.distributions.mean import ScalarMeanRV
from pymc_cs.models.reading.affine import Dependence
from pymc_cs.models.reading.evaluate import Values, evaluate
from pymc_cs.models.reading.rewriting import opened
from pymc_cs.models.reading.variables import (
    NotUnderstood,
    Variables,
    normal_parameters,
    op_type,
)

# The exact posterior costs the cube of this, and past it a sampler is likely to be quicker.
MOST_COEFFICIENTS = 2000


class ModelGraph:
    """The prior, the means and the observations of a model.

    ``known`` holds the observations, and for each free variable a stand-in of the right shape. The
    coefficients β are the entries of all the means, in order.
    """

    def __init__(
        self, model: Any, variables: Variables, stand_in: np.ndarray, others: Values | None = None
    ) -> None:
        """``stand_in`` is any valid value of the prior; ``others`` has those of further ones."""
        self.model = model
        self.prior, self.means, self.observed = variables
        self.known: Values = {self.prior: stand_in} | (others or {})
        for variable in self.observed:
            self.known[variable] = np.asarray(evaluate(model.rvs_to_values[variable], {}))
        for variable in self.means:
            self.known[variable] = np.zeros(self.shape(variable), dtype=variable.dtype)
        self.n_coefficients = sum(self.known[variable].size for variable in self.means)
        if self.n_coefficients > MOST_COEFFICIENTS:
            names = ", ".join(repr(variable.name) for variable in self.means)
            raise NotUnderstood(
                f"The means ({names}) have {self.n_coefficients} entries; a closed form "
                f"takes at most {MOST_COEFFICIENTS}."
            )

    def dependence(self, expression: Variable) -> Dependence:
        """How an expression depends on the free variables, with its nested graphs opened."""
        free: Collection[Variable] = [self.prior, *self.means]
        return Dependence(opened(self.model, expression), free, self.known)

    def fixed(self, expression: Variable, role: str, owner: Variable) -> Any:
        """The value of something that must not depend on a free variable."""
        dependence = self.dependence(expression)
        if unknowns := dependence.unknowns:
            raise NotUnderstood(
                f"The {role} of {owner.name!r} depends on {unknowns[0].name!r}; a closed form "
                "needs a fixed value there."
            )
        return evaluate(dependence.expression, dict(self.known))

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """The shape that PyMC gives the variable, found without drawing it."""
        return normal_shape(variable, self.fixed, self.known)

    def split(self, beta: np.ndarray) -> dict[Variable, np.ndarray]:
        """Cut the last axis of ``beta`` into the mean variables."""
        values, start = {}, 0
        for variable in self.means:
            stand_in = self.known[variable]
            piece = beta[..., start : start + stand_in.size]
            values[variable] = piece.reshape((*beta.shape[:-1], *stand_in.shape))
            start += stand_in.size
        return values

    def entry_names(self, variable: Variable) -> list[str]:
        shape = self.known[variable].shape
        if not shape:
            return [variable.name]
        dims = self.model.named_vars_to_dims.get(variable.name) or [None] * len(shape)
        axes = []
        for dim, length in zip(dims, shape, strict=True):
            labels = self.model.coords.get(dim) or ()
            axes.append(labels if len(labels) == len(set(labels)) == length else range(length))
        return [f"{variable.name}[{', '.join(map(str, index))}]" for index in product(*axes)]


def normal_shape(variable: Variable, fixed: Callable[..., Any], known: Values) -> tuple[int, ...]:
    """Of ``pm.Flat`` or one of ``NORMALS``. ``fixed`` is as :meth:`ModelGraph.fixed`."""
    size = fixed(variable.owner.inputs[1], "shape", variable)
    if size is not None:
        size = tuple(size.tolist())
    if op_type(variable) in (FlatRV, ScalarMeanRV):
        return size or ()
    normal, known = normal_parameters(variable), dict(known)
    if normal.width is not None:
        return (*size, int(fixed(normal.width, "shape", variable)))
    if normal.codes is not None:
        return (*size, len(fixed(normal.codes, "grouping", variable)))
    *batch, width = evaluate(normal.mu, known).shape
    if size is None:
        size = np.broadcast_shapes(tuple(batch), evaluate(normal.cov, known).shape[:-2])
    return (*size, width)
