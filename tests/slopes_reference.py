"""Models with slopes, from N × N matrices and SciPy. Nothing here imports the package."""

import numpy as np
import pandas as pd
from scipy import linalg, special, stats


def design(n_outer=5, n_inner=3, n_items=4, kept=0.85, seed=0):
    """Groups `b` inside `a`, crossed with `c`, with gaps, two covariates, weights and arms."""
    rng = np.random.default_rng(seed)
    a, b, c, _ = np.indices((n_outer, n_inner, n_items, 2)).reshape(4, -1)
    frame = pd.DataFrame({"a": a, "b": n_inner * a + b, "c": c})
    frame["x"], frame["z"], noise = rng.normal(size=(3, len(a))) + np.array([[2], [0], [0]])
    frame["w"], frame["arm"] = rng.uniform(2, 9, len(a)), rng.choice([*"pqr"], len(a))
    frame["y"] = frame["x"] + noise
    for name in "abc":
        effects = 0.7 * rng.normal(size=(frame[name].max() + 1, 2))[frame[name]]
        frame["y"] += effects[:, 0] + effects[:, 1] * (frame["x"] - 2)
    return frame[rng.random(len(a)) < kept].reset_index(drop=True)


def columns_of(frame, names):
    return np.column_stack([np.ones(len(frame)) if n == "1" else frame[n] for n in names])


