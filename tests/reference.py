"""Slow, plain computations to test against. Nothing here imports the package."""

import numpy as np
from scipy import optimize, stats
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp


def dense(pair, d):
    return np.where(np.eye(d, dtype=bool), pair[0], pair[1]).astype(float)


def dense_logpdf(residuals, pair):
    residuals = np.asarray(residuals, dtype=float)
    residuals = residuals[~np.isnan(residuals)]
    if not len(residuals):
        return 0.0
    return stats.multivariate_normal(cov=dense(pair, len(residuals))).logpdf(residuals)


def simulate(rng, sizes, icc, variance=1.0):
    """Errors with that correlation, and their groups."""
    sizes = np.asarray(sizes)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    errors = np.empty(len(groups))
    for size in np.unique(sizes):
        root = np.linalg.cholesky(variance * dense((1, icc), size))
        rows = sizes[groups] == size
        errors[rows] = (rng.normal(size=(rows.sum() // size, size)) @ root.T).ravel()
    return errors, groups


class BruteForce:
    """The posterior on a grid of (log b/w, log w), from numerical eigenvectors of each block."""

    def __init__(self, X, y, groups, prior, d=None, points=1201, mean_size=None):
        order = np.argsort(groups, kind="stable")
        z, groups = np.column_stack([X, y])[order], np.unique(groups, return_inverse=True)[1][order]
        sizes = np.bincount(groups)
        self.d = d or sizes.max()
        rows, spectra = [], []
        for size in np.unique(sizes):
            spectrum, vectors = np.linalg.eigh(np.ones((size, size)))
            block = z[sizes[groups] == size].reshape(-1, size, z.shape[1])
            rows.append((vectors.T @ block).reshape(-1, z.shape[1]))
            spectra.append(np.tile(np.round(spectrum), len(block)))
        self._rows, self._spectrum = np.vstack(rows), np.concatenate(spectra)
        self._prior, self._mean_size = prior, mean_size

        low, high = -45.0, 60.0
        for _ in range(3):
            grid = np.linspace(low, high, 61)
            logs = np.array([self._slice(x)[0] for x in grid])
            live = np.flatnonzero(logs > logs.max() - 28)
            low, high = grid[max(live[0] - 1, 0)], grid[min(live[-1] + 1, 60)]
        self.grid = np.linspace(low, high, points)
        logs, self.beta, self.beta_cov, self.log_w, self.w_weights = map(
            np.array, zip(*map(self._slice, self.grid), strict=True)
        )
        self.density = np.exp(logs - logs.max())
        self._integral = CubicSpline(self.grid, self.density).antiderivative()
        self._total = self._integral(high)
        self.log_normalizer = logs.max() + np.log(self._total)
        self.weights = self.density / self.density.sum()

    def _slice(self, x):
        (a_b, s_b), (a_w, s_w) = self._prior
        share = self._spectrum / self.d
        relative = (1 - share) + share * np.exp(x)
        # Heaviest rows first, which keeps QR accurate when the weights differ hugely.
        order = np.argsort(relative, kind="stable") if abs(x) > 10 else slice(None)
        weighted = (self._rows / np.sqrt(relative)[:, None])[order]
        n, p = weighted.shape[0], weighted.shape[1] - 1
        r = np.linalg.qr(weighted, mode="r")
        inverse = np.linalg.inv(r[:p, :p])
        rss = r[p, p] ** 2
        stratum = (
            np.exp(x) if self._mean_size is None else 1 + self._mean_size * np.expm1(x) / self.d
        )
        count = n - p + 2 * (a_b + a_w)
        centre = np.log((rss + 2 * s_w + 2 * s_b / stratum) / count)
        log_w = centre + np.linspace(-10, 10 + 60 / count**0.5, 401) * np.sqrt(2 / count)
        w, b = np.exp(log_w), np.exp(log_w) * stratum
        joint = -0.5 * ((n - p) * np.log(2 * np.pi * w) + np.log(relative).sum() + rss / w)
        joint -= np.log(np.abs(np.diag(r)[:p])).sum()
        joint += -a_b * np.log(b) - s_b / b - a_w * log_w - s_w / w
        joint += x + np.log((self._mean_size or self.d) / self.d / stratum)
        total = logsumexp(joint)
        beta, cov = inverse @ r[:p, p], inverse @ inverse.T
        return total + np.log(log_w[1] - log_w[0]), beta, cov, log_w, np.exp(joint - total)

    @property
    def log_evidence(self):
        """The prior's constant is SciPy's density over the kernel, at any point."""
        constants = [
            stats.invgamma(a, scale=s).logpdf(s) + (a + 1) * np.log(s) + 1 for a, s in self._prior
        ]
        return self.log_normalizer + sum(constants)

    def cdf(self, x):
        return float(self._integral(np.clip(x, self.grid[0], self.grid[-1])) / self._total)

    def icc_quantile(self, level):
        x = optimize.brentq(lambda x: self.cdf(x) - level, self.grid[0], self.grid[-1], xtol=1e-13)
        return (np.exp(x) - 1) / (np.exp(x) + self.d - 1)

    def mean(self, function):
        """Of function(variance, covariance)."""
        w = np.exp(self.log_w)
        covariance = w * np.expm1(self.grid)[:, None] / self.d
        return self.weights @ np.sum(self.w_weights * function(w + covariance, covariance), axis=1)
