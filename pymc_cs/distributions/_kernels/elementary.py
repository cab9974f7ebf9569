"""Small pieces that the other kernels share."""

import math
from typing import Any

import numpy as np
from numba import float64
from numba.extending import intrinsic

from pymc_cs.distributions._kernels.jit import kernel

_nodes, _weights = np.polynomial.legendre.leggauss(16)
#: The Gauss-Legendre rule on (0, 1) that integrates every panel.
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2

#: An integral that needs more panels is given up as NaN, which bounds the cost.
MAX_PANELS = 2000


@kernel
def is_positive(number: float) -> bool:
    """Whether a number is positive and finite."""
    return 0.0 < number < math.inf


@kernel
def have_reliable_tails(a: float, b: float) -> bool:
    """Whether tail probabilities can be trusted at these shapes, beyond which digits cancel."""
    return 1e-8 <= a <= 1e12 and 1e-8 <= b <= 1e12


@kernel
def expit(log_odds: float) -> float:
    """The probability that has these log odds."""
    return 1.0 / (1.0 + math.exp(-log_odds))


@kernel
def log_expit(log_odds: float) -> float:
    """The log of the probability that has these log odds."""
    return min(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))


@intrinsic
def multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c with a single rounding, inside a kernel. ``math.fma`` needs Python 3.13."""
    signature = float64(float64, float64, float64)
    return signature, lambda context, builder, signature, arguments: builder.fma(*arguments)
