"""From an expression in a model's variables to its form, by the graph's structure alone."""

from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Dot
from scipy import sparse

from pymc_cs.distributions.algebra import InversePair
from pymc_cs.engine.linalg import cholesky_or_nan, inverse_or_nan
from pymc_cs.models.reading.affine import (
    Dependence,
    core_op,
    is_linear,
    op_name,
    operation,
    rearranges,
    rounds,
    squared_factor,
    summands,
    transposed,
)
from pymc_cs.models.reading.budget import require_time
from pymc_cs.models.reading.evaluate import Values, elementwise, evaluate, inlined, run
from pymc_cs.models.reading.forms import (
    LARGEST_MATRIX,
    Form,
    Multiples,
    TooLarge,
    distinct,
    require_few_terms,
)
from pymc_cs.models.reading.prior_covariances import Bases, Mismatch
from pymc_cs.models.reading.scalars import ONE, Scalars

# f(c·x) = f(c)·f(x) for c > 0, so constants that differ by row stay outside. Pow joins them.
_HOMOGENEOUS = {"Abs", "Reciprocal", "Sign", "Sqr", "Sqrt"}
# Nothing that jumps or oscillates: that could make a mode which no scan would find.
_SMOOTH = _HOMOGENEOUS | {
    *("ArcTan", "Erf", "Erfc", "Exp", "Exp2", "Expm1", "Log", "Log10", "Log1p", "Log2", "Pow"),
    *("Sigmoid", "Softplus", "Tanh"),
}
_MOST_RUNS = 2001
_MOST_MULTIPLIED_OUT = 8
_MOST_SUMMANDS = 2
# A form with slots and more terms than this is let go as soon as it has been used.
_MOST_KEPT = 500_000
# Up to this many columns, a product with a dense matrix is quicker done densely.
_MOST_DENSE = 100


class Untraceable(Exception):
    """The message completes the phrase "the mean ..." or "the scale ..."."""


class UnknownOperation(Untraceable):
    def __init__(self, name: str) -> None:
        super().__init__(f"uses {name}")
        self.name = name


class _Factor(NamedTuple):
    """A Cholesky factor of a prior's matrix, not worked out, since it is likely to be squared."""

    square: Form
    is_lower: bool


