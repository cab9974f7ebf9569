"""The structures' evidence against prior × likelihood / posterior, in SciPy's densities."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from scipy.special import logsumexp

import pymc_cs as cs

STRUCTURES = ["spherical", "diagonal", "compound symmetric", "unstructured"]


def projectors(structure, d):
    """A precision of this structure is a sum of these, each times a positive number."""
    ones = np.full((d, d), 1 / d)
    return {
        "spherical": [np.eye(d)],
        "diagonal": [np.diag(row) for row in np.eye(d)],
        "compound symmetric": [ones, np.eye(d) - ones],
    }[structure]


def log_wishart(precision, m, rate, extra=1):
    return stats.wishart(m + extra * (len(rate) + 1), np.linalg.inv(rate)).logpdf(precision)


def log_restricted(structure, precision, m, rate, extra=1):
    if structure == "unstructured":
        return log_wishart(precision, m, rate, extra)
    return sum(
        stats.gamma.logpdf(
            np.sum(part * precision) / np.trace(part),
            m * np.trace(part) / 2 + extra,
            scale=2 / np.sum(part * rate),
        )
        for part in projectors(structure, len(rate))
    )


def any_precision(structure, d, rng):
    if structure == "unstructured":
        return stats.wishart(d + 4, np.eye(d) / d).rvs(random_state=rng)
    return sum(rng.uniform(0.5, 2) * part for part in projectors(structure, d))


def prior_rate(residuals, dof, weight):
    d = residuals.shape[1]
    covariance = residuals.T @ residuals / dof
    diagonal = np.eye(d, dtype=bool)
    return weight * np.where(diagonal, covariance[diagonal].mean(), covariance[~diagonal].mean())


def by_identity(structure, values, rate, m, centre=None, kappa=None, extra=1):
    """The mean is flat without a centre; known without κ; and otherwise N(centre, Σ/κ)."""
    rng, (n, d), average = np.random.default_rng(5), values.shape, values.mean(axis=0)
    precision = any_precision(structure, d, rng)
    covariance, normal = np.linalg.inv(precision), stats.multivariate_normal.logpdf
    mean, products = average + rng.normal(size=d), (values - average).T @ (values - average)
    if centre is None:
        count, of_mean = n - 1, -normal(mean, average, covariance / n)
    elif kappa is None:
        count, of_mean, mean, products = n, 0, centre, (values - centre).T @ (values - centre)
    else:
        updated = (kappa * centre + n * average) / (kappa + n)
        count = n
        products += kappa * n / (kappa + n) * np.outer(average - centre, average - centre)
        of_mean = normal(mean, centre, covariance / kappa)
        of_mean -= normal(mean, updated, covariance / (kappa + n))
    return (
        np.sum(normal(values, mean, covariance))
        + of_mean
        + log_restricted(structure, precision, m, rate, extra)
        - log_restricted(structure, precision, m + count, rate + products, extra)
    )


def sample(n, d):
    rng = np.random.default_rng(n + d)
    return rng.normal(size=(n, d)) @ rng.normal(size=(d, d)) + rng.normal(size=d)


@pytest.mark.parametrize("structure", STRUCTURES[:3])
def test_the_reference_priors_are_the_wishart_restricted(structure):
    rng, rate = np.random.default_rng(0), prior_rate(sample(9, 4), 9, 2.5)
    points = [any_precision(structure, 4, rng) for _ in range(4)]
    gaps = [log_wishart(p, 2.5, rate) - log_restricted(structure, p, 2.5, rate) for p in points]
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize(("n", "d", "weight"), [(12, 4, 1), (3, 7, 2.5), (2, 2, 0.3)])
def test_with_a_flat_mean(n, d, weight):
    values = sample(n, d)
    rate = prior_rate(values - values.mean(axis=0), n - 1, weight)
    expected = [by_identity(structure, values, rate, weight) for structure in STRUCTURES]
    table = cs.compare_structures(values, weight=weight)
    np.testing.assert_allclose(table.loc[STRUCTURES, "log_evidence"], expected, atol=1e-8)


@pytest.mark.parametrize(("n", "d", "weight"), [(12, 4, 1), (3, 7, 2.5), (1, 3, 0.3)])
def test_with_a_known_mean(n, d, weight):
    values, mean = sample(n, d), np.linspace(-1, 2, d)
    rate = prior_rate(values - mean, n, weight)
    expected = [by_identity(structure, values, rate, weight, mean) for structure in STRUCTURES]
    table = cs.compare_structures(values, mean=mean, weight=weight)
    np.testing.assert_allclose(table.loc[STRUCTURES, "log_evidence"], expected, atol=1e-8)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_with_a_flat_grand_mean(structure):
    n, d, weight = 3, 4, 2.5
    values = sample(n, d)
    rate = prior_rate(values - values.mean(axis=0), n - 1, weight)
    table = cs.compare_means(values, structures=True, weight=weight)
    grid, step = np.linspace(-7, 7, 141, retstep=True)
    unit = values.mean(axis=1).std()
    grand_means = values.mean() + unit * np.sinh(grid)
    log_widths = np.log(unit * step * np.cosh(grid))
    for means, kappa in [("equal", None), ("free", weight)]:
        logs = [
            by_identity(structure, values, rate, weight, np.full(d, level), kappa)
            for level in grand_means
        ]
        expected = logsumexp(logs + log_widths)
        assert table.loc[(structure, means), "log_evidence"] == pytest.approx(expected, abs=1e-7)


def test_a_diagonal_covariance_has_a_mode_of_the_grand_mean_at_each_condition():
    rng, n = np.random.default_rng(0), 40
    values = rng.normal(size=(n, 2)) + np.array([0, 3000])
    rate = np.diag(prior_rate(values - values.mean(axis=0), n - 1, 1))
    grid, step = np.linspace(-20, 20, 4001, retstep=True)
    levels = np.append(grid, grid + 3000)
    squares = np.sum((values[:, None] - levels[:, None]) ** 2, axis=0)
    # Prior × likelihood / posterior for each condition, at a precision of 1.
    logs = -squares / 2 - n / 2 * np.log(2 * np.pi) + stats.gamma.logpdf(1, 1.5, scale=2 / rate)
    logs -= stats.gamma.logpdf(1, 1.5 + n / 2, scale=2 / (rate + squares))
    found = cs.compare_means(values, structures=True, weight=1).log_evidence["diagonal", "equal"]
    assert found == pytest.approx(logsumexp(logs.sum(axis=1)) + np.log(step), abs=1e-6)


@pytest.mark.parametrize("spread", [-0.99, 30, 1e6])
def test_the_check_of_compound_symmetry_ignores_how_much_subjects_differ(spread):
    values = sample(15, 4)
    spread_out = values + spread * values.mean(axis=1, keepdims=True)
    before, after = (
        cs.compare_structures(data).loc["unstructured", "log_bayes_factor"]
        for data in (values, spread_out)
    )
    assert after == pytest.approx(before, abs=1e-6)


def by_default(structure, values, centre, mean=None):
    """``centre`` is the covariance whose inverse is the mean of every prior."""
    d = len(centre)
    counts = [d + 1, 2 * d - 1, 4 * d - 5] if structure == "unstructured" else [3]
    logs = [by_identity(structure, values, m * centre, m, mean, extra=0) for m in counts]
    return logsumexp(logs) - np.log(len(logs))


@pytest.mark.parametrize(("n", "d"), [(12, 4), (3, 7), (2, 2)])
@pytest.mark.parametrize("known", [False, True])
def test_the_default_priors(n, d, known):
    values, mean = sample(n, d), np.linspace(-1, 2, d) if known else None
    centre = prior_rate(values - (mean if known else values.mean(axis=0)), n - 1 + known, 1)
    expected = [by_default(structure, values, centre, mean) for structure in STRUCTURES]
    table = cs.compare_structures(values, mean=mean)
    np.testing.assert_allclose(table.log_evidence, expected, atol=1e-8)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_default_priors_with_equal_means(structure):
    n, d = 4, 3
    values = sample(n, d)
    means = values.mean(axis=1)
    between, within = d * means.var(ddof=1), values.var(axis=1, ddof=1).mean()
    centre = within * np.eye(d) + (between - within) / d
    grid, step = np.linspace(-5, 5, 81, retstep=True)
    logs = [
        by_default(structure, values, centre, np.full(d, level))
        for level in means.mean() + means.std() * np.sinh(grid)
    ]
    expected = logsumexp(logs + np.log(means.std() * step * np.cosh(grid)))
    found = cs.compare_means(values, structures=True).log_evidence[structure, "equal"]
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("trend", [0, 1, 30])
def test_the_joint_default_under_compound_symmetry_is_a_function_of_the_f_ratio(trend):
    n, d = 9, 4
    values = np.random.default_rng(0).normal(size=(n, d)) + np.linspace(0, trend, d)
    within = values - values.mean(axis=1, keepdims=True)
    explained = n * np.sum(within.mean(axis=0) ** 2) / np.sum(within**2)

    def integrand(log_g):
        g = np.exp(log_g)
        factor = (1 + n * g) * (1 - explained * n * g / (1 + n * g)) ** n
        return g * stats.invgamma.pdf(g, 0.5, scale=1 / 8) * factor ** (-(d - 1) / 2)

    expected = np.log(integrate.quad(integrand, -10, 30, points=range(-4, 12, 2))[0])
    table = cs.compare_means(values, structures=True)
    assert table.log_bayes_factor["compound symmetric", "free"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("weight", "m", "extra"), [(None, 3, 0), (2, 2, 1)])
@pytest.mark.parametrize("known", [False, True])
def test_autoregression_against_dense_matrices(weight, m, extra, known):
    n, d = 6, 4
    values = sample(n, d).cumsum(axis=1)
    residuals, count = (values - 1, n) if known else (values - values.mean(axis=0), n - 1)
    early, late = residuals[:, :-1], residuals[:, 1:]
    lag_one = 2 * np.sum(early * late) / np.sum(early**2 + late**2)
    rate = m * np.sum(residuals**2) / count / d * linalg.toeplitz(lag_one ** np.arange(d))
    rhos, taus = np.tanh(np.linspace(-9, 9, 361)), np.exp(np.linspace(-14, 6, 401))

    def log_integral(count, products):
        logs = []
        for rho in rhos:
            unit = np.linalg.inv(linalg.toeplitz(rho ** np.arange(d)) / (1 - rho**2))
            log_determinant = np.linalg.slogdet(unit)[1] + d * np.log(taus)
            measure = extra * np.log((1 - rho**2) * taus**2)
            logs.append(count / 2 * log_determinant - taus * np.sum(unit * products) / 2 + measure)
        return logsumexp(logs)

    expected = log_integral(m + count, rate + residuals.T @ residuals) - log_integral(m, rate)
    expected -= count * d / 2 * np.log(2 * np.pi) + (0 if known else d / 2 * np.log(n))
    table = cs.compare_structures(values, mean=1 if known else None, ar1=True, weight=weight)
    assert table.log_evidence["AR(1)"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("weight", [None, 0.3])
@pytest.mark.parametrize("spread", [-0.9999, 0, 1e5])
def test_on_two_occasions_autoregression_is_compound_symmetry(weight, spread):
    values = sample(8, 2)
    values += spread * values.mean(axis=1, keepdims=True)
    factors = cs.compare_structures(values, ar1=True, weight=weight).log_bayes_factor
    assert factors["AR(1)"] == pytest.approx(0, abs=1e-6)
