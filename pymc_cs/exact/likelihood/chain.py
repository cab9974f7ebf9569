"""Nested groupings, absorbed one level at a time in time linear in the number of groups.

In units of the within variance, a level with the ratio ρ adds ρ·11ᵀ to the covariance V of each of
its groups. With the weight H = 1ᵀV⁻¹1 and the sums S = 1ᵀV⁻¹z before that (Sherman and Morrison):
log |V| gains log(1 + ρH), zᵀV⁻¹z loses ρ·SᵀS/(1 + ρH), and H and S are divided by 1 + ρH. None of
this needs ρ to be positive.

Arrays here have the groups on their first axis. Ratios are levels × n, finest level first, and
broadcast against the last axis.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_cs.exact.data.groupings import Groupings
from pymc_cs.exact.data.rows import group_summer

#: The least 1 + ρH that rounding leaves meaningful, at the edge of the negative range.
LEAST_INFLATION = 1e-12


class Level(NamedTuple):
    """H and S of each group before its own ratio is added, and 1 + ρH."""

    weights: np.ndarray
    sums: np.ndarray
    inflation: np.ndarray


class Chain:
    """The tree of the nested groups. ``weights`` is the total row weight in each finest group."""

    def __init__(self, groupings: Groupings, weights: np.ndarray) -> None:
        self.weights = np.asarray(weights, dtype=float)
        pairs = list(pairwise(groupings.chain))
        self.parents = [groupings.parents[pair] for pair in pairs]
        self.summers: list[Any] = [
            group_summer(groupings.parents[pair], groupings.counts[pair[1]]) for pair in pairs
        ]

    def upward(self, ratios: np.ndarray, sums: np.ndarray) -> list[Level]:
        """Every level, given the finest groups' weighted sums of some values (groups × n)."""
        weights, levels = self.weights[:, None], []
        for index, ratio in enumerate(ratios):
            levels.append(Level(weights, sums, inflation(ratio, weights)))
            if index < len(self.summers):
                weights = self.summers[index] @ (weights / levels[-1].inflation)
                sums = self.summers[index] @ (sums / levels[-1].inflation)
        return levels

    def downward(
        self, ratios: np.ndarray, levels: Sequence[Level], noise: Sequence[Any] | None = None
    ) -> list[np.ndarray]:
        """Each group's own effect: its mean given the values, or a draw.

        ``noise`` holds a normal of the within variance for each group, level by level.
        """
        effects, above = [], 0.0
        for index in reversed(range(len(levels))):
            weights, sums, inflated = levels[index]
            variance = ratios[index] / inflated
            effects.append(variance * (sums - weights * above))
            if noise is not None:
                effects[-1] += np.sqrt(variance) * noise[index]
            if index:
                above = (above + effects[-1])[self.parents[index - 1]]
        return effects[::-1]

    def variances(
        self, ratios: np.ndarray, levels: Sequence[Level]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Given the values: of each group's own effect, and of its sum with those above it."""
        own, total, above = [], [], 0.0
        for index in reversed(range(len(levels))):
            weights, _, inflated = levels[index]
            variance = ratios[index] / inflated
            own.append(variance + (variance * weights) ** 2 * above)
            total.append(variance + (1 - variance * weights) ** 2 * above)
            if index:
                above = total[-1][self.parents[index - 1]]
        return own[::-1], total[::-1]

    def outermost_terms(
        self, ratios: np.ndarray, sums: np.ndarray, scatter: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """log |V| and rᵀV⁻¹r of each outermost group, from the finest groups' sums and scatter."""
        log_determinant: Any = 0.0
        distance = scatter + sums**2 / self.weights[:, None]
        for index, level in enumerate(self.upward(ratios, sums)):
            log_determinant = log_determinant + np.log(level.inflation)
            distance = distance - ratios[index] * level.sums**2 / level.inflation
            if index < len(self.summers):
                log_determinant = self.summers[index] @ log_determinant
                distance = self.summers[index] @ distance
        return np.asarray(log_determinant), distance


def inflation(ratio: Any, weights: np.ndarray) -> np.ndarray:
    return np.maximum(1 + ratio * weights, LEAST_INFLATION)
