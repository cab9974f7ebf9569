"""The compound-symmetric evidences against dense N × N matrices, on a grid of (log t, log w)."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.integrate import cumulative_simpson, simpson
from scipy.special import logsumexp

import pymc_cs as cs

LOG_W, STEP_W = np.linspace(-9, 16, 251, retstep=True)


def log_joint(y, X, groups, d, variance, weight, log_t, random=0.0, log_w=LOG_W):
    """Prior × likelihood, with flat coefficients integrated out: log t × log w.

    ``random`` is more covariance, in units of w.
    """
    same = (groups[:, None] == groups).astype(float)
    prior, w, logs = stats.invgamma(weight / 2, scale=weight / 2 * variance), np.exp(log_w), []
    for t in np.exp(log_t):
        root = np.linalg.cholesky(np.eye(len(y)) + (t - 1) / d * same + random)
        white = linalg.solve_triangular(root, np.column_stack([X, y]), lower=True)
        pivots = np.abs(np.diag(np.linalg.qr(white, mode="r")))
        squares = pivots[-1] ** 2 / w + (len(y) - X.shape[1]) * np.log(2 * np.pi * w)
        logs.append(-squares / 2 - np.log(np.diag(root)).sum() - np.log(pivots[:-1]).sum())
    b = np.exp(log_t)[:, None] * w
    return np.array(logs) + prior.logpdf(b) + np.log(b) + prior.logpdf(w) + log_w


def integral(*model, low=-12, high=22, **options):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    logs = log_joint(*model, low + (high - low) * (nodes + 1) / 2, **options)
    return logsumexp(logs, b=weights[:, None] * (high - low) / 2 * STEP_W)


def mean_square(y, X, groups):
    full = np.column_stack([X, pd.get_dummies(groups).to_numpy(float)])
    coefficients, _, rank, _ = np.linalg.lstsq(full, y)
    return np.sum((y - full @ coefficients) ** 2) / (len(y) - rank), len(y) - rank


def simulate(seed, sizes, spread=0.8, scale=1.0):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(groups))
    errors = rng.normal(size=len(groups)) + spread * rng.normal(size=len(sizes))[groups]
    return pd.DataFrame({"y": 2 + x + scale * errors, "x": x, "g": groups + 100 * seed})


def arrays(frame):
    return frame.y.to_numpy(), np.column_stack([np.ones(len(frame)), frame.x]), frame.g.to_numpy()


DESIGNS = [([3] * 7, None, 1), ([1, 2, 2, 3, 5, 4, 4], None, 3), ([2, 3, 3, 2, 4, 4, 1], 6, 0.4)]


@pytest.mark.parametrize(("sizes", "d", "weight"), DESIGNS)
def test_signs(sizes, d, weight):
    frame = simulate(1, sizes)
    variance = mean_square(*arrays(frame))[0]
    model = (*arrays(frame), d or max(sizes), variance, weight)
    # Two like inverse gammas that are made equal leave one of twice the shape and scale.
    one, both = (stats.invgamma(k * weight / 2, scale=k * weight / 2 * variance) for k in (1, 2))
    w = np.exp(LOG_W)
    likelihood = log_joint(*model, np.zeros(1))[0] - 2 * (one.logpdf(w) + LOG_W)
    zero = logsumexp(likelihood + both.logpdf(w) + LOG_W) + np.log(STEP_W)
    expected = [integral(*model, high=0) + np.log(2), zero, integral(*model, low=0) + np.log(2)]
    table = cs.compare_correlation("y ~ x", frame, "g", weight=weight, d=d)
    np.testing.assert_allclose(table.log_evidence, expected, atol=1e-7)


@pytest.mark.parametrize(("sizes", "d", "weight"), DESIGNS)
@pytest.mark.parametrize("icc", [(0.75, 1), (-0.1, 0.2), (-1, -0.05)])
def test_ranges(sizes, d, weight, icc):
    frame, size = simulate(1, sizes), d or max(sizes)
    model = (*arrays(frame), size, mean_square(*arrays(frame))[0], weight)
    with np.errstate(divide="ignore"):
        ends = np.maximum(1 + (size - 1) * np.array(icc), 0) / (1 - np.array(icc))
        low, high = np.clip(np.log(ends), -12, 22)
    mass = np.diff(stats.f(weight, weight).cdf(ends))[0]
    inside, everywhere = integral(*model, low=low, high=high), integral(*model)
    share = np.exp(inside - everywhere)

    table = cs.compare_correlation("y ~ x", frame, "g", icc=icc, weight=weight, d=d)
    expected = everywhere + np.log([share / mass, (1 - share) / (1 - mass)])
    np.testing.assert_allclose(table.log_evidence, expected, atol=1e-7)
    np.testing.assert_allclose(table.prior_prob, [mass, 1 - mass], rtol=1e-8)
    np.testing.assert_allclose(table.posterior_prob, [share, 1 - share], rtol=1e-6)


def test_a_sign_whose_probability_underflows():
    rng, n, d = np.random.default_rng(0), 2000, 4
    values = rng.normal(size=(n, d)) + 2 * rng.normal(size=(n, 1))
    means = values.mean(axis=1, keepdims=True)
    between, within = d * np.sum((means - means.mean()) ** 2), np.sum((values - means) ** 2)
    variance = within / n / (d - 1)
    share = (within + variance) / (within + between + 2 * variance)
    with mpmath.workdps(40):
        tail = mpmath.betainc((n * (d - 1) + 1) / 2, n / 2, 0, share, regularized=True)
        expected = float(mpmath.log(tail))
    factors = cs.compare_correlation(values).log_bayes_factor
    assert expected < -2000
    assert factors["negative"] - factors["positive"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("weight", [1, 0.2])
@pytest.mark.parametrize(
    "gaps",
    [
        np.zeros((7, 4), dtype=bool),
        np.arange(28).reshape(7, 4) % 5 == 0,
        np.eye(4, dtype=bool)[np.arange(7) % 4],
        np.array([[0, 0, 1, 1]] * 4 + [[1, 1, 0, 0]] * 3, dtype=bool),
    ],
    ids=["complete", "some gaps", "nobody complete", "two sets of subjects"],
)
def test_means(gaps, weight):
    rng = np.random.default_rng(2)
    values = rng.normal(size=(7, 4)) + rng.normal(size=(7, 1)) + np.arange(4) / 2
    subjects, conditions = np.nonzero(~gaps)
    y, dummies = values[~gaps], np.eye(4)[conditions]
    model = (y, np.ones((len(y), 1)), subjects, 4, mean_square(y, dummies, subjects)[0], weight)
    expected = [integral(*model), integral(*model, random=dummies @ dummies.T / weight)]
    table = cs.compare_means(np.where(gaps, np.nan, values), weight=weight)
    np.testing.assert_allclose(table.log_evidence, expected, atol=1e-7)


def log_cauchy_mixing(log_g, scale):
    return stats.invgamma.logpdf(np.exp(log_g), 0.5, scale=scale) + log_g


GAPS = [np.zeros((7, 4), dtype=bool), np.arange(28).reshape(7, 4) % 5 == 0]
GAPS.append(np.array([[0, 0, 1, 1]] * 4 + [[1, 1, 0, 0]] * 3, dtype=bool))


@pytest.mark.parametrize("gaps", GAPS, ids=["complete", "some gaps", "two sets of subjects"])
def test_means_by_default(gaps):
    rng = np.random.default_rng(2)
    values = rng.normal(size=(7, 4)) + rng.normal(size=(7, 1)) + np.arange(4) / 2
    subjects, conditions = np.nonzero(~gaps)
    y, (log_g, step) = values[~gaps], np.linspace(-7, 14, 71, retstep=True)
    by_subject = np.eye(len(y)) + np.exp(log_g)[:, None, None] * (subjects[:, None] == subjects)

    def evidence(effect_size):
        covariances = by_subject + effect_size * (conditions[:, None] == conditions)
        roots = np.linalg.cholesky(covariances)
        white = np.linalg.solve(roots, np.column_stack([np.ones(len(y)), y]))
        pivots = np.abs(np.diagonal(np.linalg.qr(white, mode="r"), axis1=1, axis2=2))
        squares = pivots[:, 1:] ** 2 / np.exp(LOG_W) + (len(y) - 1) * (np.log(2 * np.pi) + LOG_W)
        logs = logsumexp(-squares / 2, axis=1) + np.log(STEP_W) - np.log(pivots[:, 0])
        logs += log_cauchy_mixing(log_g, 1 / 2) - np.linalg.slogdet(covariances)[1] / 2
        return logsumexp(logs) + np.log(step)

    free = [evidence(g) for g in np.exp(log_g)] + log_cauchy_mixing(log_g, 1 / 8)
    table = cs.compare_means(np.where(gaps, np.nan, values))
    expected = [evidence(0), logsumexp(free) + np.log(step)]
    np.testing.assert_allclose(table.log_evidence, expected, atol=1e-6)


@pytest.mark.parametrize("gaps", GAPS[:2], ids=["complete", "some gaps"])
def test_means_by_default_under_a_negative_correlation(gaps):
    values = np.random.default_rng(2).normal(size=(7, 4)) + np.arange(4) / 2
    values -= np.nanmean(np.where(gaps, np.nan, values), axis=1, keepdims=True)
    subjects, conditions = np.nonzero(~gaps)
    y, dummies = values[~gaps], np.eye(4)[conditions]
    model = (y, np.ones((len(y), 1)), subjects, 4, mean_square(y, dummies, subjects)[0], 1)
    log_g, step = np.linspace(-6, 10, 33, retstep=True)
    free = [integral(*model, high=6, random=g * dummies @ dummies.T) for g in np.exp(log_g)]
    expected = [integral(*model), logsumexp(free + log_cauchy_mixing(log_g, 1 / 8)) + np.log(step)]
    table = cs.compare_means(np.where(gaps, np.nan, values))
    np.testing.assert_allclose(table.log_evidence, expected, atol=1e-5)


@pytest.fixture(scope="module")
def arms():
    """They differ in their number of groups, their largest group, their ICC and their variance."""
    return {
        "a": simulate(1, [2] * 9, 0.5),
        "b": simulate(2, [1, 2, 3, 5, 4, 4, 2], 1.0, 1.5),
        "c": simulate(3, [3, 3, 2, 3, 3, 3, 3, 2], 1.5, 0.8),
    }


def compare(arms, **options):
    frame = pd.concat(arms, names=["arm"]).reset_index()
    return cs.compare_populations("y ~ x", frame, "g", populations="arm", **options)


@pytest.mark.parametrize("weight", [1, 3])
def test_a_common_covariance(arms, weight):
    parts = [arrays(frame) for frame in arms.values()]
    ys, designs, groups = zip(*parts, strict=True)
    joined = np.concatenate(ys), linalg.block_diag(*designs), np.concatenate(groups)
    prior = (5, mean_square(*joined)[0], weight)
    expected = [integral(*joined, *prior), sum(integral(*part, *prior) for part in parts)]
    np.testing.assert_allclose(compare(arms, weight=weight).log_evidence, expected, atol=1e-7)


@pytest.mark.parametrize(("order", "weight"), [(None, None), (["c", "a"], None), (None, 3)])
def test_equal_iccs(arms, order, weight):
    m, (log_t, step) = weight or 1, np.linspace(-10, 22, 257, retstep=True)
    log_prior = stats.f(m, m).logpdf(np.exp(log_t)) + log_t
    given_t = {
        name: logsumexp(log_joint(*part, 5, mean_square(*part)[0], m, log_t), axis=1)
        + np.log(STEP_W)
        - log_prior
        for name, part in zip(arms, map(arrays, arms.values()), strict=True)
    }

    def evidence(*sets):
        shared = [sum(given_t[name] for name in names) for names in sets]
        return sum(logsumexp(logs + log_prior) + np.log(step) for logs in shared)

    table = compare(arms, order=order, weight=weight, equal_iccs=True)
    expected = evidence("ca", "b") if order else evidence("abc")
    assert table.log_evidence["equal ICCs"] == pytest.approx(expected, abs=1e-6)
    if order:
        np.testing.assert_allclose(table.prior_prob, [0.25, 0.25, 0.5])
    else:
        assert table.log_evidence["separate"] == pytest.approx(evidence(*"abc"), abs=1e-6)


def test_an_order_of_iccs(arms):
    log_t, running, evidence = np.linspace(-10, 18, 1401), 1.0, 0.0
    for part in map(arrays, (arms[name] for name in "bac")):
        logs = logsumexp(log_joint(*part, 5, mean_square(*part)[0], 2, log_t), axis=1)
        total = simpson(np.exp(logs), x=log_t)
        running = cumulative_simpson(running * np.exp(logs) / total, x=log_t, initial=0)
        evidence += np.log(total * STEP_W)
    shares = np.array([running[-1], 1 - running[-1]])
    table = compare(arms, order=["b", "a", "c"], weight=2)
    np.testing.assert_allclose(table.posterior_prob, shares, rtol=1e-6)
    expected = evidence + np.log(shares / [1 / 6, 5 / 6])
    np.testing.assert_allclose(table.log_evidence, expected, atol=1e-6)


def test_an_order_of_co_precisions(arms):
    """Each grid point's 5 × 5 covariance is inverted, and the points are then counted in order."""
    variance = min(mean_square(*arrays(frame))[0] for frame in arms.values())
    log_t, log_w = np.linspace(-6, 10, 500), np.linspace(-3, 4, 499)
    per_unit = [np.linalg.inv(np.eye(5) + (t - 1) / 5)[0, 1] for t in np.exp(log_t)]
    order = np.argsort(np.outer(per_unit, np.exp(-log_w)), axis=None)
    running = 1.0
    for name in "cab":
        logs = log_joint(*arrays(arms[name]), 5, variance, 1, log_t, log_w=log_w).ravel()[order]
        masses = running * np.exp(logs - logsumexp(logs))
        running = np.cumsum(masses) - masses / 2
    table = compare(arms, order=["c", "a", "b"], quantity="co-precision")
    assert table.posterior_prob["increasing"] == pytest.approx(masses.sum(), rel=1e-4)