class Tracer:
    """Works out forms node by node, and remembers them.

    ``leaves`` has the form of each free variable, and ``known`` a stand-in of its shape.
    In a mean, a nonlinear function may not mix θ with data: a fitted curve can have many modes.
    """

    def __init__(
        self,
        scalars: Scalars,
        bases: Bases,
        leaves: dict[Variable, Form],
        known: Values,
        is_mean: bool,
    ) -> None:
        self.scalars, self._bases = scalars, bases
        self._known, self._is_mean = known, is_mean
        self._forms: dict[Variable, Form | _Factor] = dict(leaves)
        self._departures: dict[Apply, str] = {}

    def form(self, dependence: Dependence) -> Form:
        """The form of an expression that is affine in the Gaussian variables."""
        constants, forms, steps = dict(self._known), self._forms, dependence.steps
        if not dependence.unknowns:
            return Form.of(evaluate(dependence.expression, constants))
        last_uses = {node.inputs[at]: node for node in steps for at in steps[node]}
        for node, positions in steps.items():
            if not all(output in forms for output in node.outputs):
                require_time()
                inputs = [
                    forms[item] if position in positions else evaluate(item, constants)
                    for position, item in enumerate(node.inputs)
                ]
                results = self._inverse_or_factor(node, inputs, positions) or self._step(
                    node, [self._worked_out(item) for item in inputs], positions
                )
                forms.update(zip(node.outputs, results, strict=True))
                del inputs, results
            for item in {node.inputs[at] for at in positions}.difference(dependence.unknowns):
                if last_uses[item] is node and _is_bulky(forms[item]):
                    del forms[item]
        result = self._worked_out(forms[dependence.expression])
        if steps and _is_bulky(result):
            del forms[dependence.expression]
        return result

    def departure(self, dependence: Dependence) -> str | None:
        """How a traced expression first stops being linear in the priors' entries, if it does."""
        return next(filter(None, map(self._departures.get, dependence.steps)), None)

    def _inverse_or_factor(
        self, node: Apply, inputs: list[Any], positions: list[int]
    ) -> list[Any] | None:
        """The outputs of a step that inverts or factors a prior's matrix; None for any other."""
        op, name, first = core_op(node), op_name(node), inputs[positions[0]]
        if rounds(node):
            return None
        try:
            if isinstance(op, InversePair) and positions == [0]:
                return [self._bases.inverse(self._worked_out(first), int(inputs[1]))]
            if name == "MatrixInverse":
                return [self._bases.inverse(self._worked_out(first), None)]
            if name == "Cholesky":
                match = self._bases.match(square := self._worked_out(first), is_matrix=True)
                d = self._bases.d[self._bases.origins[match.bases]]
                if np.any(match.size > d):
                    raise Mismatch(f"is for {match.size} members, more than d={d.min()}")
                return [_Factor(square, op.lower)]
        except Mismatch as error:
            self._departures[node] = str(error)
        if squared_factor(node) is not None:
            if isinstance(first, _Factor) and first.is_lower:
                return [first.square]
            cause = "has a `chol` that is not the lower Cholesky factor of the prior"
            self._departures[node] = cause
        elif isinstance(first, _Factor):
            if isinstance(op, ViewOp) or transposed(node.outputs[0]) is not None:
                return [_Factor(first.square, first.is_lower == isinstance(op, ViewOp))]
            multiple = _constant_multiple(node, inputs, positions)
            # PyMC takes `chol=` as it comes, and a negative diagonal would make its logp NaN.
            if multiple is not None and multiple.size == 1 and multiple.item() > 0:
                return [_Factor(first.square.scaled(multiple**2), first.is_lower)]
        return None

    def _worked_out(self, value: Any) -> Any:
        return self.cholesky(*value) if isinstance(value, _Factor) else value

    def _step(self, node: Apply, inputs: list[Any], positions: list[int]) -> list[Form]:
        op, name = core_op(node), op_name(node)
        if set(positions) <= set(summands(node)):
            return _linear(node, inputs)
        if rounds(node) or not is_linear(node, positions):
            cause = f"is not linear in the prior (it uses {operation(node)})"
            self._departures.setdefault(node, cause)
        if not rounds(node):
            if (multiple := _constant_multiple(node, inputs, positions)) is not None:
                return [inputs[positions[0]].scaled(multiple)]
            if isinstance(op, InversePair) and positions == [0]:
                leaves = dict(zip(op.inner_inputs, node.inputs, strict=True))
                (opened,) = inlined(op.inner_outputs, leaves)
                return [self.form(Dependence(opened, node.inputs[:1], self._known))]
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
                return [self.of_matrices(inverse_or_nan, inputs[0])]
            if name == "Cholesky":
                return [self.cholesky(inputs[0], op.lower)]
        raise UnknownOperation(operation(node))

    def product(self, left: Form, right: Form) -> Form:
        """The elementwise product of two forms, of which one at most has unknowns."""

        def weight(form: Form) -> tuple[bool, int]:
            return bool(form.slots.any()), len(form.keys)

        left, right = sorted([left, right], key=weight, reverse=True)
        if left.slots.any() and len((right := right.trimmed()).keys) <= _MOST_MULTIPLIED_OUT:
            # As one scalar, a + b·t would need another for each value of t.
            columns = right.matrix.toarray().T.reshape(-1, *right.shape)
            if np.count_nonzero(columns, axis=0).max(initial=0) > 1 and right.size > len(columns):
                terms = map(Multiples, columns, np.asarray(right.scalars))
                return reduce(Form.__add__, (left.times(term, self.scalars) for term in terms))
        if not left.slots.any() and len(left.trimmed().keys) > _MOST_SUMMANDS * left.size:
            left = Form.of(*left.multiples(self.scalars))  # or each product would double them
        return left.times(right.multiples(self.scalars), self.scalars)

    def dot(self, left: Any, right: Any) -> Form:
        """The product of matrices, or of batches of them, either of which may be an array."""
        if len(right.shape) == 1:
            return self.dot(left, right[:, None])[..., 0]
        if len(left.shape) == 1:
            return self.dot(left[None], right)[..., 0, :]
        if not isinstance(left, Form) and np.prod(right.shape[:-2]) == 1:
            return _matrix_times(left, right)
        if not isinstance(right, Form) and np.prod(left.shape[:-2]) == 1:
            flipped = right.T if right.ndim == 2 else right.mT  # a sparse matrix has no mT
            return _transpose(_matrix_times(flipped, _transpose(left)))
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

    def cholesky(self, form: Form, is_lower: bool = True) -> Form:
        if not is_lower:
            return _transpose(self.cholesky(_transpose(form)))
        return self.of_matrices(cholesky_or_nan, form).scaled(np.tri(form.shape[-1]))

    def of_matrices(self, function: Any, form: Form) -> Form:
        """A matrix function of a form in θ alone: a new scalar in each entry."""
        entries, d = form.multiples(self.scalars), form.shape[-1]
        if not entries.scalars.any():
            return Form.of(function(entries.numbers))
        if d > LARGEST_MATRIX:
            raise Untraceable(f"needs a matrix of more than {LARGEST_MATRIX} rows at every point")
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


