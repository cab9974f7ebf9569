"""Nested groupings, absorbed one level at a time in time linear in the number of groups.

In units of the residual variance, a level with the ratio ρ adds ρ·11ᵀ to the covariance V of each
of its groups. With the weight H = 1ᵀV⁻¹1 and the sums S = 1ᵀV⁻¹z before that (Sherman and
Morrison): log |V| gains log(1 + ρH), zᵀV⁻¹z loses ρ·SᵀS/(1 + ρH), and H and S are divided by
1 + ρH. None of this needs ρ to be positive.

Arrays here are groups × n. Ratios are levels × n, finest level first.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_cs.engine.data.groupings import Groupings, group_summer

#: The least 1 + ρH that rounding leaves meaningful, at the edge of the negative range.
LEAST_INFLATION = 1e-12


def inflation(ratio: Any, weights: np.ndarray) -> np.ndarray:
    return np.maximum(1 + ratio * weights, LEAST_INFLATION)


class Level(NamedTuple):
    """H and S of each group before its own ratio is added, and 1 + ρH."""

    weights: np.ndarray
    sums: np.ndarray
    inflation: np.ndarray


class Chain:
    """The tree of the nested groups.

    ``weights`` is the total row weight in each finest group. ``parents`` has, for each level but
    the outermost, the group of the next level that holds each of its groups.
    """

    def __init__(self, weights: np.ndarray, parents: Sequence[np.ndarray]) -> None:
        self.weights, self.parents = np.asarray(weights, dtype=float), parents
        self.summers = [group_summer(codes, codes.max(initial=-1) + 1) for codes in parents]

    @classmethod
    def of(cls, groupings: Groupings, weights: np.ndarray) -> "Chain":
        return cls(weights, [groupings.parents[pair] for pair in pairwise(groupings.chain)])

    def around(self, codes: np.ndarray) -> tuple["Chain", list[np.ndarray]]:
        """The part of the tree that bears on some groups, and each level's groups that it keeps.

        ``codes`` is levels × any number, with −1 for no group.
        """
        outermost = codes[0][codes[0] >= 0]
        for parents, above in zip(self.parents, codes[1:], strict=True):
            outermost = np.append(parents[outermost], above[above >= 0])
        count = self.summers[-1].shape[0] if self.summers else len(self.weights)
        is_kept = [np.bincount(outermost, minlength=count) > 0]
        kept_parents: list[np.ndarray] = []
        for parents in reversed(self.parents):
            renumbered = np.cumsum(is_kept[0]) - 1
            is_kept.insert(0, is_kept[0][parents])
            kept_parents.insert(0, renumbered[parents[is_kept[0]]])
        return Chain(self.weights[is_kept[0]], kept_parents), [*map(np.flatnonzero, is_kept)]

    def upward(self, ratios: np.ndarray, sums: np.ndarray) -> list[Level]:
        """Every level, given the finest groups' weighted sums of some values."""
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
        """Each group's effect, level by level: its mean given the values, or a draw.

        ``noise`` holds a normal of the residual variance for each group, level by level.
        """
        effects, above = [], None
        for index in reversed(range(len(levels))):
            weights, sums, inflated = levels[index]
            variance = ratios[index] / inflated
            effects.append(variance * (sums if above is None else sums - weights * above))
            if noise is not None:
                effects[-1] += np.sqrt(variance) * noise[index]
            if index:
                above = (effects[-1] + (0 if above is None else above))[self.parents[index - 1]]
        return effects[::-1]

    def variances(
        self, ratios: np.ndarray, levels: Sequence[Level]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Given the values: of each group's effect, and of its sum with the effects above it."""
        alone, total, above = [], [], 0.0
        for index in reversed(range(len(levels))):
            weights, _, inflated = levels[index]
            variance = ratios[index] / inflated
            alone.append(variance + (variance * weights) ** 2 * above)
            total.append(variance + (1 - variance * weights) ** 2 * above)
            if index:
                above = total[-1][self.parents[index - 1]]
        return alone[::-1], total[::-1]

    def outermost_terms(
        self, ratios: np.ndarray, means: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """log |V| and rᵀV⁻¹r of each outermost group, as sums of positive terms.

        ``means`` has each finest group's mean of r, and ``squares`` its sum of squares about that.
        """
        weights, log_determinant = self.weights[:, None], np.zeros(())
        for index, ratio in enumerate(ratios):
            inflated = inflation(ratio, weights)
            log_determinant, weights = log_determinant + np.log(inflated), weights / inflated
            if index < len(self.summers):
                summer = self.summers[index]
                pooled = summer @ (weights * means) / (summer @ weights)
                squares = squares + weights * (means - pooled[self.parents[index]]) ** 2
                log_determinant, squares = summer @ log_determinant, summer @ squares
                weights, means = summer @ weights, pooled
        return log_determinant, squares + weights * means**2
