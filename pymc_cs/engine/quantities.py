"""What is reported of the covariance: named functions of θ, and their marginal summaries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Quantity:
    """``function(points)`` × w^``power``, where w is the residual variance.

    Attributes
    ----------
    function
        Takes points along a last axis. With one parameter and a power of 0, it must not decrease.
    power
        0 for a correlation, ½ for an sd, and 1 for a variance.
    sign_of
        The random term whose component always has the same sign as this, if there is one.
    is_positive
        Whether it is positive by construction.
    weights
        For a variance that is linear in w·(1, exp(point)): those weights, which closed forms use.
    rises_with
        Another quantity, and the increasing function of it that this one is, if there are such.
    """

    name: str
    function: Callable[[np.ndarray], np.ndarray]
    power: float = 0
    sign_of: int | None = None
    is_positive: bool = False
    weights: np.ndarray | None = None
    rises_with: "tuple[Quantity, Callable[[np.ndarray], np.ndarray]] | None" = None


class Marginals(NamedTuple):
    """Summaries of several quantities; ``quantiles`` is quantities × levels."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    prob_positive: np.ndarray


class DensityCurve(NamedTuple):
    """A density at increasing values, and the ends of its range where it is infinite."""

    values: np.ndarray
    density: np.ndarray
    infinite_ends: tuple[str, ...] = ()
