"""The closed form and the Gibbs sampler of several outcomes, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.outcomes.closed_form import closed_form
from pymc_cs.engine.outcomes.correlations import correlation_marginals
from pymc_cs.engine.outcomes.data import BlockData
from pymc_cs.engine.outcomes.gibbs import BlockGibbs
from pymc_cs.engine.outcomes.wishart import BlockPrior, InverseWishart
from tests import block_reference as dense
from tests.stack import assert_same_distribution


def data_of(X, Y, groups):
    statistics = Statistics.of_columns([*X.T, *Y.T], groups, groups.max() + 1)
    return BlockData(statistics, Y.shape[1])


def random_prior(rng, q, dof=2.5):
    roots = [np.linalg.cholesky(dof * dense.random_covariance(rng, q)).T for _ in range(2)]
    return BlockPrior(*(InverseWishart(q + dof + i, root) for i, root in enumerate(roots)))


def in_scipy(block):
    return stats.invwishart(block.dof, block.cholesky.T @ block.cholesky)


def split_plot(rng, n, d, q, columns):
    Y, groups = dense.simulate(rng, [d] * n, dense.random_pair(rng, q, d))
    X = np.column_stack([np.ones(n * d), np.tile(np.arange(d), n), rng.normal(size=n)[groups]])
    return X[:, :columns], Y + X @ rng.normal(size=(3, q)), groups


@given(st.integers(0, 999), st.integers(1, 4), st.integers(2, 4), st.integers(0, 3))
def test_prior_times_likelihood_is_evidence_times_posterior(seed, q, d, columns):
    rng = np.random.default_rng(seed)
    X, Y, groups = split_plot(rng, 4, d, q, columns)
    prior = random_prior(rng, q)
    solution = closed_form(data_of(X, Y, groups), prior, d)
    between, within = (dense.random_covariance(rng, q) for _ in range(2))

    def log_density(of):
        return in_scipy(of.between).logpdf(between) + in_scipy(of.within).logpdf(within)

    likelihood = dense.integrated(X, Y, groups, dense.pair_of(between, within, d))[0]
    expected = log_density(prior) + likelihood - log_density(solution.updated)
    assert solution.log_evidence == pytest.approx(expected, abs=1e-8)


def test_closed_form_draws():
    rng = np.random.default_rng(0)
    X, Y, groups = split_plot(rng, 6, 3, 3, 3)
    solution = closed_form(data_of(X, Y, groups), random_prior(rng, 3), 3)
    draws = solution.draw(20_000, rng)
    for name in ("between", "within"):
        expected = in_scipy(getattr(solution.updated, name)).rvs(20_000, rng).reshape(-1, 9)
        found = getattr(draws, name).reshape(-1, 9)
        assert stats.ks_2samp(found, expected).pvalue.min() > 1e-4
    _, mean, spread = dense.integrated(X, Y, groups, dense.pair_of(draws.between, draws.within, 3))
    gaps = (draws.beta.reshape(mean.shape) - mean)[..., None]
    whitened = np.linalg.solve(np.linalg.cholesky(spread), gaps)[..., 0]
    moments = whitened.T @ whitened / 20_000
    np.testing.assert_allclose(moments, np.eye(9), atol=0.04)


def test_only_a_balanced_design_has_a_closed_form():
    rng = np.random.default_rng(0)
    X, Y, groups = split_plot(rng, 5, 3, 2, 2)
    prior = random_prior(rng, 2)
    assert closed_form(data_of(X[1:], Y[1:], groups[1:]), prior, 3) is None
    assert closed_form(data_of(X, Y, groups), prior, 4) is None
    assert closed_form(data_of(rng.normal(size=(15, 1)), Y, groups), prior, 3) is None


def block_gibbs(data, prior, d, draws, chains, tune, rng):
    return BlockGibbs(data, prior, d, chains, rng).run(draws, tune, 1, False)


def quantities(beta, between, within):
    upper = np.triu_indices(between.shape[-1])
    return np.hstack([beta.reshape(len(beta), -1), between[:, *upper], within[:, *upper]])


def test_gibbs_gives_the_closed_form_for_equal_groups():
    rng = np.random.default_rng(1)
    data, prior = data_of(*split_plot(rng, 12, 3, 2, 3)), random_prior(rng, 2)
    exact = quantities(*closed_form(data, prior, 3).draw(4000, rng))
    chained = quantities(*block_gibbs(data, prior, 3, 250, 16, 50, rng))
    for first, second in zip(exact.T, chained.T, strict=True):
        assert_same_distribution(first.reshape(16, -1), second.reshape(16, -1))


def scipy_prior_draws(prior, d, count, rng):
    """The two eigenblocks at d. With a mean size, only those of the draws that are valid there."""
    between, within = (
        in_scipy(part).rvs(count, rng).reshape(count, *part.cholesky.shape)
        for part in (prior.between, prior.within)
    )
    between = within + (between - within) * d / (prior.mean_size or d)
    is_valid = np.linalg.eigvalsh(between)[:, 0] > 0
    return between[is_valid], within[is_valid]


@pytest.mark.parametrize("mean_size", [None, 1.6])
@pytest.mark.parametrize(
    ("sizes", "columns"), [([1] * 9 + [2] * 7 + [4], 2), ([1, 1, 1, 1, 1, 1, 2, 3], 0)]
)
def test_gibbs_against_importance_sampling_with_dense_matrices(sizes, columns, mean_size):
    """Both have more groups of one size than the sampler keeps rows for."""
    rng, d = np.random.default_rng(2), 4
    prior = replace(random_prior(rng, 2, dof=6), mean_size=mean_size)
    blocks = scipy_prior_draws(prior, d, 80_000, rng)
    pairs = dense.pair_of(*blocks, d)
    Y, groups = dense.simulate(rng, sizes, pairs[0])
    X = np.column_stack([np.ones(len(Y)), rng.normal(size=len(Y))])[:, :columns]
    logs, means, spreads = dense.integrated(X, Y, groups, pairs)
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    betas = means + np.sqrt(np.einsum("nii->ni", spreads)) * rng.normal(size=means.shape)
    found = quantities(*block_gibbs(data_of(X, Y, groups), prior, d, 200, 100, 50, rng))
    error = np.sqrt(np.sum(weights**2) + 3 / len(found))  # a third of the draws are effective
    assert error < 0.025
    for level in (0.15, 0.5, 0.85):
        below = weights @ (quantities(betas, *blocks) < np.quantile(found, level, axis=0))
        np.testing.assert_allclose(below, level, atol=4 * error * np.sqrt(level * (1 - level)))


@pytest.mark.parametrize("dof", [2.3, 7, 40, 1e6])
def test_correlations_against_scipy_draws(dof):
    scale = np.array([[1, 0.999, -0.2], [0.999, 1, -0.2], [-0.2, -0.2, 1]]) * np.outer(
        *[[1, 5, 9]] * 2
    )
    block, levels = InverseWishart(dof, np.linalg.cholesky(scale).T), np.array([0.05, 0.5, 0.9])
    found = correlation_marginals(block, levels)
    draws = in_scipy(block).rvs(30_000, np.random.default_rng(0))
    values = dense.correlation(draws, *np.triu_indices(3, 1))
    np.testing.assert_allclose(
        (values[..., None] < found.quantiles).mean(0), [levels] * 3, atol=0.012
    )
    np.testing.assert_allclose((values > 0).mean(axis=0), found.prob_positive, atol=0.012)
    assert np.all(np.abs(values.mean(axis=0) - found.mean) < 4 * found.sd / np.sqrt(30_000))
    np.testing.assert_allclose(values.std(axis=0)[1:], found.sd[1:], rtol=0.02)


@pytest.mark.parametrize(("dof", "r"), [(2.2, 0.6), (11.5, -0.9), (29.6, 0.97), (500, 0.1)])
def test_a_correlation_quantile_against_its_stochastic_representation(dof, r):
    """ρ/√(1 − ρ²) = (Z + χ_ν·r/√(1 − r²))/χ_(ν−1): given χ_ν, a scaled noncentral t."""
    block = InverseWishart(dof, np.linalg.cholesky([[1, r], [r, 1]]).T)
    quantile = correlation_marginals(block, np.array([0.025])).quantiles.item()
    t, chi = quantile * np.sqrt((dof - 1) / (1 - quantile**2)), stats.chi(dof)
    points = np.linspace(*chi.ppf([1e-13, 1 - 1e-13]), 2001)
    given_chi = np.nan_to_num(stats.nct.cdf(t, dof - 1, points * r / np.sqrt(1 - r**2)))
    assert np.trapezoid(given_chi * chi.pdf(points), points) == pytest.approx(0.025, abs=1e-6)


def test_gibbs_is_calibrated():
    """With the truth drawn from the prior, its rank among the posterior's draws is uniform."""
    rng, d, ranks = np.random.default_rng(3), 5, []
    prior, sizes = random_prior(rng, 2), [5, 1, 2, 2, 3, 1, 2]
    X = np.column_stack([np.ones(16), rng.normal(size=16)])
    for _ in range(200):
        truth = [in_scipy(part).rvs(1, rng)[None] for part in (prior.between, prior.within)]
        Y, groups = dense.simulate(rng, sizes, dense.pair_of(*truth, d)[0])
        draws = block_gibbs(data_of(X, Y, groups), prior, d, 1, 9, 20, rng)
        ranks.append(np.sum(quantities(*draws) < quantities(np.zeros((1, 2, 2)), *truth), axis=0))
    counts = np.array([np.bincount(column, minlength=10) for column in np.transpose(ranks)])
    assert stats.chisquare(counts, axis=1).pvalue.min() > 1e-3