class DenseSlopes:
    """``terms`` are pairs of a grouping's name and its correlated columns, with "1" first."""

    def __init__(self, frame, fixed, terms, weights=None, arms=None):
        self.frame, self.fixed, self.terms, self.arms = frame, fixed, terms, arms
        self.weights, self.y = weights, frame["y"].to_numpy()
        self.X = columns_of(frame, fixed)
        self.arm_labels = sorted(set(frame[arms])) if arms else [None]

    def indicators(self, frame):
        """For each term, rows × (fitted group, column)."""
        return [
            np.einsum(
                "ng,nq->ngq",
                frame[name].to_numpy()[:, None] == np.unique(self.frame[name]),
                columns_of(frame, names),
            ).reshape(len(frame), -1)
            for name, names in self.terms
        ]

    def parameters(self, sds, correlations):
        """Each term's covariance and the arms' variances, from reported sds and correlations."""
        sds, correlations, covariances = list(sds), list(correlations), []
        for _, names in self.terms:
            matrix, scale = np.eye(len(names)), [sds.pop(0) for _ in names]
            for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
                matrix[i, j] = matrix[j, i] = correlations.pop(0)
            covariances.append(matrix * np.outer(scale, scale))
        return covariances, np.square(sds)

    def noise(self, frame, variances):
        arms = frame[self.arms].map(self.arm_labels.index).to_numpy(int) if self.arms else 0
        return variances[arms] / (
            frame[self.weights].to_numpy() if self.weights else np.ones(len(frame))
        )

    def between(self, first, second, covariances):
        """The covariance that the effects give two sets of rows."""
        return sum(
            (first[name].to_numpy()[:, None] == second[name].to_numpy())
            * (columns_of(first, names) @ covariance @ columns_of(second, names).T)
            for (name, names), covariance in zip(self.terms, covariances, strict=True)
        )

    def covariance(self, covariances, variances):
        shared = self.between(self.frame, self.frame, covariances)
        return shared + np.diag(self.noise(self.frame, variances))

    def restricted(self, V):
        """The log likelihood with β integrated out, and β's normal."""
        precision = self.X.T @ np.linalg.solve(V, self.X)
        beta = np.linalg.solve(precision, self.X.T @ np.linalg.solve(V, self.y))
        log_density = stats.multivariate_normal(self.X @ beta, V).logpdf(self.y)
        log_density -= np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
        return log_density, beta, np.linalg.inv(precision)

    @property
    def unit_weights(self):
        weights = self.frame[self.weights].to_numpy() if self.weights else np.ones(len(self.y))
        return weights / weights.mean()

    def mean_square(self, rows=slice(None), with_effects=True, least_dof=1):
        roots = np.sqrt(self.unit_weights)
        matrix = np.hstack([self.X, *self.indicators(self.frame) * with_effects]) * roots[:, None]
        matrix, y = matrix[rows], (self.y * roots)[rows]
        fit, _, rank, _ = np.linalg.lstsq(matrix, y, rcond=1e-10)
        dof = len(y) - rank
        return np.sum((y - matrix @ fit) ** 2) / dof if dof >= least_dof else None

    def prior_scales(self):
        arms = [self.frame[self.arms] == label for label in self.arm_labels] if self.arms else []
        alone = [self.mean_square(at, True, 3) or self.mean_square(at, False) for at in arms]
        return 0.1 * np.minimum(alone or np.inf, self.mean_square())

    def whitening(self, name, names):
        """B, such that the columns times B have the weighted cross products G·I."""
        Z, first, shares = columns_of(self.frame, names), int(names[0] == "1"), self.unit_weights
        shares = shares / len(Z)
        rest = Z[:, first:] - first * shares @ Z[:, first:]
        if rest.size:
            rest /= np.sqrt(shares @ rest**2)
            rest = rest @ np.linalg.inv(linalg.sqrtm(rest.T * shares @ rest))
        white = np.hstack([Z[:, :first], rest]) * np.sqrt(self.frame[name].nunique() / len(Z))
        return np.linalg.lstsq(Z, white)[0]

    def whitened(self, covariances, variances):
        """Each term's relative sds and correlations, and the variances at the mean weight."""
        variances = variances / (self.frame[self.weights].mean() if self.weights else 1)
        parts = []
        for term, covariance in zip(self.terms, covariances, strict=True):
            inverse = np.linalg.inv(self.whitening(*term))
            matrix = inverse @ covariance @ inverse.T / stats.gmean(variances)
            sds = np.sqrt(np.diag(matrix))
            parts.append((sds, matrix / np.outer(sds, sds)))
        return parts, variances

    def log_prior(self, coordinates, to_parameters):
        """The normalised density of any ``coordinates``, with their Jacobian by differences."""

        def natural(at):
            parts, variances = self.whitened(*to_parameters(at))
            pairs = [matrix[np.triu_indices(len(sds), 1)] for sds, matrix in parts]
            return np.concatenate([*(sds for sds, _ in parts), *pairs, variances])

        steps = 1e-5 * np.eye(len(coordinates))
        jacobian = [(natural(coordinates + h) - natural(coordinates - h)) / 2e-5 for h in steps]
        parts, variances = self.whitened(*to_parameters(coordinates))
        total = stats.invgamma(0.1, scale=self.prior_scales()).logpdf(variances).sum()
        for sds, _ in parts:
            total += np.sum(np.log(2) + stats.t(0.2, scale=0.2**-0.5).logpdf(sds))
            total -= np.log([1, 2, np.pi**2 / 2, 32 * np.pi**2 / 27][len(sds) - 1])  # LKJ's volume
        return total + np.linalg.slogdet(jacobian)[1]

    def predict(self, new, covariances, variances, observation):
        """The conditional means and variances of new rows, with β integrated out."""
        V, X = self.covariance(covariances, variances), columns_of(new, self.fixed)
        _, beta, beta_covariance = self.restricted(V)
        cross = self.between(new, self.frame, covariances)
        gain = np.linalg.solve(V, cross.T).T
        lever = X - gain @ self.X
        variance = np.einsum("ij,jk,ik->i", lever, beta_covariance, lever) - np.sum(gain * cross, 1)
        for (name, names), covariance in zip(self.terms, covariances, strict=True):
            Z, counts = columns_of(new, names), observation | new[name].isin(self.frame[name])
            variance += counts.to_numpy() * np.sum(Z @ covariance * Z, axis=1)
        variance += self.noise(new, variances) if observation else 0
        return X @ beta + gain @ (self.y - self.X @ beta), variance


def weighted_quantiles(values, log_weights, levels):
    order, weights = np.argsort(values), special.softmax(log_weights)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def parameters(structure, dense, point, within=1.0):
    reported = structure.draw_variables(point[None], np.array([within]))
    return dense.parameters(
        reported["sd"][0][0], reported["corr"][0][0] if "corr" in reported else []
    )


def assert_dense_likelihood(solver, dense, points):
    structure = solver.model.structure
    expected = [
        dense.restricted(dense.covariance(*parameters(structure, dense, x))) for x in points
    ]
    np.testing.assert_allclose(solver.log_likelihood(points), [x[0] for x in expected], rtol=1e-9)
    estimates = solver.decompose(points).coefficients(np.zeros((len(points), 2)))
    np.testing.assert_allclose(estimates, [x[1] for x in expected], rtol=1e-8)
