"""Random slopes given θ: draws of them, predictions, and each outermost group's likelihood.

A *combination* holds a multiple of each top column: minus the crossed effects, minus β, and 1 for
y. It makes the residual that the chain's effects must explain. Effects are in the whitened basis.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_cs.engine.data.slopes import spread_by_group, summed
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.engine.solver.effects import draw_crossed_effects
from pymc_cs.engine.solver.slopes import SlopeAbsorption, Step

#: From the number of a step, counted from the top, and the number of groups, to its noise.
Noise = Callable[[int, int], np.ndarray]


class SlopeEffects:
    def __init__(self, absorption: SlopeAbsorption) -> None:
        self.absorption, self.sums = absorption, absorption.sums
        self.n_chain = len(self.sums.chain_places)
        self._n_products = self.sums.by_group[0, ..., 0].size

    @cached_property
    def _with_top(self) -> list[Any]:
        flat = [
            arm[..., self.n_chain :].reshape(self._n_products, -1) for arm in self.sums.by_group
        ]
        return [*map(sparse.csr_array, flat)] if self.sums.n_dummies else flat

    def _levels(self, ratios: np.ndarray, combinations: np.ndarray) -> list[list[Step]]:
        """The chain's steps for these combinations: top columns × any number × n."""
        precisions = 1 / self.absorption.arm_variances(ratios).T
        of_chain = np.tensordot(self.sums.by_group[..., : self.n_chain], precisions, (0, 0))
        flat, shape = combinations.reshape(len(combinations), -1), combinations.shape[1:]
        of_top = sum(
            (arm @ flat).reshape(-1, self.n_chain, *shape) * precision
            for arm, precision in zip(self._with_top, precisions, strict=True)
        )
        products = np.concatenate([of_chain, of_top], axis=2)
        return list(self.absorption.upward(self.absorption.roots(ratios), products))

    def _downward(self, levels: list[list[Step]], noise: Noise) -> list[np.ndarray]:
        """Each level's effects for each combination: groups × columns × combinations × n."""
        result, above, count = [], None, 0
        for level in reversed(range(len(levels))):
            steps, q = levels[level], len(levels[level])
            n_chain, (n_groups, width, n) = count + q, steps[0].loadings.shape
            effects = np.zeros((n_groups, n_chain, width - n_chain, n))
            if above is not None:
                effects[:, q:] = above[self.sums.parents[level]]
            for direction, loadings, inflation in reversed(steps):
                scores = loadings[:, n_chain:] + noise(count, n_groups)
                scores -= np.einsum("gcn,gckn->gkn", loadings[:, :n_chain], effects)
                scores /= np.sqrt(inflation)[:, None]
                effects[:, :q] += direction[:, None] * scores[:, None]
                count += 1
            result.append(effects[:, :q])
            above = effects
        return result[::-1]

    def draw(
        self,
        ratios: np.ndarray,
        residuals: np.ndarray,
        sd: np.ndarray,
        rng: np.random.Generator,
        progress: Progress | None,
    ) -> list[np.ndarray]:
        """Each grouping's effects in the user's basis: n × groups × columns."""
        sums, groupings = self.sums, self.sums.groupings
        crossed = draw_crossed_effects(self.absorption, ratios, residuals, sd, rng, progress)
        shapes = zip(groupings.counts, sums.widths, strict=True)
        effects = [np.empty((len(ratios), *shape)) for shape in shapes]
        by_grouping = np.split(crossed, sums.dummy_starts[1:-1], axis=1)
        for index, values in zip(groupings.crossed, by_grouping, strict=False):
            effects[index][:] = values.reshape(effects[index].shape)
        for part in blocks(len(ratios), self._n_products * (self.n_chain + 1), 2**18):

            def noise(_: int, n_groups: int, scale: np.ndarray = sd[part]) -> np.ndarray:
                return scale * rng.standard_normal((n_groups, 1, len(scale)))

            combinations = np.hstack([-crossed[part], residuals[part]]).T[:, None]
            drawn = self._downward(self._levels(ratios[part], combinations), noise)
            for index, values in zip(groupings.chain, drawn, strict=True):
                effects[index][part] = values[:, :, 0].transpose(2, 0, 1)
        pairs = zip(effects, sums.slopes.places, strict=True)
        return [values @ sums.slopes.whitening[np.ix_(at, at)].T for values, at in pairs]

    def loadings(self, ratios: np.ndarray, combinations: np.ndarray) -> np.ndarray:
        """All the chain's effects, flat, for each combination.

        The first ``n_chain`` combinations must be zero. They come back as the effects' loadings on
        the noise of each step, which a group shares with the groups that hold it.
        """
        units = np.eye(self.n_chain, combinations.shape[1])[..., None]
        levels = self._downward(self._levels(ratios, combinations), lambda step, _: units[step])
        return np.concatenate([level.reshape(-1, combinations[0].size) for level in levels])

    def outermost_terms(
        self, ratios: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each outermost group: what its effects add to log |V|, and take from rᵀV⁻¹r."""
        levels, total = self._levels(ratios, residuals.T[:, None]), np.zeros(1)
        for index, steps in enumerate(levels):
            total = summed(self.sums.summers[index - 1], total) if index else total
            for _, loadings, inflation in steps:
                total = total + np.stack([np.log(inflation), loadings[:, -1] ** 2], axis=1)
        return total[:, 0], total[:, 1]


class SlopePredictor:
    """Rows to predict: design·β, plus ``slopes`` times the effects of the groups in ``codes``.

    ``noise_shares`` is rows × arms, with 1/weight in each row's arm. If it is given, a row is an
    observation: it adds its residual, and new effects for each grouping that has no code.
    """

    def __init__(
        self,
        effects: SlopeEffects,
        design: np.ndarray,
        codes: np.ndarray,
        slopes: np.ndarray,
        noise_shares: np.ndarray | None,
    ) -> None:
        self._effects, self._design, self._codes, sums = effects, design, codes, effects.sums
        self._slopes, self._noise_shares = slopes @ sums.slopes.whitening, noise_shares
        counts, places = sums.groupings.counts, sums.slopes.places
        parts = [
            spread_by_group(self._slopes[:, places[index]], codes[:, index], counts[index])
            for index in sums.groupings.chain
        ]
        self._of_chain = sparse.hstack(parts, format="csr")
        self._dummies = sums.dummies(self._slopes, codes) if sums.n_dummies else None

    def moments(
        self, ratios: np.ndarray, means: np.ndarray, roots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As those of ``Predictor``."""
        (n, size, rank), n_chain = roots.shape, self._effects.n_chain
        n_dummies, width = self._effects.sums.n_dummies, n_chain + rank + 1
        centres, variances = np.empty((2, len(self._design), n))
        for part in blocks(n, self._of_chain.shape[1] * n_chain * width, 2**19):
            combinations = np.zeros((size + 1, width, part.stop - part.start))
            combinations[:size, n_chain:-1] = roots[part].transpose(1, 2, 0)
            combinations[:size, -1], combinations[size, -1] = -means[part].T, 1
            of_chain = self._effects.loadings(ratios[part], combinations)
            flat = combinations.reshape(size + 1, -1)
            for rows in blocks(len(self._design), flat.shape[1], 2**21):
                loaded = self._of_chain[rows] @ of_chain - self._design[rows] @ flat[n_dummies:-1]
                if self._dummies is not None:
                    loaded -= self._dummies[rows] @ flat[:n_dummies]
                loaded = loaded.reshape(len(loaded), width, -1)
                centres[rows, part] = loaded[:, -1]
                variances[rows, part] = np.einsum("irn,irn->in", loaded[:, :-1], loaded[:, :-1])
        if self._noise_shares is not None:
            variances += self._variances_of_what_is_new(ratios, self._noise_shares)
        return centres, variances

    def _variances_of_what_is_new(self, ratios: np.ndarray, noise_shares: np.ndarray) -> np.ndarray:
        absorption = self._effects.absorption
        variances = noise_shares @ absorption.arm_variances(ratios).T
        places = absorption.sums.slopes.places
        for root, at, codes in zip(absorption.roots(ratios), places, self._codes.T, strict=True):
            for direction in root.swapaxes(0, 1):
                variances[codes < 0] += (self._slopes[codes < 0][:, at] @ direction) ** 2
        return variances
