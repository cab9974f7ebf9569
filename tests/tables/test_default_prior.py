"""The default prior: the weak one at the mean group size, restricted to the valid range."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_cs as cs
from pymc_cs.posterior.posterior import fitted_of
from tests.grouped_reference import DenseGrouped, simulate_grouped
from tests.reference import BruteForce, simulate
from tests.stack import PYTHON, assert_same_posterior, group, run

LEVELS = np.array([0.025, 0.5, 0.975])
ENDS = ["2.5%", "50%", "97.5%"]


def table(sizes, icc=0.2, seed=0):
    rng = np.random.default_rng(seed)
    errors, g = simulate(rng, sizes, icc)
    x = rng.normal(size=len(g))
    return pd.DataFrame({"y": 3 + x + errors, "x": x, "g": g})


def nested(seed=0):
    rng = np.random.default_rng(seed)
    a = np.repeat(range(6), [1, 2, 2, 3, 5, 2])
    b = np.repeat(range(len(a)), rng.integers(1, 6, len(a)))
    return pd.DataFrame({"y": simulate_grouped(rng, [a[b], b], [0.3, 0.3]), "a": a[b], "b": b})


def prior_constant(prior, n_strata, is_allowed):
    """The log of what normalises the kernels, with the share that is allowed found by sampling."""
    rng, (shape, scale) = np.random.default_rng(0), prior.within
    w, *strata = scale / rng.gamma(shape, size=(1 + n_strata, 1_000_000))
    one = stats.invgamma(shape, scale=scale).logpdf(scale) + (shape + 1) * np.log(scale) + 1
    return (1 + n_strata) * one - np.log(np.mean(is_allowed(w, *strata)))


@pytest.mark.parametrize(
    ("sizes", "d"), [([3] * 8 + [60], None), ([1, 2, 5, 5, 5, 3], None), ([4] * 7, 30)]
)
def test_one_grouping_against_brute_force(sizes, d):
    data = table(sizes, 0.1)
    post, size = cs.fit("y ~ x", data, "g", d=d), np.mean(sizes)
    X, numbers = np.column_stack([np.ones(len(data)), data.x]), post.prior
    dense = BruteForce(X, data.y, data.g, (numbers.between, numbers.within), d, mean_size=size)
    summary = post.summary()
    assert numbers.mean_size == size and numbers.between == numbers.within
    assert numbers.within == cs.fit("y ~ x", data, "g", prior="weak").prior.within
    expected = [dense.icc_quantile(level) for level in LEVELS]
    np.testing.assert_allclose(summary.loc["icc", ENDS], expected, atol=1e-6)
    np.testing.assert_allclose(summary["mean"][:2], dense.weights @ dense.beta, rtol=1e-6)
    assert summary["mean"]["covariance"] == pytest.approx(dense.mean(lambda _, c: c), rel=1e-4)
    constant = prior_constant(numbers, 1, lambda w, b: w + post.d * (b - w) / size > 0)
    assert post.log_evidence == pytest.approx(dense.log_normalizer + constant, abs=3e-3)


@pytest.mark.parametrize("positive", [False, True])
def test_nested_groupings_against_dense_matrices(positive):
    data = nested()
    post = cs.fit("y ~ (1|a) + (1|b)", data, positive=positive)
    codes, spans, prior = [data.a.to_numpy(), data.b.to_numpy()], [*post.d.values()], post.prior
    sizes = len(data) / data[["a", "b"]].nunique().to_numpy()
    dense = DenseGrouped(
        np.ones((len(data), 1)),
        data.y.to_numpy(),
        codes,
        spans,
        (prior.between, prior.within),
        positive,
        [(-13, 11), (-13, 7)],
        0.4,
        sizes,
    )
    found = post.summary().loc[["icc[a]", "icc[b]"], ENDS]
    np.testing.assert_allclose(found, dense.icc_summary(LEVELS)[:, :3], atol=1e-3)

    def is_allowed(w, outer, inner):
        of_b, of_a = (inner - w) / sizes[1], (outer - inner) / sizes[0]
        if positive:
            return (of_a > 0) & (of_b > 0)
        return (w + spans[1] * of_b > 0) & (w + spans[1] * of_b + spans[0] * of_a > 0)

    expected = dense.log_normalizer + prior_constant(prior, 2, is_allowed)
    assert post.log_evidence == pytest.approx(expected, abs=8e-3)


@pytest.mark.parametrize("formula", ["y ~ (1|a)", "y ~ (1|a/b)", "y ~ (1|a) + (1|b)"])
def test_balanced_data_have_the_weak_priors_numbers(formula):
    a, b, _ = np.indices((5, 3, 2)).reshape(3, -1)
    data = pd.DataFrame({"a": a, "b": b, "y": np.random.default_rng(0).normal(size=30) + a % 2})
    post, weak = cs.fit(formula, data), cs.fit(formula, data, prior="weak")
    pd.testing.assert_frame_equal(post.summary(), weak.summary(), check_exact=True)
    assert (post.method, post.log_evidence) == (weak.method, weak.log_evidence)
    assert post.prior.covariance_params(8) == weak.prior.covariance_params(8)


def test_an_update_takes_the_mean_size_of_all_the_data():
    data = table([4] * 6 + [40])
    first = cs.fit("y ~ 1", data[:24], "g")
    post = first.update(data[24:])
    assert (first.method, first.prior.mean_size) == ("conjugate", None)
    assert (post.prior, post.prior.mean_size) == (first.prior, 64 / 7)
    again = cs.fit("y ~ 1", data, "g", prior=first.prior)
    pd.testing.assert_frame_equal(post.summary(), again.summary())


def test_largest_groups_that_tie_exactly_get_the_weak_prior():
    """Their likelihood is infinite at the lowest correlation."""
    groups = [[1, 2, 3], [3, 2, 1], [2, 2, 2], [0, 5], [4], [1, 1]]
    post = cs.fit(groups)
    pd.testing.assert_frame_equal(post.summary(), cs.fit(groups, prior="weak").summary())
    assert "weak (the largest groups' means tie exactly)" in repr(post)
    y, g = np.concatenate(groups), np.repeat(range(6), [*map(len, groups)])
    many = cs.fit_many(np.column_stack([y, y + 1e-9 * g]), g, progressbar=False)
    assert many["icc_97.5%"].iloc[0] == pytest.approx(post.icc_interval()[1])


@pytest.mark.parametrize("sizes", [[3] * 8 + [60], [1, 2, 5, 5, 5, 3, 4, 2]])
def test_many_outcomes_are_each_fitted_as_alone(sizes):
    frames = [table(sizes, icc, seed) for seed, icc in enumerate([-0.01, 0.1, 0.8])]
    outcomes, g = np.column_stack([frame.y for frame in frames]), frames[0].g.to_numpy()
    many = cs.fit_many(outcomes, g, progressbar=False)
    for y, (_, row) in zip(outcomes.T, many.iterrows(), strict=True):
        alone = cs.fit(y, groups=g).summary()
        found = row[["icc_2.5%", "icc_97.5%", "covariance", "beta_sd[Intercept]"]].astype(float)
        expected = [*alone.loc["icc", ENDS[::2]], alone["mean"]["covariance"], alone["sd"].iloc[0]]
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_many_coefficients_take_the_short_cut_and_agree():
    data = table([3] * 60 + [40], 0.4)
    X = np.column_stack([np.ones(len(data)), np.random.default_rng(1).normal(size=(len(data), 32))])
    post = cs.fit(data.y.to_numpy(), X, data.g.to_numpy())
    prior = post.prior
    dense = BruteForce(X, data.y, data.g, (prior.between, prior.within), mean_size=prior.mean_size)
    expected = [dense.icc_quantile(level) for level in LEVELS[::2]]
    np.testing.assert_allclose(post.icc_interval(), expected, atol=1e-6)
    assert fitted_of(post).solution.line.nodes.max() < 20


def test_the_gibbs_sampler_has_the_same_posterior():
    post = cs.fit("y ~ x", table([2, 3, 3, 2, 4, 3, 2, 10], 0.05), "g")
    gibbs = post.sample(3000, method="gibbs", random_seed=0, progressbar=False)
    assert_same_posterior(gibbs, post.sample(10_000, random_seed=1), ["icc", "within_variance"])


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("formula", ["y ~ (1|a)", "y ~ (1|a) + (1|b)"])
def test_the_pymc_model_has_the_same_density(formula, positive):
    """Under draws of the posterior, the mean gradient of the model's log density is zero."""
    post = cs.fit(formula, nested(), positive=positive)
    model, draws = post.to_model(), group(post.sample(200, 1, random_seed=0), "posterior")
    gradient = model.compile_dlogp(mode=PYTHON)
    values = {}
    for item in model.free_RVs:
        drawn, transform = draws[item.name].to_numpy()[0], model.rvs_to_transforms[item]
        if transform is not None:
            drawn = run(transform.forward(pm.math.as_tensor(drawn), *item.owner.inputs))
        values[model.rvs_to_values[item].name] = drawn
    scores = np.array([gradient({k: v[i] for k, v in values.items()}) for i in range(200)])
    assert np.all(np.abs(scores.mean(axis=0)) < 4 * scores.std(axis=0) / np.sqrt(200))
