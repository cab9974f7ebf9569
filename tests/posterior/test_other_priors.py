"""The uniform prior and ``positive=True`` for one grouping, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import pymc_cs as cs
from tests.reference import BruteForce, simulate

SIZES = {"equal": [4] * 7, "one large": [3, 5, 5, 4, 2, 30]}


def table(sizes, icc=0.02, seed=0):
    rng = np.random.default_rng(seed)
    errors, groups = simulate(rng, sizes, icc)
    return pd.DataFrame({"y": errors + 2, "x": rng.normal(size=len(errors)), "g": groups})


@pytest.mark.parametrize("design", SIZES)
@pytest.mark.parametrize(
    ("prior", "positive"), [("uniform", False), ("uniform", True), ("weak", True)]
)
def test_against_a_reweighted_brute_force_posterior(design, prior, positive):
    frame = table(SIZES[design])
    post = cs.fit("y ~ x", frame, "g", prior=prior, positive=positive)
    d, (shape, scale) = post.d, post.prior.within
    X = np.column_stack([np.ones(len(frame)), frame["x"]])
    brute = BruteForce(X, frame["y"], frame["g"], (post.prior.between, (shape, scale)), points=5)

    def icc_of(x):
        return np.expm1(x) / (np.exp(x) + d - 1)

    grid = np.linspace(0 if positive else -22, 22, 1501)
    logs, beta, _, log_w, w_weights = map(np.array, zip(*map(brute._slice, grid), strict=True))
    constant = stats.invgamma(shape, scale=scale).logpdf(1) + scale
    if prior == "uniform":
        slope = (icc_of(grid + 1e-3) - icc_of(grid - 1e-3)) / 2e-3
        density = np.exp(logs + constant) * slope / (1 if positive else d / (d - 1))
    else:
        density = np.exp(logs + 2 * constant) / 0.5
    total = integrate.simpson(density, x=grid)
    assert post.log_evidence == pytest.approx(np.log(total), abs=1e-5)
    running = integrate.cumulative_simpson(density / total, x=grid, initial=0)
    ends = [
        optimize.brentq(lambda x, p=p: np.interp(x, grid, running) - p, grid[0], 22)
        for p in (0.025, 0.975)
    ]
    np.testing.assert_allclose(post.icc_interval(), icc_of(np.array(ends)), atol=1e-4)
    assert post.prob_positive() == pytest.approx(1 - np.interp(0, grid, running), abs=1e-4)
    within = np.sum(w_weights * np.exp(log_w), axis=1)
    for row, values in (("x", beta[:, 1]), ("within_variance", within), ("icc", icc_of(grid))):
        expected = integrate.simpson(values * density, x=grid) / total
        assert post.summary().loc[row, "mean"] == pytest.approx(expected, abs=1e-5)
    draws = post.sample(2500, random_seed=0).posterior["covariance"].to_numpy()
    assert np.mean(draws < post.summary().loc["covariance", "50%"]) == pytest.approx(0.5, abs=0.02)
    assert (draws.min() >= 0) == positive


@pytest.mark.parametrize("design", SIZES)
def test_many_outcomes_under_the_uniform_prior(design, monkeypatch):
    frame = table(SIZES[design])
    outcomes = np.column_stack(
        [
            10**seed * table(SIZES[design], icc, seed)["y"]
            for seed, icc in enumerate((-0.03, 0.3, 0.95))
        ]
    )
    monkeypatch.delattr("pymc_cs.tables.outcomes.SharedDesign._fit_alone")  # the slow way
    many = cs.fit_many(outcomes, "g", formula="x", data=frame, prior="uniform")
    for y, (_, row) in zip(outcomes.T, many.iterrows(), strict=True):
        one = cs.fit("y ~ x", frame.assign(y=y), "g", prior="uniform").summary()
        found = row[["icc_2.5%", "icc_97.5%", "prob_positive", "variance", "beta_sd[Intercept]"]]
        expected = [*one.loc["icc", ["2.5%", "97.5%", "prob_positive"]], one["mean"]["variance"]]
        np.testing.assert_allclose(
            found.astype(float), [*expected, one["sd"]["Intercept"]], 1e-6, 1e-7
        )


def test_the_choice_outlasts_an_update_and_rules_out_the_papers_machinery():
    frame = table(SIZES["equal"])
    for options in ({"prior": "uniform"}, {"positive": True}):
        first = cs.fit("y ~ x", frame[:16], "g", **options)
        whole = cs.fit("y ~ x", frame, "g", **options | {"prior": first.prior})
        pd.testing.assert_frame_equal(first.update(frame[16:]).summary(), whole.summary())
        with pytest.raises(cs.NotConjugateError, match="not a CSPrior"):
            first.as_prior()
        with pytest.raises(ValueError, match="Gibbs sampler is the paper's"):
            first.sample(method="gibbs")


def test_the_printout_advises():
    lopsided, equal = table(SIZES["one large"]), table(SIZES["equal"], 0.9)
    uniform = repr(cs.fit("y ~ 1", lopsided, "g", prior="uniform"))
    assert "the prior alone gives 0.9667" in uniform
    assert "below 0, groups' means differ less" in repr(cs.fit(cs.datasets.dyestuff2(wide=True)))
    assert "below 0" not in repr(cs.fit("y ~ 1", equal, "g"))


def test_sample_takes_the_keywords_of_pm_sample_and_keeps_the_response():
    frame = table(SIZES["equal"])
    post = cs.fit("y ~ offset(x)", frame, "g")
    idata = post.sample(
        5, cores=2, target_accept=0.9, var_names=["icc"], idata_kwargs={"log_likelihood": True}
    )
    assert list(idata.posterior.data_vars) == ["icc"] and idata.log_likelihood["y"].shape == (
        4,
        5,
        7,
    )
    np.testing.assert_allclose(idata.observed_data["y"], frame["y"])
    for wrong in ({"corse": 2}, {"idata_kwargs": {"log_likelyhood": True}}):
        with pytest.raises(TypeError, match="does not take either"):
            post.sample(**wrong)
