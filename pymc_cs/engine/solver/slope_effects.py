"""Random slopes given θ: draws of them, predictions, and each outermost group's likelihood.

A *combination* holds a multiple of each top column: minus the crossed effects, minus β, and 1 for
y. It makes the residual that the chain's effects must explain. Effects are in the whitened basis.
"""

from collections.abc import Callable

import numpy as np

from pymc_cs.engine.data.slopes import summed
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.engine.solver.effects import draw_crossed_effects
from pymc_cs.engine.solver.slopes import EffectAbsorption, Step

#: From the number of a step, counted from the top, and the number of groups, to its noise.
Noise = Callable[[int, int], np.ndarray]


class SlopeEffects:
    def __init__(self, absorption: EffectAbsorption) -> None:
        self.absorption, self.sums = absorption, absorption.sums
        self.n_chain, groupings = len(self.sums.chain_places), self.sums.groupings
        self._n_products = groupings.counts[groupings.chain[0]] * self.n_chain

    def _levels(self, ratios: np.ndarray, combinations: np.ndarray) -> list[list[Step]]:
        """The chain's steps for these combinations: top columns × any number × n."""
        if not self.n_chain:
            return [[]]
        absorption, width = self.absorption, self.absorption.numbers_per_point
        parts = blocks(len(ratios), width * bool(absorption.cost_of_residuals), 2**23)
        products = [absorption.chain_products(ratios[at], combinations[..., at]) for at in parts]
        return list(absorption.upward(absorption.roots(ratios), np.concatenate(products, axis=3)))

    def _downward(self, levels: list[list[Step]], noise: Noise) -> list[np.ndarray]:
        """Each level's effects for each combination: groups × columns × combinations × n.

        Subjects that have no effects, below all the other levels, are left out.
        """
        result, above, count = [], None, 0
        for level in reversed(range(not levels[0], len(levels))):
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
            for index, values in zip(groupings.chain[::-1], drawn[::-1], strict=False):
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
        size = combinations[0].size
        return np.vstack([np.zeros((0, size)), *(level.reshape(-1, size) for level in levels)])

    def outermost_terms(
        self, ratios: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each outermost group: what its effects add to log |V|, and take from rᵀV⁻¹r."""
        levels, groupings = self._levels(ratios, residuals.T[:, None]), self.sums.groupings
        total = np.zeros((groupings.counts[groupings.chain[0]], 2, len(ratios)))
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
        self._of_chain = sums.spread(self._slopes, codes, sums.groupings.chain)
        self.numbers_per_combination = self._of_chain.shape[1] * effects.n_chain
        self._dummies = sums.dummies(self._slopes, codes) if sums.n_dummies else None

    def moments(
        self, ratios: np.ndarray, means: np.ndarray, roots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As those of ``Predictor``."""
        (n, size, rank), n_chain = roots.shape, self._effects.n_chain
        n_dummies, width = self._effects.sums.n_dummies, n_chain + rank + 1
        centres, variances = np.empty((2, len(self._design), n))
        for part in blocks(n, self.numbers_per_combination * width, 2**19):
            combinations = np.zeros((size + 1, width, part.stop - part.start))
            combinations[:size, n_chain:-1] = roots[part].transpose(1, 2, 0)
            combinations[:size, -1], combinations[size, -1] = -means[part].T, 1
            of_chain = self._effects.loadings(ratios[part], combinations)
            borrowed, noise = self.from_residuals(ratios[part], of_chain, combinations)
            flat = combinations.reshape(size + 1, -1)
            for rows in blocks(len(self._design), flat.shape[1], 2**21):
                loaded = self._of_chain[rows] @ of_chain - self._design[rows] @ flat[n_dummies:-1]
                if self._dummies is not None:
                    loaded -= self._dummies[rows] @ flat[:n_dummies]
                loaded = loaded.reshape(len(loaded), width, -1)
                if borrowed is not None:
                    loaded += borrowed[rows]
                centres[rows, part] = loaded[:, -1]
                variances[rows, part] = np.einsum("irn,irn->in", loaded[:, :-1], loaded[:, :-1])
            if self._noise_shares is not None:
                variances[:, part] += noise + self._variances_of_new_effects(ratios[part])
        return centres, variances

    def from_residuals(
        self, ratios: np.ndarray, of_chain: np.ndarray, combinations: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """What the fitted residuals add to each row for each combination, and the noise left."""
        if self._noise_shares is None:
            return None, np.zeros(0)
        return None, self._noise_shares @ self._effects.absorption.residual_ratios(ratios).T

    def _variances_of_new_effects(self, ratios: np.ndarray) -> np.ndarray:
        absorption, variances = self._effects.absorption, np.zeros((len(self._codes), len(ratios)))
        places = absorption.sums.slopes.places
        for root, at, codes in zip(absorption.roots(ratios), places, self._codes.T, strict=True):
            for direction in root.swapaxes(0, 1):
                variances[codes < 0] += (self._slopes[codes < 0][:, at] @ direction) ** 2
        return variances
