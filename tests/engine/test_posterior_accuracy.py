"""The engine against a brute-force posterior, through ``fit``."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.signal import argrelmax

import pymc_cs as cs
from pymc_cs.engine.line.solve import tail_decay
from pymc_cs.posterior.posterior import solution_of
from tests.reference import BruteForce, dense, simulate
from tests.stack import group


def both(y, groups, X=None, prior="weak", d=None, points=1201):
    posterior = cs.fit(y, X, groups, prior=prior, d=d)
    design = np.column_stack([np.ones(len(y)), *([] if X is None else [X])])
    numbers = (posterior.prior.between, posterior.prior.within)
    return posterior, BruteForce(design, y, groups, numbers, d, points)


def assert_agree(posterior, brute):
    assert posterior.prob_positive() == pytest.approx(1 - brute.cdf(0), abs=1e-6)
    expected = [brute.icc_quantile(level) for level in (0.025, 0.975)]
    np.testing.assert_allclose(posterior.icc_interval(), expected, atol=1e-6, rtol=0)
    if posterior.prior.proper:
        assert posterior.log_evidence == pytest.approx(brute.log_evidence, abs=1e-6, rel=0)


def test_the_brute_force_is_the_dense_model():
    """Prior × likelihood from one N×N matrix, integrated over the mean by quadrature."""
    y, groups = simulate(np.random.default_rng(0), [3, 1, 2, 3], icc=0.3)
    brute = BruteForce(np.ones(9), y, groups, ((2, 3), (1.5, 1)))
    row, column = 600, 150
    w = np.exp(brute.log_w[row, column])
    b = w * np.exp(brute.grid[row])
    normal = stats.multivariate_normal(
        cov=dense(((b + 2 * w) / 3, (b - w) / 3), 9) * (groups[:, None] == groups)
    )
    joint = integrate.quad(lambda mu: normal.pdf(y - mu), -50, 50, epsabs=0, points=[0])[0]
    joint *= stats.invgamma(2, scale=3).pdf(b) * b * stats.invgamma(1.5, scale=1).pdf(w) * w
    cell = np.diff(brute.grid)[0] * np.diff(brute.log_w[row])[0]
    claimed = brute.weights[row] * brute.w_weights[row, column] / cell * np.exp(brute.log_evidence)
    assert claimed == pytest.approx(joint, rel=1e-6, abs=0)


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.integers(4, 40),
    st.floats(-0.99, 0.99),
    st.integers(0, 2),
    st.booleans(),
)
def test_generated_designs(seed, n_groups, position, n_covariates, roomy):
    rng = np.random.default_rng(seed)
    sizes = np.append([5, 4], rng.integers(1, 6, n_groups - 2))
    y, groups = simulate(rng, sizes, position / 4 if position < 0 else position, variance=7)
    X = np.column_stack([rng.normal(size=len(y)), rng.normal(size=n_groups)[groups]])
    assert_agree(*both(y, groups, X[:, :n_covariates], d=8 if roomy else None))


@pytest.mark.parametrize(
    ("sizes", "icc", "prior"),
    [
        pytest.param([2, 3], 0.3, "weak", id="two groups"),
        pytest.param([4, 4], 0.3, "reference", id="two equal groups"),
        pytest.param([1] * 30 + [2, 2, 3], 0.5, "weak", id="mostly groups of one"),
        pytest.param([900] + [2, 3] * 10, 0.2, "weak", id="one huge group"),
        pytest.param([4] * 20 + [3] * 5, -1 / 3 + 1e-9, "reference", id="at the lower edge"),
        pytest.param([4] * 20 + [3] * 5, 1 - 1e-10, "weak", id="at the upper edge"),
        pytest.param([5, 3, 3, 2], 0.0, cs.CSPrior((0.1, 1e-7), (1, 1)), id="a long plateau"),
        pytest.param([3] * 8, 0.4, cs.CSPrior((2, 3), (4, 1)), id="closed form"),
    ],
)
def test_hard_designs(sizes, icc, prior):
    y, groups = simulate(np.random.default_rng(1), sizes, icc)
    assert_agree(*both(y, groups, prior=prior, points=2401))


def test_a_hundred_thousand_groups():
    rng = np.random.default_rng(2)
    y, groups = simulate(rng, rng.integers(1, 4, 100_000), icc=0.001)
    assert_agree(*both(y, groups, rng.normal(size=(len(y), 1)), points=301))


def test_two_modes():
    """The slope within groups contradicts the slope between them."""
    rng = np.random.default_rng(3)
    sizes = np.array([2, 2, 3] * 6)
    groups = np.repeat(np.arange(18), sizes)
    level, step = 6 * rng.normal(size=18)[groups], 0.3 * rng.normal(size=len(groups))
    y = level - step + 0.04 * rng.normal(size=len(groups))
    posterior, brute = both(y, groups, (level + step)[:, None], points=2401)
    peaks = brute.density[argrelmax(brute.density)]
    assert len(peaks) == 2
    assert peaks.min() > 0.1
    assert_agree(posterior, brute)


@pytest.mark.parametrize("balanced", [False, True])
def test_summary_and_draws(balanced):
    rng = np.random.default_rng(4)
    y, groups = simulate(rng, [4] * 12 if balanced else rng.integers(1, 6, 14), icc=0.1, variance=3)
    X = np.column_stack([np.arange(len(y)) % 4, groups % 2])
    posterior, brute = both(y, groups, X)
    assert posterior.method == ("conjugate" if balanced else "quadrature")
    table, size = posterior.summary(0.8), len(y) / posterior.n_groups
    quantities = {
        "variance": lambda v, c: v,
        "covariance": lambda v, c: c,
        "within_variance": lambda v, c: v - c,
        "icc": lambda v, c: c / v,
        "reliability": lambda v, c: c / (c + (v - c) / size),
    }
    for name, function in quantities.items():
        mean = brute.mean(function)
        sd = np.sqrt(brute.mean(lambda v, c, f=function: f(v, c) ** 2) - mean**2)
        np.testing.assert_allclose(table.loc[name, ["mean", "sd"]], [mean, sd], rtol=1e-4)
    for index, term in enumerate(posterior.terms):
        centre, spread = brute.beta[:, index, None], brute.beta_cov[:, index, index, None]
        mean = brute.weights @ centre[:, 0]
        variance = brute.mean(lambda v, c, m=centre - mean, s=spread: m**2 + (v - c) * s)
        np.testing.assert_allclose(
            table.loc[term, ["mean", "sd"]], [mean, variance**0.5], rtol=1e-5
        )
        for point, level in (
            (table.loc[term, "10%"], 0.1),
            (0, 1 - table.loc[term, "prob_positive"]),
        ):
            below = brute.mean(
                lambda v, c, m=point - centre, s=spread: stats.norm.cdf(m / np.sqrt((v - c) * s))
            )
            assert below == pytest.approx(level, abs=1e-6)

    draws = group(posterior.sample(100_000, random_seed=0), "posterior")
    values = {term: draws["beta"].sel(term=term) for term in posterior.terms}
    values |= {name: draws[name] for name in list(quantities)[:4]}
    for name, value in values.items():
        shares = [
            float((value <= table.loc[name, column]).mean()) for column in ("10%", "50%", "90%")
        ]
        np.testing.assert_allclose(shares, [0.1, 0.5, 0.9], atol=0.003)
    expected = np.cov(brute.beta.T, aweights=brute.weights, bias=True) + np.einsum(
        "t,tw,tw,tij->ij", brute.weights, brute.w_weights, np.exp(brute.log_w), brute.beta_cov
    )
    np.testing.assert_allclose(
        np.cov(draws["beta"].to_numpy().reshape(-1, 3).T), expected, atol=0.004
    )
    icc = draws["icc"].to_numpy().ravel()
    assert abs(np.corrcoef(icc[1:], icc[:-1])[0, 1]) < 0.006


def test_variance_quantiles_when_the_within_variance_is_all_but_known():
    rng = np.random.default_rng(5)
    y = rng.normal(size=(4, 100_000)) + rng.normal(size=(4, 1))
    posterior = cs.fit(y, prior="reference")
    between = stats.invgamma(1.5, scale=100_000 * 4 * y.mean(axis=1).var() / 2)
    expected = (between.ppf([0.025, 0.5, 0.975]) - y.var(axis=1, ddof=1).mean()) / 100_000
    table = posterior.summary()
    np.testing.assert_allclose(
        table.loc["covariance", ["2.5%", "50%", "97.5%"]], expected, rtol=1e-6
    )
    assert table.loc["covariance", "sd"] == np.inf


@pytest.mark.parametrize("cut", [False, True])
def test_the_sd_of_a_very_narrow_posterior(cut):
    prior = cs.CSPrior((1e9, 3e12), (1e9, 1e12))  # beside which the data count for nothing
    table = cs.fit(cs.datasets.dyestuff(wide=True, cut=cut), prior=prior).summary()
    sd_b, sd_w = 3000 / np.sqrt(1e9), 1000 / np.sqrt(1e9)
    icc_per_log_ratio = 5 * 3 / (3 + 4) ** 2
    expected = [np.hypot(sd_b, 4 * sd_w) / 5, sd_w, icc_per_log_ratio * np.sqrt(2 / 1e9)]
    np.testing.assert_allclose(
        table["sd"][["variance", "within_variance", "icc"]], expected, rtol=1e-4
    )


def test_moments_that_do_not_exist_are_not_numbers():
    y, groups = simulate(np.random.default_rng(6), [6, 6], icc=0.3)
    table = cs.fit(y, np.arange(12) % 6, groups, prior="reference").summary()
    assert np.isnan(table.loc["Intercept", "mean"])
    assert table.loc["variance", "mean"] == table.loc["Intercept", "sd"] == np.inf
    assert np.isfinite(table.loc[["x0", "within_variance", "icc"]]).all(axis=None)


def test_simulation_based_calibration():
    """Ranks of the truth among the draws are uniform when the truth comes from the prior."""
    rng, prior = np.random.default_rng(7), cs.CSPrior((2, 3), (3, 2))
    sizes, ranks = [4, 1, 2, 4, 3, 2], []
    x = rng.normal(size=16)
    for _ in range(400):
        b, w = 3 / rng.gamma(2), 2 / rng.gamma(3)
        variance, covariance, slope = (b + 3 * w) / 4, (b - w) / 4, rng.normal(0, 100)
        errors, groups = simulate(rng, sizes, covariance / variance, variance)
        posterior = cs.fit(errors + slope * x, x, groups, prior=prior)
        draws = group(posterior.sample(99, 1, rng), "posterior")
        truths = {"variance": variance, "icc": covariance / variance, "within_variance": w}
        ranks.append(
            [int((draws[name].to_numpy() < truth).sum()) for name, truth in truths.items()]
        )
        ranks[-1].append(int((draws["beta"].to_numpy()[..., 1] < slope).sum()))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue > 0.002


@pytest.mark.parametrize(
    ("sizes", "prior", "d", "cause"),
    [
        ([4, 3, 3], "reference", None, "one single largest group"),
        ([3, 3, 3], "reference", 4, "no group has all d=4"),
        ([3, 3, 2], cs.CSPrior((-1, 0), (0, 0)), None, "too few"),
        ([3, 3, 2], cs.CSPrior((1, 1), (-3, 0)), None, "too few observations inside"),
    ],
)
def test_improper_posteriors_are_refused(sizes, prior, d, cause):
    y, groups = simulate(np.random.default_rng(8), sizes, icc=0.3)
    with pytest.raises(cs.ImproperPosteriorError, match=cause):
        cs.fit(y, groups=groups, prior=prior, d=d)


def test_the_trap_has_other_forms():
    y, groups = simulate(np.random.default_rng(9), [4, 4, 3, 3, 2], icc=0.3)
    with pytest.raises(cs.ImproperPosteriorError, match="2 largest groups"):
        cs.fit(y, np.sqrt(np.arange(16)), groups, prior="reference")
    with pytest.raises(cs.ImproperPosteriorError, match="2 largest groups"):
        cs.fit([[1, 2, 6], [3, 4, 2], [5, 1]], prior="reference")


def test_a_prior_in_absurd_units_is_refused():
    with pytest.raises(ValueError, match="Check the prior's units"):
        cs.fit([[1, 2, 6], [3, 4, 1], [5, 1]], prior=cs.CSPrior((1, 1e100), (1, 1)))


@pytest.mark.parametrize("sizes", [(4, 4, 4, 4, 2, 3), (4, 4, 1, 2, 3), (4, 4, 4)])
@pytest.mark.parametrize("prior", [cs.CSPrior((0, 0), (0, 0)), cs.CSPrior((1, 2), (3, 1))])
def test_the_tail_rates_that_decide_propriety_are_those_of_dense_matrices(sizes, prior):
    y, groups = simulate(np.random.default_rng(0), sizes, icc=0.2)
    (a_b, s_b), (a_w, s_w) = prior.between, prior.within

    def log_density(log_ratio):
        t = np.exp(log_ratio)
        cov = np.eye(len(y)) + (t - 1) / 4 * (groups[:, None] == groups)
        root = np.linalg.cholesky(cov)
        ones, white = np.linalg.solve(root, np.column_stack([np.ones(len(y)), y])).T
        rss = np.linalg.lstsq(ones[:, None], white)[1][0]
        volume = np.log(np.diag(root)).sum() + np.log(np.linalg.norm(ones))
        shape = a_b + a_w + (len(y) - 1) / 2
        return -a_b * log_ratio - volume - shape * np.log(s_b / t + s_w + rss / 2)

    slopes = [log_density(17 * side) - log_density(18 * side) for side in (-1, 1)]
    data = solution_of(cs.fit(y, groups=groups)).data
    np.testing.assert_allclose(tail_decay(data, prior, 4), slopes, rtol=1e-4)


def test_a_belief_is_the_reference_prior_after_that_many_groups():
    d, copies = 4, 3
    groups = np.tile(np.sqrt(d) * np.linalg.cholesky(dense((8, -1.6), d)).T, (copies, 1))
    belief = cs.CSPrior.from_belief(variance=8, icc=-0.2, d=d, weight=len(groups))
    differences = []
    for b, w in [(1.0, 9.0), (4.0, 9.0), (4.0, 3.0), (20.0, 0.7)]:
        cov = dense([(b + (d - 1) * w) / d, (b - w) / d], d)
        learned = stats.multivariate_normal(cov=cov).logpdf(groups).sum() - np.log(b * w)
        shapes, scales = np.transpose([belief.between, belief.within])
        differences.append(stats.invgamma(shapes, scale=scales).logpdf([b, w]).sum() - learned)
    assert np.ptp(differences) < 1e-9
