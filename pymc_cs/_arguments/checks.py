"""Checks of the scalar arguments that several public functions share."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def whole_number(name: str, value: Any, minimum: int) -> int:
    """``value`` as an int, or an error that names the argument."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_whole = isinstance(value, Integral) or (
        isinstance(value, Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not is_whole or value < minimum:
        raise ValueError(f"`{name}` must be a whole number, at least {minimum}; got {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """``value`` as a positive, finite float."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"`{name}` must be a positive, finite number; got {value!r}.")
    return float(value)


def equal_tails(prob: Any) -> np.ndarray:
    """The levels of the lower end, the median and the upper end of a central interval."""
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise ValueError(f"`prob` must lie strictly between 0 and 1, such as 0.95; got {prob!r}.")
    tail = (1 - float(prob)) / 2
    return np.array([tail, 0.5, 1 - tail])


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """``value``, if it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def true_or_false(name: str, value: Any) -> bool:
    """``value``, if it is a boolean: text such as "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def listing(labels: Sequence[Any]) -> str:
    """The first twenty labels, quoted, for a message."""
    return ", ".join(map(repr, labels[:20])) + (", ..." if len(labels) > 20 else "")