@pytest.mark.parametrize("quantity", ["icc", "co-precision"])
def test_an_order_whose_probability_underflows(quantity):
    rng, n, d = np.random.default_rng(0), 3000, 3
    values = rng.normal(size=(2, n, d))
    values[0] += (1.5 if quantity == "icc" else -0.8) * values[0].mean(axis=1, keepdims=True)
    values[1] += (-0.6 if quantity == "icc" else 1.0) * values[1].mean(axis=1, keepdims=True)
    means = values.mean(axis=2, keepdims=True)
    between, within = n * d * means.var(axis=(1, 2)), np.sum((values - means) ** 2, axis=(1, 2))
    variances = within / n / (d - 1)
    variances[:] = variances if quantity == "icc" else variances.min()
    shapes = np.array([n, n * (d - 1) + 1]) / 2
    rates = np.column_stack([between + variances, within + variances]) / 2

    if quantity == "icc":
        grid, step = np.linspace(-1.5, 1.5, 600_001, retstep=True)
        first, second = (
            stats.betaprime(*shapes[::-1], scale=b / w).logpdf(np.exp(grid)) + grid
            for b, w in rates
        )
        below = np.logaddexp.accumulate(first)
        below += np.log1p(-np.exp(first - below) / 2)
        expected, tolerance = logsumexp(below + second) + 2 * np.log(step), 1e-4
    else:
        # The difference of two co-precisions is a sum of four signed gammas, whose tail is one
        # contour integral of their generating function, through its saddle point.
        scales, shapes = np.array([[-1, 1], [1, -1]]).ravel() / rates.ravel(), np.tile(shapes, 2)

        def log_kernel(z):
            return -np.log1p(-z[:, None] * scales) @ shapes - np.log(z)

        real = np.linspace(0, 1 / scales.max(), 2001)[1:-1]
        saddle, (heights, step) = (
            real[log_kernel(real).argmin()],
            np.linspace(-300, 300, 6001, True, True),
        )
        expected = logsumexp(log_kernel(saddle + 1j * heights)).real + np.log(step / 2 / np.pi)
        tolerance = 1e-6

    options = {"populations": np.repeat([0, 1], n), "quantity": quantity}
    for order, sign in [([0, 1], 1), ([1, 0], -1)]:
        table = cs.compare_populations(values.reshape(-1, d), order=order, **options)
        assert expected < -750
        assert sign * table.log_bayes_factor["increasing"] == pytest.approx(expected, abs=tolerance)
