"""Reading and checking the arguments that the compound-symmetric distributions share."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_shape
from pymc.pytensorf import extract_obs_data
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.variable import TensorVariable

from pymc_cs._arguments.checks import whole_number
from pymc_cs._arguments.memory import require_memory


def has_tensor(value: Any) -> bool:
    """Whether ``value`` is symbolic, or a list or tuple that holds something symbolic."""
    if isinstance(value, list | tuple):
        return any(has_tensor(item) for item in value)
    return isinstance(value, Variable)


def as_float_tensor(value: Any) -> TensorVariable:
    """A floating-point tensor. PyTensor would make small literals int8 or float32."""
    if not has_tensor(value):
        array = np.asarray(value, dtype=float)
        require_memory(3 * array.size, f"An argument of shape {array.shape}", "Pass a smaller one.")
        return pt.as_tensor_variable(array).astype("floatX")
    if isinstance(value, list | tuple):
        return pt.stack([as_float_tensor(item) for item in value])
    return pt.as_tensor_variable(value).astype("floatX")


def as_pair(name: str, value: Any) -> TensorVariable:
    """A tensor whose last axis has length 2. A list of two tensors is paired along that axis."""
    if isinstance(value, list | tuple) and len(value) == 2 and has_tensor(value):
        items = [as_float_tensor(item) for item in value]
        if min(item.ndim for item in items) == 0:
            value = pt.stack(pt.broadcast_arrays(*items), axis=-1)
    pair = as_float_tensor(value)
    if pair.ndim == 0 or pair.type.shape[-1] not in (2, None):
        raise ValueError(
            f"`{name}` must be a pair, with shape (..., 2); got shape {pair.type.shape}."
        )
    return ending_in(pair, 2)


def ending_in(tensor: TensorVariable, *lengths: int | None) -> TensorVariable:
    """The tensor with these last lengths in its type, which are checked when it is evaluated."""
    if tensor.type.shape[-len(lengths) :] == lengths:
        return tensor
    return pt.specify_shape(tensor, (*[None] * (tensor.ndim - len(lengths)), *lengths))


def as_size(name: str, value: Any, minimum: int = 2) -> TensorVariable:
    """A number of members, as a scalar integer tensor."""
    if isinstance(value, Constant):
        value = value.data
    if not isinstance(value, Variable):
        return pt.constant(whole_number(name, value, minimum), dtype="int64")
    if value.ndim != 0:
        raise ValueError(f"`{name}` must be a single whole number; got shape {value.type.shape}.")
    if (now := current_value(value)) is not None:
        whole_number(name, now, minimum)
    return value.astype("int64")


def current_value(value: Any) -> np.ndarray | None:
    """The value of a constant, or of an expression in data as they stand now; None if random."""
    if not isinstance(value, Variable):
        return np.asarray(value)
    try:
        return np.asarray(extract_obs_data(value))
    except TypeError:
        return None


def given_shape(kwargs: dict[str, Any]) -> tuple | None:
    """The ``shape`` that was passed, or implied by dims or by the data."""
    shape = convert_shape(kwargs.get("shape"))
    return None if shape is None else tuple(shape)


def require_last_lengths(wanted: tuple, kwargs: dict[str, Any], reason: str) -> None:
    """Refuse a ``shape`` or ``dims`` that ends in other lengths, which PyMC would replace."""
    if (shape := given_shape(kwargs)) is None:
        return
    lengths = tuple(map(current_length, shape[-len(wanted) :]))
    pairs = zip(lengths, wanted, strict=False)
    if len(lengths) < len(wanted) or any(length not in (None, due) for length, due in pairs):
        raise ValueError(
            f"{reason}, so its `shape` or `dims` must end in the lengths {wanted}; got {lengths}."
        )


def current_length(length: Any) -> int | None:
    """A length as a number; None if it is random or not given."""
    now = None if length is None else current_value(length)
    return None if now is None else int(now)


def length_of(vector: TensorVariable) -> int | None:
    """The length of the last axis, as far as it is known now."""
    return vector.type.shape[-1] or current_length(vector.shape[-1])


def stacked(items: list[TensorVariable]) -> TensorVariable:
    """Integer tensors along a new first axis, as a constant if they all are."""
    if all(isinstance(item, Constant) for item in items):
        return pt.constant(np.array([item.data for item in items]), dtype="int64")
    return pt.stack([item.astype("int64") for item in items])


def shown(numbers: np.ndarray) -> str:
    """A number or a tuple of numbers, for a message."""
    return f"({', '.join(map(shown, numbers))})" if numbers.ndim else f"{numbers:.10g}"