def _transpose(form: Form) -> Form:
    return form.take(form.positions.mT)


def _is_bulky(form: Form | _Factor) -> bool:
    return isinstance(form, Form) and form.matrix.nnz > _MOST_KEPT and bool(form.slots.any())


def _constant_multiple(node: Apply, inputs: list[Any], positions: list[int]) -> np.ndarray | None:
    """What a node multiplies its one unknown input by, entry by entry, if that is all it does."""
    op = core_op(node)
    if isinstance(op, scalar.TrueDiv) and positions == [0]:
        return np.asarray(1 / np.asarray(inputs[1], dtype=float))
    if not isinstance(op, scalar.Mul) or len(positions) > 1:
        return None
    others = [np.asarray(item, float) for at, item in enumerate(inputs) if at != positions[0]]
    return np.asarray(prod(others, start=1.0))


def _matrix_times(left: Any, right: Form) -> Form:
    """Known matrices, dense or sparse, times a form that holds one matrix."""
    *_, n_terms, width = right.shape
    shape = (*np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), left.shape[-2], width)
    left = left.reshape(np.prod(shape[:-1]), n_terms)
    if isinstance(left, np.ndarray) and 0 < width * len(right.keys) <= min(
        2 * n_terms, _MOST_DENSE
    ):
        require_few_terms(int(np.count_nonzero(left)) * width)
        table = left @ right.matrix.toarray().reshape(n_terms, -1)
        return Form.of_dense(shape, table.reshape(-1, len(right.keys)), right.keys)
    require_few_terms((left != 0).sum() * width)
    return right.mapped(sparse.kron(sparse.csr_array(left), sparse.eye_array(width)), shape)


def _linear(node: Apply, inputs: list[Any]) -> list[Form]:
    """The outputs of a node that is jointly linear in its summands."""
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
    # Any other is run on each column of the form or, if they are fewer, on each entry alone.
    by_column = 0 < len(stacked.keys) < stacked.size
    columns = stacked.matrix.T.tocsr() if by_column else sparse.eye_array(stacked.size).tocsr()
    if columns.shape[0] > _MOST_RUNS:
        raise TooLarge
    images, count = [], 0
    for index in range(columns.shape[0]):
        (image,) = applied_to(columns[[index]].toarray().ravel())
        images.append(sparse.csr_array(image.reshape(1, -1)))
        require_few_terms(count := count + images[-1].nnz)
    matrix = sparse.vstack(images).T.tocsr()
    return [
        Form(image.shape, matrix, stacked.keys)
        if by_column
        else stacked.mapped(matrix, image.shape)
    ]
