"""Base classes that put a kernel in a PyTensor graph, on the C and numba backends alike."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_cs.distributions._kernels.jit import SOURCE_DIGEST

_SHAPE_MISMATCH = "The value and the parameters have shapes that do not broadcast."


def as_float64(value: Any) -> TensorVariable:
    """A float64 tensor. PyTensor would keep a literal as int8 or float32, and compute in that."""
    if isinstance(value, int | float):
        value = np.float64(value)
    return pt.as_tensor_variable(value).astype("float64")


def as_parameter(value: Any) -> TensorVariable:
    """A tensor of PyTensor's float type, as a variable's transform and its sampler need."""
    return as_float64(value).astype("floatX")


class KernelOp(Op):
    """An elementwise function whose kernel returns its value and then every partial derivative.

    A run of equal arguments is computed once: ``pm.Truncated`` asks for the CDF at its bound once
    for every observation. The kernel is a class attribute, so that a pickled graph names it and
    does not recompile it.
    """

    __props__ = ()
    kernel: ClassVar[Callable[..., tuple[float, ...]]]

    @classmethod
    def outputs(cls, *arguments: Any) -> list[TensorVariable]:
        """The value and the partial derivatives, over broadcast arguments."""
        return cls()(*pt.broadcast_arrays(*map(as_float64, arguments)))

    @classmethod
    def value(cls, *arguments: Any) -> TensorVariable:
        """The value, over broadcast arguments."""
        return cls.outputs(*arguments)[0]

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type() for _ in range(len(inputs) + 1)])

    def infer_shape(self, *context_then_shapes: Any) -> list[Any]:
        shapes = context_then_shapes[-1]
        return [shapes[0]] * (len(shapes) + 1)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Sequence[list[Any]]) -> None:
        shape = inputs[0].shape
        if any(array.shape != shape for array in inputs):
            raise ValueError(_SHAPE_MISMATCH)
        kernel = lru_cache(maxsize=1)(lambda *row: type(self).kernel(*row))
        rows = map(kernel, *(array.flat for array in inputs))
        table = np.fromiter(rows, np.dtype((np.float64, len(storage))), count=inputs[0].size)
        for cell, column in zip(storage, table.T, strict=True):
            cell[0] = column.reshape(shape).copy()

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        of_value, *of_partials = cotangents
        if all(isinstance(cotangent.type, DisconnectedType) for cotangent in of_partials):
            return [of_value * partial for partial in outputs[1:]]
        reason = "KummerBeta and ConvolvedGamma have first derivatives only."
        return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]

    L_op = pullback  # its name in PyTensor 2


class KernelRV(RandomVariable):
    """A scalar random variable with two kernels, each taking a generator and the parameters.

    ``draw_one`` takes scalars, for numba's own loop. ``draw_many`` takes vectors of one length,
    because passing a generator into a kernel costs several times as much as a draw.
    """

    dtype = "floatX"
    draw_one: ClassVar[Callable[..., float]]
    draw_many: ClassVar[Callable[..., np.ndarray]]

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters_and_size: Any) -> np.ndarray:
        *parameters, size = parameters_and_size
        shape = np.broadcast(*parameters).shape if size is None else tuple(size)
        columns = np.empty((len(parameters), *shape))
        for i, parameter in enumerate(parameters):
            columns[i] = parameter
        return cls.draw_many(rng, *columns.reshape(len(parameters), -1)).reshape(shape)


@register_funcify_and_cache_key(KernelOp)
def _compile_op(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    def each(template: str, separator: str = ", ", count: int = len(node.inputs)) -> str:
        return separator.join(template.replace("#", str(i)) for i in range(count))

    # Numba cannot map over a tuple, so ``perform`` is written out for this number of arguments.
    n_outputs = len(node.outputs)
    source = f"""
def loop({each("input#")}):
    shape = input0.shape
    if {each("input#.shape != shape", " or ")}:
        raise ValueError({_SHAPE_MISMATCH!r})
    {each("x# = input#.ravel()", "; ")}
    {each("y# = np.empty(x0.size)", "; ", n_outputs)}
    for i in range(x0.size):
        if i == 0 or {each("x#[i] != x#[i - 1]", " or ")}:
            row = kernel({each("x#[i]")})
        {each("y#[i] = row[#]", "; ", n_outputs)}
    return {each("y#.reshape(shape)", ", ", n_outputs)}
"""
    scope = {"kernel": type(op).kernel, "np": np}
    loop = compile_numba_function_src(source, "loop", global_env=scope)
    return numba_njit(loop), f"{type(op).__name__}_{SOURCE_DIGEST}"


@numba_core_rv_funcify.register(KernelRV)
def _compile_draw(op: KernelRV, node: Apply) -> tuple[Callable[..., float], int]:
    return type(op).draw_one, SOURCE_DIGEST
