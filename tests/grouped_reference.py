"""The posterior of several groupings from N × N matrices. Nothing here imports the package."""

from itertools import product

import numpy as np
from scipy import ndimage, optimize, stats
from scipy.special import logsumexp, ndtr


def is_finer(fine, coarse):
    return len(set(zip(fine, coarse, strict=True))) == len(set(fine))


def simulate_grouped(rng, codes, components, within=1.0):
    shared = sum(c * (own[:, None] == own) for c, own in zip(components, codes, strict=True))
    covariance = within * np.eye(len(codes[0])) + shared
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))


class DenseGrouped:
    """On a regular grid in the variances' ratios, and in log w at each of its points."""

    def __init__(self, X, y, codes, spans, prior, positive, box, step=0.5, sizes=None):
        self.X, self.y, self.codes, self.positive = X, y, codes, positive
        self.spans, self.prior = np.asarray(spans, dtype=float), prior
        self.sizes = self.spans if sizes is None else np.asarray(sizes)
        self.inside = np.array([[is_finer(a, b) for b in codes] for a in codes], dtype=float)
        self.shared = np.array([own[:, None] == own for own in codes], dtype=float)
        self.axes = [np.arange(low, high + step / 2, step) for low, high in box]
        self.points = np.array(list(product(*self.axes)))
        parts = [
            self._at(part) for part in np.array_split(self.points, len(self.points) // 200 + 1)
        ]
        self.logs, self.log_w, self.w_weights, self.beta, self.beta_cov = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.weights = np.exp(self.logs - logsumexp(self.logs))
        self.log_normalizer = logsumexp(self.logs) + len(box) * np.log(step)

    def ratios(self, points):
        if self.positive:
            return np.exp(points) / self.spans
        return np.linalg.solve(self.inside.T, np.expm1(points).T).T / self.spans

    def covariance(self, ratios):
        return np.eye(len(self.y)) + np.tensordot(ratios, self.shared, 1)

    def _at(self, points):
        (n, p), ratios = self.X.shape, self.ratios(points)
        lower = np.linalg.cholesky(self.covariance(ratios))
        z = np.linalg.solve(lower, np.column_stack([self.X, self.y])[None])
        r = np.linalg.qr(z, mode="r")
        inverse, rss = np.linalg.inv(r[:, :p, :p]), r[:, p, p, None] ** 2
        log_determinant = np.log(np.diagonal(lower, 0, 1, 2)).sum(axis=1)
        log_determinant += np.log(np.abs(np.diagonal(r, 0, 1, 2)[:, :p])).sum(axis=1)

        strata = 1 + (ratios * self.sizes) @ self.inside
        (shape, scale), (shape_w, scale_w) = self.prior
        centre = np.log((rss + 2 * scale_w + 2 * scale * (1 / strata).sum(axis=1)[:, None]) / n)
        log_w = centre + np.linspace(-7, 14, 43) * np.sqrt(2 / n)
        w = np.exp(log_w)
        joint = -(n - p) / 2 * np.log(2 * np.pi * w) - rss / w / 2 - log_determinant[:, None]
        joint += -shape_w * log_w - scale_w / w
        for stratum, point in zip(strata.T, points.T, strict=True):
            variance = stratum[:, None] * w
            joint += -(shape + 1) * np.log(variance) - scale / variance + point[:, None] + log_w
        total = logsumexp(joint, axis=1)
        beta = (inverse @ r[:, :p, p, None])[..., 0]
        width = np.log((log_w[0, 1] - log_w[0, 0]) * np.prod(self.sizes / self.spans))
        weights = np.exp(joint - total[:, None])
        return total + width, log_w, weights, beta, inverse @ np.swapaxes(inverse, 1, 2)

    def scattered(self, count=2**18):
        """Ratios and weights at Sobol points, drawn near the marginals, through a cubic spline."""
        shape = [len(axis) for axis in self.axes]
        levels = stats.qmc.Sobol(len(shape), rng=np.random.default_rng(1)).random(count)
        places, proposal = np.empty((len(shape), count)), np.zeros(count)
        for index, length in enumerate(shape):
            mass = np.moveaxis(self.weights.reshape(shape), index, 0).reshape(length, -1).sum(1)
            mass = (mass[1:] + mass[:-1]) ** 0.8 + 1e-12
            running = np.append(0, np.cumsum(mass)) / mass.sum()
            places[index] = np.interp(levels[:, index], running, np.arange(length))
            proposal += np.log(mass[np.minimum(places[index].astype(int), length - 2)])
        logs = np.arcsinh((self.logs.reshape(shape) - self.logs.max()) / 30)
        logs = 30 * np.sinh(ndimage.map_coordinates(logs, places, order=5, mode="mirror"))
        points = [np.interp(a, range(len(b)), b) for a, b in zip(places, self.axes, strict=True)]
        weights = np.exp(logs - proposal)
        return self.ratios(np.transpose(points)), weights / weights.sum()

    def icc_summary(self, levels):
        """For each grouping: the ICC's quantiles, then P(component > 0)."""
        ratios, weights = self.scattered()
        iccs = ratios @ self.inside.T / (1 + ratios.sum(axis=1))[:, None]
        rows = []
        for icc, ratio in zip(iccs.T, ratios.T, strict=True):
            order = np.argsort(icc)
            quantiles = np.interp(levels, np.cumsum(weights[order]), icc[order])
            rows.append([*quantiles, weights @ (ratio > 0)])
        return np.array(rows)

    def mean(self, function):
        """Of function(components, w), which are groupings × points × nodes and points × nodes."""
        w = np.exp(self.log_w)
        values = function(self.ratios(self.points).T[..., None] * w, w)
        return self.weights @ np.sum(self.w_weights * values, axis=1)

    def quantiles(self, centres, spreads, levels):
        """The mean and quantiles of what is N(centre, w·spread) at each point."""
        weights = self.weights[:, None] * self.w_weights
        live = weights > 1e-10
        sds = np.sqrt(np.maximum(spreads, 1e-30)[:, None] * np.exp(self.log_w))[live]
        centres, weights = np.broadcast_to(centres[:, None], live.shape)[live], weights[live]

        def excess(value, level):
            return weights @ ndtr((value - centres) / sds) - level

        ends = (centres - 9 * sds).min(), (centres + 9 * sds).max()
        found = [optimize.brentq(excess, *ends, args=(level,), xtol=1e-6) for level in levels]
        return np.array([weights @ centres, *found])

    def coefficient(self, row, levels):
        return self.quantiles(self.beta @ row, self.beta_cov @ row @ row, levels)

    def _kriging(self, ratios, groups, effective):
        """Of the rows, for a new one: its gains, and the variance that they explain."""
        together = np.array([own == group for own, group in zip(self.codes, groups, strict=True)])
        cross = effective @ together
        gain = np.linalg.solve(self.covariance(ratios), cross[..., None])[..., 0]
        return gain, np.sum(gain * cross, axis=1)

    def prob_no_room(self, groups):
        ratios = self.ratios(self.points)
        return self.weights @ (1 + ratios.sum(axis=1) <= self._kriging(ratios, groups, ratios)[1])

    def prediction(self, row, groups, observation, levels):
        """``groups`` has a code for each grouping, or −1."""
        ratios = effective = self.ratios(self.points)
        if not observation:
            effective = np.maximum(ratios, 0)
            ratios = np.where(effective @ self.inside > 0, effective, ratios)
        gain, explained = self._kriging(ratios, groups, effective)
        own = 1 + ratios.sum(axis=1) if observation else effective @ (groups >= 0)
        contrast = row - gain @ self.X
        spreads = np.einsum("ni,nij,nj->n", contrast, self.beta_cov, contrast)
        centres = np.sum(contrast * self.beta, axis=1) + gain @ self.y
        return self.quantiles(centres, spreads + np.maximum(own - explained, 0), levels)
