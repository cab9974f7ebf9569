"""From an expression in a model's variables to its form, by the graph's structure alone."""

from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Dot
from scipy import sparse

from pymc_cs.models.hierarchy import matrices
from pymc_cs.models.hierarchy.forms import MOST_TERMS, Form, Multiples, TooLarge, distinct
from pymc_cs.models.hierarchy.scalars import ONE, Scalars
from pymc_cs.models.reading.affine import (
    Dependence,
    core_op,
    op_name,
    operation,
    rearranges,
    rounds,
    summands,
)
from pymc_cs.models.reading.evaluate import Values, elementwise, evaluate, run

# f(c·x) = f(c)·f(x) for c > 0, so constants that differ by row stay outside. Pow joins them.
_HOMOGENEOUS = {"Abs", "Reciprocal", "Sign", "Sqr", "Sqrt"}
# Nothing that jumps or oscillates: that could make a mode which no scan would find.
_SMOOTH = _HOMOGENEOUS | {
    *("ArcTan", "Erf", "Erfc", "Exp", "Exp2", "Expm1", "Log", "Log10", "Log1p", "Log2", "Pow"),
    *("Sigmoid", "Softplus", "Tanh"),
}
_MOST_PROBES = 2000


class Untraceable(Exception):
    """The message completes the phrase "the mean ..." or "the scale ..."."""


class Tracer:
    """``leaves`` has the form of each free variable, and ``known`` a stand-in of its shape.

    In a mean, a nonlinear function may not mix θ with data: a fitted curve can have many modes.
    """

    def __init__(
        self, scalars: Scalars, leaves: dict[Variable, Form], known: Values, is_mean: bool
    ) -> None:
        self.scalars, self._leaves, self._known, self._is_mean = scalars, leaves, known, is_mean
        self._forms: dict[Variable, Form] = {}

    def form(self, dependence: Dependence) -> Form:
        """The expression must be affine in the Gaussian variables."""
        constants, forms = dict(self._known), self._forms
        forms |= self._leaves
        if not dependence.unknowns:
            return Form.of(evaluate(dependence.expression, constants))
        for node, positions in dependence.steps.items():
            if node.outputs[0] not in forms:
                inputs = [
                    forms[item] if position in positions else evaluate(item, constants)
                    for position, item in enumerate(node.inputs)
                ]
                forms.update(zip(node.outputs, self._step(node, inputs, positions), strict=True))
        return forms[dependence.expression]

    def _step(self, node: Apply, inputs: list[Any], positions: list[int]) -> list[Form]:
        op, name = core_op(node), op_name(node)
        if set(positions) <= set(summands(node)):
            return _linear(node, inputs)
        if not rounds(node):
            if isinstance(op, scalar.Mul):
                return [reduce(self.product, map(_as_form, inputs))]
            if isinstance(op, scalar.TrueDiv):
                inverse = self.applied(np.reciprocal, [_as_form(inputs[1])], homogeneous=True)
                return [self.product(_as_form(inputs[0]), inverse)]
            if isinstance(op, Dot) or name == "StructuredDot":
                return [self.dot(*inputs)]
            if name in _SMOOTH and (function := elementwise(node)):
                homogeneous = name in _HOMOGENEOUS or (name == "Pow" and positions == [0])
                return [self.applied(function, [*map(_as_form, inputs)], homogeneous)]
            if name == "MatrixInverse":
                return [self.of_matrices(matrices.inverse, inputs[0])]
            if name == "Cholesky":
                return [self.cholesky(inputs[0]) if op.lower else _t(self.cholesky(_t(inputs[0])))]
        raise Untraceable(f"uses {operation(node)}")

    def product(self, left: Form, right: Form) -> Form:
        def weight(form: Form) -> tuple[bool, int]:
            return bool(form.slots.any()), len(form.keys)

        left, right = sorted([left, right], key=weight, reverse=True)
        return left.times(right.multiples(self.scalars), self.scalars)

    def dot(self, left: Any, right: Any) -> Form:
        """Of matrices, or batches of them, either of which may be an array."""
        if len(right.shape) == 1:
            return self.dot(left, right[:, None])[..., 0]
        if len(left.shape) == 1:
            return self.dot(left[None], right)[..., 0, :]
        if len(left.shape) == len(right.shape) == 2:
            if not isinstance(left, Form):
                if (left != 0).sum() * right.shape[1] > MOST_TERMS:
                    raise TooLarge
                linear = sparse.kron(sparse.csr_array(left), sparse.eye_array(right.shape[1]))
                return right.mapped(linear, (left.shape[0], right.shape[1]))
            if not isinstance(right, Form):
                return _t(self.dot(right.T, _t(left)))
        products = self.product(_as_form(left)[..., None], _as_form(right)[..., None, :, :])
        return products.sum((-2,))[..., 0, :]

    def applied(self, function: Any, arguments: list[Form], homogeneous: bool = False) -> Form:
        """An elementwise function of forms in θ alone: one new scalar for each different case."""
        shape = np.broadcast_shapes(*(form.shape for form in arguments))
        columns = [form.multiples(self.scalars).broadcast(shape) for form in arguments]
        table = Multiples(
            *(np.stack([*map(np.ravel, side)], 1) for side in zip(*columns, strict=True))
        )
        moves = np.asarray(table.scalars.any(axis=1))
        numbers, scalars = np.ones(len(moves)), np.full(len(moves), ONE)
        numbers[~moves] = function(*table.numbers[~moves].T)
        if moves.any():
            cases = table.take(moves)
            if homogeneous:
                numbers[moves] = function(np.abs(cases.numbers[:, 0]), *cases.numbers[:, 1:].T)
                cases.numbers[:, 0] = np.sign(cases.numbers[:, 0])
            cases, inverse = distinct(cases)
            count = len(cases.numbers)
            if self._is_mean and count > len(np.unique(cases.scalars, axis=0)):
                raise Untraceable("is a curve in the data that is not linear in its parameters")
            scalars[moves] = self.scalars.add(
                count,
                lambda values: function(*np.moveaxis(cases.at(values), -1, 0)),
                (np.arange(count)[:, None], cases.scalars),
            )[inverse]
        return Form.of(numbers.reshape(shape), scalars.reshape(shape))

    def sqrt(self, form: Form) -> Form:
        return self.applied(np.sqrt, [form], homogeneous=True)

    def cholesky(self, form: Form) -> Form:
        return self.of_matrices(matrices.cholesky, form).scaled(np.tri(form.shape[-1]))

    def of_matrices(self, function: Any, form: Form) -> Form:
        entries, d = form.multiples(self.scalars), form.shape[-1]
        if not entries.scalars.any():
            return Form.of(function(entries.numbers))
        if d > matrices.LARGEST:
            raise Untraceable(f"needs a matrix of more than {matrices.LARGEST} rows at every point")
        cases, inverse = distinct(Multiples(*(side.reshape(-1, d * d) for side in entries)))
        made = np.arange(cases.numbers.size).reshape(cases.numbers.shape)
        # Every entry of a result needs its first entry, and that needs the whole argument.
        firsts = np.broadcast_to(made[:, :1], made.shape)
        needed = np.stack([cases.scalars, self.scalars.count + firsts])
        numbers = self.scalars.add(
            made.size,
            lambda values: function(cases.at(values).reshape(-1, d, d)).reshape(len(values), -1),
            (np.stack([firsts, made]), needed),
        )
        return Form.of(1.0, numbers[made[inverse]].reshape(form.shape))


