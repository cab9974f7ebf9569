"""A Gibbs sampler for several outcomes in unequal groups, with one latent vector per group.

For a group of k ≤ d, √k × the mean residual is √(k/d)·u + √(1 − k/d)·v, where u ~ N(0, between)
and v ~ N(0, within). Given every u and v, both eigenblocks are inverse Wisharts. Each sweep works
in the combinations of outcomes for which within = I and between is diagonal. Those are independent
one-outcome models, whose coefficients are drawn with u and v integrated out.

An inverse Wishart (ν, S) at the mean size is, as a function of the eigenblocks, the likelihood of
ν + q + 1 more groups of that size with cross products S. So the sampler adds those groups, under a
flat prior on ``between``. Its draws are positive definite, which is that prior's restriction.
"""

import numpy as np
from tqdm import tqdm

from pymc_cs.engine.linalg import blocks, cholesky_of_rows
from pymc_cs.engine.outcomes.closed_form import BlockDraws
from pymc_cs.engine.outcomes.data import BlockData
from pymc_cs.engine.outcomes.wishart import BlockPrior, InverseWishart, inverse_bartlett


class _CompressedRows:
    """The data as at most p + 2q rows for each distinct size, however many groups there are.

    Only the cross products of the u and v are needed, and rotating the groups of one size leaves
    their distribution alone. So their means become a Cholesky factor above rows of zeros. The
    latent noise of all the zero rows enters as one Wishart, whose Bartlett factor takes q rows.
    The cross products within groups count as groups of size 0, which have v alone.
    """

    def __init__(self, data: BlockData, prior: BlockPrior, d: int) -> None:
        p, q = data.n_coefficients, data.n_outcomes
        sizes, counts = np.unique(data.sizes, return_counts=True)
        by_size = np.split(data.between[np.argsort(data.sizes)], np.cumsum(counts)[:-1])
        by_size = [cholesky_of_rows(rows) if len(rows) > p + 2 * q else rows for rows in by_size]
        if prior.mean_size is not None:
            by_size.append(np.pad(prior.between.cholesky, [(0, 0), (p, 0)]))
            sizes = np.append(sizes, prior.mean_size)
            counts = np.append(counts, prior.between.dof + q + 1)
        within_rows = data.n_rows - len(data.sizes)
        #: The numbers of latent u and of latent v that these rows stand for.
        self.n_latent = np.array([counts.sum(), within_rows + counts @ (sizes < d)])
        parts, is_normal = [data.within], [np.zeros((p + q, q))]
        chi_rows, chi_dof = [], []
        for size, count, rows in zip(sizes, counts, by_size, strict=True):
            normal = np.ones((len(rows), q))
            if n_zero_rows := count - len(rows):
                if size < d:
                    chi_rows.append(sum(map(len, parts)) + len(rows) + np.arange(q))
                    chi_dof.append(n_zero_rows - np.arange(q))
                rows = np.vstack([rows, np.zeros((q, p + q))])
                normal = np.vstack([normal, np.triu(np.ones((q, q)), 1)])
            parts.append(rows)
            is_normal.append(normal * (size < d))
        self.design, self.outcomes = np.hsplit(np.vstack(parts), [p])
        self.grams = np.array([(part[:, :p].T @ part[:, :p]).ravel() for part in parts])
        #: k/d for each distinct size, and each row's place among those.
        self.shares = np.append(0, sizes) / d
        self.size_index = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        self._is_normal = np.vstack(is_normal).T
        self._chi_rows = np.array(chi_rows, dtype=int).reshape(-1, q)
        self._chi_dof = np.reshape(chi_dof, (-1, q))

    def noise(self, batch: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """What stands for one standard normal vector per group: batch × q × rows."""
        noise = rng.standard_normal((*batch, *self._is_normal.shape)) * self._is_normal
        squares = rng.chisquare(self._chi_dof, (*batch, *self._chi_dof.shape))
        noise[..., np.arange(len(self._is_normal)), self._chi_rows] = np.sqrt(squares)
        return noise


class BlockGibbs:
    """Parallel chains, whose state is within = root·rootᵀ, between = root·diag(ratios)·rootᵀ."""

    def __init__(
        self, data: BlockData, prior: BlockPrior, d: int, chains: int, rng: np.random.Generator
    ) -> None:
        self.rows = rows = _CompressedRows(data, prior, d)
        self._data, self._rng = data, rng
        p, q = data.n_coefficients, data.n_outcomes
        flat = InverseWishart(-q - 1, np.zeros((q, q)))
        priors = prior.between if prior.mean_size is None else flat, prior.within
        self.dof = [part.dof + count for part, count in zip(priors, rows.n_latent, strict=True)]
        # Standardised by this factor, the chain is the same whatever the outcomes' units.
        start = prior.within.updated(data.design.within_dof, data.within_residual)
        self._scale_root = start.cholesky / np.sqrt(start.dof)
        whitener = np.linalg.inv(self._scale_root)
        self._outcomes = (rows.outcomes @ whitener).T
        self._prior = (np.stack([part.cholesky for part in priors]) @ whitener).mT
        self._u_weight = np.sqrt(rows.shares[rows.size_index])
        self._v_weight = np.sqrt(1 - rows.shares[rows.size_index])

        # Starts spread from no correlation to more than the data show, for R-hat to compare.
        means = data.between[:, p:] / np.sqrt(data.sizes)[:, None] @ whitener
        self.ratios = (2 + d * np.mean(means**2, axis=0)) ** rng.random((chains, q))
        self.root = np.tile(np.eye(q), (chains, 1, 1))

    def _sweep(
        self, beta_noise: np.ndarray, latent_noise: np.ndarray, bartlett: np.ndarray
    ) -> np.ndarray:
        """Update the state, and return the coefficients that were drawn on the way: q × p each."""
        rows, ratios, p = self.rows, self.ratios[..., None], beta_noise.shape[-2]
        to_independent = np.linalg.inv(self.root)
        outcomes = to_independent @ self._outcomes
        size_weights = 1 / (rows.shares * ratios + (1 - rows.shares))
        weights = size_weights.take(rows.size_index, axis=-1)

        precision = (size_weights @ rows.grams).reshape(*self.ratios.shape, p, p)
        target = ((weights * outcomes) @ rows.design)[..., None]
        target += np.linalg.cholesky(precision) @ beta_noise
        beta = np.linalg.solve(precision, target)[..., 0]

        scaled_residuals = (outcomes - beta @ rows.design.T) * weights
        spread = np.sqrt(ratios * weights) * latent_noise
        u = self._u_weight * ratios * scaled_residuals + self._v_weight * spread
        v = self._v_weight * scaled_residuals - self._u_weight * spread
        prior = to_independent @ self._prior[:, None]
        cross_products = prior @ prior.mT
        cross_products[0] += u @ u.mT
        cross_products[1] += v @ v.mT
        between, within = np.linalg.cholesky(cross_products) @ bartlett.mT

        beta = self.root @ beta
        rotation, singular, _ = np.linalg.svd(np.linalg.solve(within, between))
        self.root, self.ratios = self.root @ within @ rotation, singular**2
        return beta

    def run(self, draws: int, tune: int, thin: int, progressbar: bool) -> BlockDraws:
        """Each chain's next draws, in turn: after ``tune`` sweeps, one in every ``thin``."""
        data, rng, (chains, q) = self._data, self._rng, self.ratios.shape
        p, total = data.n_coefficients, tune + draws * thin
        beta, roots, ratios = (np.empty((chains, draws, q, width)) for width in (p, q, 1))
        with tqdm(total=total, desc="Gibbs", delay=1, disable=not progressbar) as bar:
            for block in blocks(total, chains * self.rows.outcomes.size):
                batch = (block.stop - block.start, chains)
                beta_noise = rng.standard_normal((*batch, q, p, 1))
                latent_noise = self.rows.noise(batch, rng)
                bartlett = [inverse_bartlett(dof, q, batch[0] * chains, rng) for dof in self.dof]
                paired = np.reshape(bartlett, (2, *batch, q, q)).swapaxes(0, 1)
                noises = zip(beta_noise, latent_noise, paired, strict=True)
                for step, noise in enumerate(noises, block.start - tune):
                    drawn, (kept, skipped) = self._sweep(*noise), divmod(step, thin)
                    if step >= 0 and not skipped:
                        beta[:, kept], roots[:, kept] = drawn, self.root
                        ratios[:, kept, :, 0] = self.ratios
                bar.update(batch[0])

        within = np.concatenate(roots).mT @ self._scale_root
        between = np.sqrt(np.concatenate(ratios)) * within
        beta = data.ols + data.to_coefficients @ np.concatenate(beta).mT @ self._scale_root
        return BlockDraws(beta, between.mT @ between, within.mT @ within)
