"""Random slopes, nested or crossed, integrated out of a normal likelihood.

In units of the residual variance, the effects of one group have the covariance ΛΛᵀ. Each column λ
of Λ adds (Zλ)(Zλ)ᵀ to the covariance of the group's rows, and is absorbed by the Sherman–Morrison
formula, as a random intercept is. Arrays here have the groups first and the points last.

The *ratios* of a point are the entries of one block-diagonal Λ for all the terms, as in lme4,
followed by each arm's residual variance over w.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_cs.engine.data.slopes import SlopeSums, summed
from pymc_cs.engine.linalg import blocks, inverse_of_upper
from pymc_cs.engine.solver.absorption import Absorber
from pymc_cs.engine.solver.patterns import SharedPatterns

# A crossed effect's prior precision is at most the inverse square of this.
_LEAST_SD = 1e-5


class Step(NamedTuple):
    """The absorption of one column λ of Λ, in every group of a level.

    ``inflation`` is 1 + λᵀZᵀV⁻¹Zλ, and ``loadings`` is λᵀZᵀV⁻¹ times the columns, over its root.
    """

    direction: np.ndarray
    loadings: np.ndarray
    inflation: np.ndarray


class SlopeAbsorption(Absorber):
    def __init__(self, sums: SlopeSums) -> None:
        self.sums, self.groupings = sums, sums.groupings
        self.n_dummies, self.n_top = sums.n_dummies, sums.totals.shape[1]
        self._arm_sizes = np.array(sums.slopes.arm_sizes, dtype=float)
        self.n_rows = self._arm_sizes.sum()

    def roots(self, ratios: np.ndarray) -> list[np.ndarray]:
        """Each grouping's Λ: columns × columns × n."""
        size = sum(self.sums.widths)
        whole = ratios[:, : size**2].T.reshape(size, size, -1)
        return [whole[places[:, None], places] for places in self.sums.slopes.places]

    def arm_variances(self, ratios: np.ndarray) -> np.ndarray:
        """n × arms."""
        return ratios[:, sum(self.sums.widths) ** 2 :]

    @cached_property
    def _patterns(self) -> SharedPatterns | None:
        return SharedPatterns.if_quicker(self.sums)

    def mixed_model_equations(
        self, ratios: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        patterns, sums = self._patterns, self.sums
        width = self.n_top**2 + (patterns.width if patterns else sums.by_group[0].size)
        for part in blocks(len(ratios), width, max(2**18, min(32 * width, 2**23))):
            roots, variances = self.roots(ratios[part]), self.arm_variances(ratios[part])
            if patterns:
                log_determinant, joint, products = patterns.absorb(roots[self.groupings.chain[0]])
            else:
                log_determinant = np.log(variances) @ self._arm_sizes
                joint = np.tensordot(1 / variances, sums.totals, 1)
                products = np.tensordot(sums.by_group, 1 / variances.T, (0, 0))
            for steps in self.upward(roots, products, first_level=bool(patterns)):
                top = np.concatenate([step.loadings[:, -self.n_top :] for step in steps])
                top = np.ascontiguousarray(top.transpose(2, 0, 1))
                joint -= top.mT @ top
                log_determinant += sum(np.log(step.inflation).sum(axis=0) for step in steps)
            for index, span in zip(
                self.groupings.crossed, pairwise(sums.dummy_starts), strict=True
            ):
                log_determinant += add_prior(joint, roots[index], *span)
            yield np.arange(part.start, part.stop), log_determinant, joint

    def upward(
        self, roots: list[np.ndarray], products: np.ndarray, first_level: int = 0
    ) -> Iterator[list[Step]]:
        """The steps of each level of the chain, from the finest up.

        ``products`` is as ``SlopeSums.by_group``, for any columns in place of the top ones.
        """
        for level in range(first_level, len(self.groupings.chain)):
            root, steps = roots[self.groupings.chain[level]], []
            q, n_chain = len(root), products.shape[1]
            for index, direction in enumerate(root.swapaxes(0, 1)):
                loadings = np.einsum("in,gicn->gcn", direction, products[:, :q])
                inflation = 1 + np.maximum(np.einsum("in,gin->gn", direction, loadings[:, :q]), 0)
                loadings /= np.sqrt(inflation)[:, None]
                steps.append(Step(direction, loadings, inflation))
                if index < q - 1 or n_chain > q:
                    products = products - loadings[:, :n_chain, None] * loadings[:, None]
            yield steps
            if n_chain > q:
                products = summed(self.sums.summers[level], products[:, q:, q:])


def add_prior(joint: np.ndarray, root: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Add a crossed grouping's precisions to its dummies' blocks; return what log |V| gains."""
    floor = np.broadcast_to(_LEAST_SD * np.eye(len(root)), root.T.shape)
    upper = np.asarray(np.linalg.qr(np.concatenate([root.T, floor], axis=1), mode="r"))
    inverse, at = inverse_of_upper(upper), np.arange(start, stop).reshape(-1, len(root))
    joint[:, at[:, :, None], at[:, None]] += (inverse @ inverse.mT)[:, None]
    return len(at) * np.log(np.diagonal(upper, 0, 1, 2) ** 2).sum(axis=1)