def _as_form(value: Any) -> Form:
    return value if isinstance(value, Form) else Form.of(value)


def _t(form: Form) -> Form:
    return form.take(form.positions.mT)


def _linear(node: Apply, inputs: list[Any]) -> list[Form]:
    """A node that is jointly linear in its summands."""
    op, linear = core_op(node), summands(node)
    forms = [_as_form(inputs[position]) for position in linear]
    if isinstance(op, scalar.Add):
        return [reduce(Form.__add__, forms)]
    if isinstance(op, scalar.Sub):
        return [forms[0] - forms[1]]
    if isinstance(op, scalar.Neg):
        return [-forms[0]]
    if isinstance(node.op, CAReduce):
        axes = tuple(range(len(forms[0].shape)) if op.axis is None else op.axis)
        total = forms[0].sum(axes)
        return [total.take(total.positions.squeeze(axes))]

    stacked = forms[0] if len(forms) == 1 else Form.stack(forms)
    ends = np.cumsum([form.size for form in forms])

    def applied_to(entries: np.ndarray) -> list[np.ndarray]:
        arguments = list(inputs)
        for position, form, part in zip(linear, forms, np.split(entries, ends), strict=False):
            arguments[position] = part.reshape(form.shape)
        return [np.asarray(output) for output in run(node, arguments)]

    if isinstance(node.op, Elemwise) or rearranges(node):
        # Such an op only moves its entries, so it can be made to move their positions.
        if stacked.size >= 2**24 and node.outputs[0].dtype != "float64":
            raise TooLarge
        moved = applied_to(np.arange(stacked.size, dtype=float))
        return [stacked.take(positions.astype(np.intp)) for positions in moved]
    if stacked.size > _MOST_PROBES:
        raise TooLarge
    images = [applied_to(unit)[0] for unit in np.eye(stacked.size)]
    columns = sparse.vstack([sparse.csr_array(image.reshape(1, -1)) for image in images])
    return [stacked.mapped(columns.T, images[0].shape)]
