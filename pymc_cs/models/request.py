"""What ``sample`` asks of a model, and what it gets back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable


@dataclass(frozen=True)
class Request:
    """The draws that are wanted. ``tune`` and ``progressbar`` are for a Gibbs sampler."""

    draws: int
    chains: int
    random_seed: Any
    tune: int | None = None
    progressbar: bool = False


@dataclass(frozen=True)
class Drawn:
    """Draws of every free variable of a model, with one leading axis: chain after chain."""

    values: dict[Variable, np.ndarray]
    #: The engine's draws for each conjugate part, if it made them. They have lost fewer digits.
    by_part: list[Any] | None = None
    #: The groups of results of the sampler that made them, if any.
    sampler_groups: dict[str, Any] = field(default_factory=dict)
