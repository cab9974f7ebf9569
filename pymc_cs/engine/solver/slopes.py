"""Random slopes, nested or crossed, integrated out of a normal likelihood.

In units of the residual variance, the effects of one group have the covariance ΛΛᵀ. Each column λ
of Λ adds (Zλ)(Zλ)ᵀ to the covariance of the group's rows, and is absorbed by the Sherman–Morrison
formula, as a random intercept is. Arrays here have the groups first and the points last.

The *ratios* of a point are the entries of one block-diagonal Λ for all the terms, as in lme4,
followed by each arm's residual variance, or covariance matrix, over w.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_cs.engine.data.groupings import group_summer
from pymc_cs.engine.data.slopes import EffectLayout, SlopeSums, summed
from pymc_cs.engine.linalg import blocks, inverse_of_upper
from pymc_cs.engine.solver.absorption import Absorber
from pymc_cs.engine.solver.patterns import SharedPatterns

#: A crossed effect's prior precision is at most the inverse square of this.
LEAST_CROSSED_SD = 1e-5


class Step(NamedTuple):
    """The absorption of one column λ of Λ, in every group of a level.

    ``inflation`` is 1 + λᵀZᵀV⁻¹Zλ, and ``loadings`` is λᵀZᵀV⁻¹ times the columns, over its root.
    """

    direction: np.ndarray
    loadings: np.ndarray
    inflation: np.ndarray


class BeforeEffects(NamedTuple):
    """log |V|, the top columns' cross products, and the chain's ``products`` with all columns.

    V has the residuals, and the effects of the chain's levels below ``level``.
    """

    log_determinant: np.ndarray
    joint: np.ndarray
    products: np.ndarray
    level: int = 0


class EffectAbsorption(Absorber):
    """The effects' part of the work. A subclass has the covariance of the residuals."""

    def __init__(self, sums: EffectLayout) -> None:
        self.sums, self.groupings = sums, sums.groupings
        self.n_dummies, self.n_top = sums.n_dummies, sums.n_top

    @property
    @abstractmethod
    def numbers_per_point(self) -> int:
        """The memory that ``before_effects`` takes."""

    @abstractmethod
    def before_effects(self, ratios: np.ndarray) -> BeforeEffects: ...

    @abstractmethod
    def chain_products(self, ratios: np.ndarray, combinations: np.ndarray) -> np.ndarray:
        """The finest groups' ``products``, with combinations (top × any × n) in the top's place."""

    @abstractmethod
    def residual_terms(
        self, ratios: np.ndarray, combinations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The finest groups × n: log |R| and rᵀR⁻¹r, where R is the residuals' covariance.

        r is each point's combination of z (n × columns). There must be no dummies.
        """

    def roots(self, ratios: np.ndarray) -> list[np.ndarray]:
        """Each grouping's Λ: columns × columns × n."""
        size = sum(self.sums.widths)
        whole = ratios[:, : size**2].T.reshape(size, size, len(ratios))
        return [whole[places[:, None], places] for places in self.sums.slopes.places]

    def residual_ratios(self, ratios: np.ndarray) -> np.ndarray:
        return ratios[:, sum(self.sums.widths) ** 2 :]

    def mixed_model_equations(
        self, ratios: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        width, spans = self.n_top**2 + self.numbers_per_point, [*pairwise(self.sums.dummy_starts)]
        for part in blocks(len(ratios), width, max(2**18, min(32 * width, 2**23))):
            roots = self.roots(ratios[part])
            log_determinant, joint, products, level = self.before_effects(ratios[part])
            for steps in filter(None, self.upward(roots, products, level)):
                top = np.concatenate([step.loadings[:, -self.n_top :] for step in steps])
                top = np.ascontiguousarray(top.transpose(2, 0, 1))
                joint -= top.mT @ top
                log_determinant += sum(np.log(step.inflation).sum(axis=0) for step in steps)
            for index, span in zip(self.groupings.crossed, spans, strict=True):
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


class SlopeAbsorption(EffectAbsorption):
    """Residuals are independent, with a variance in each arm."""

    sums: SlopeSums

    @cached_property
    def _patterns(self) -> SharedPatterns | None:
        return SharedPatterns.if_quicker(self.sums)

    @property
    def numbers_per_point(self) -> int:
        return self._patterns.width if self._patterns else self.sums.by_group[0].size

    def before_effects(self, ratios: np.ndarray) -> BeforeEffects:
        if self._patterns:
            root = self.roots(ratios)[self.groupings.chain[0]]
            return BeforeEffects(*self._patterns.absorb(root), level=1)
        variances, sums = self.residual_ratios(ratios), self.sums
        return BeforeEffects(
            np.log(variances) @ sums.slopes.arm_sizes,
            np.tensordot(1 / variances, sums.totals, 1),
            np.tensordot(sums.by_group, 1 / variances.T, (0, 0)),
        )

    @cached_property
    def _with_top(self) -> list[Any]:
        flat = [arm[..., -self.n_top :].reshape(-1, self.n_top) for arm in self.sums.by_group]
        return [*map(sparse.csr_array, flat)] if self.n_dummies else flat

    def chain_products(self, ratios: np.ndarray, combinations: np.ndarray) -> np.ndarray:
        precisions, n_chain = 1 / self.residual_ratios(ratios).T, len(self.sums.chain_places)
        of_chain = np.tensordot(self.sums.by_group[..., :n_chain], precisions, (0, 0))
        flat, shape = combinations.reshape(len(combinations), -1), combinations.shape[1:]
        of_top = sum(
            (arm @ flat).reshape(-1, n_chain, *shape) * precision
            for arm, precision in zip(self._with_top, precisions, strict=True)
        )
        return np.concatenate([of_chain, of_top], axis=2)

    @cached_property
    def _by_row(self) -> tuple[np.ndarray, Any]:
        """The whitened z, and the matrix that sums its rows in each of the finest groups."""
        finest, codes = self.groupings.chain[0], self.sums.slopes.rows.codes
        summer = group_summer(codes[:, finest], self.groupings.counts[finest])
        return self.sums.whitened_rows()[1], summer

    def residual_terms(
        self, ratios: np.ndarray, combinations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        z, summer = self._by_row
        variances = self.residual_ratios(ratios).T[self.sums.slopes.rows.arms]
        return summer @ np.log(variances), summer @ ((z @ combinations.T) ** 2 / variances)


def add_prior(joint: np.ndarray, root: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Add a crossed grouping's precisions to its dummies' blocks; return what log |V| gains."""
    floor = np.broadcast_to(LEAST_CROSSED_SD * np.eye(len(root)), root.T.shape)
    upper = np.asarray(np.linalg.qr(np.concatenate([root.T, floor], axis=1), mode="r"))
    inverse, at = inverse_of_upper(upper), np.arange(start, stop).reshape(-1, len(root))
    joint[:, at[:, :, None], at[:, None]] += (inverse @ inverse.mT)[:, None]
    return len(at) * np.log(np.diagonal(upper, 0, 1, 2) ** 2).sum(axis=1)
