"""Base classes that put a kernel in a PyTensor graph, on the C and numba backends alike."""

from collections.abc import Callable, Sequence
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
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable

from pymc_cs.distributions._kernels.jit import SOURCE_DIGEST


def as_float64(value: Any) -> TensorVariable:
    """A float64 tensor. PyTensor would keep a literal as int8 or float32, and compute in that."""
    if isinstance(value, int | float):
        value = np.float64(value)
    return pt.as_tensor_variable(value).astype("float64")


class KernelOp(Op):
    """A function of scalars whose kernel returns its value and then every partial derivative.

    The kernel is a class attribute, so that a pickled graph names it and does not recompile it.
    """

    __props__ = ()
    kernel: ClassVar[Callable[..., tuple[float, ...]]]

    @classmethod
    def outputs(cls, *arguments: Any) -> list[TensorVariable]:
        """The value and the partial derivatives, over broadcast arguments."""
        scalars = ",".join(["()"] * len(arguments))
        batched = Blockwise(cls(), signature=f"{scalars}->(),{scalars}")
        return batched(*map(as_float64, arguments))

    @classmethod
    def value(cls, *arguments: Any) -> TensorVariable:
        """The value, over broadcast arguments."""
        return cls.outputs(*arguments)[0]

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar() for _ in range(len(inputs) + 1)])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Sequence[list[Any]]) -> None:
        for cell, result in zip(storage, type(self).kernel(*map(float, inputs)), strict=True):
            cell[0] = np.array(result)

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

    dtype = "float64"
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
    # Numba cannot map over a tuple, so the adapter from 0-d arrays is written out as source.
    names = [f"x{i}" for i in range(len(node.inputs))]
    source = (
        f"def call_kernel({', '.join(names)}):\n"
        f"    results = kernel({', '.join(f'{name}.item()' for name in names)})\n"
        f"    return {', '.join(f'np.array(results[{i}])' for i in range(len(node.outputs)))}\n"
    )
    scope = {"kernel": type(op).kernel, "np": np}
    adapter = compile_numba_function_src(source, "call_kernel", global_env=scope)
    return numba_njit(adapter), f"{type(op).__name__}_{SOURCE_DIGEST}"


@numba_core_rv_funcify.register(KernelRV)
def _compile_draw(op: KernelRV, node: Apply) -> tuple[Callable[..., float], int]:
    return type(op).draw_one, SOURCE_DIGEST
