"""``sample(effects=True)``, against the conditional normal from dense matrices."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_cs as cs
from tests.grouped_reference import simulate_grouped
from tests.stack import group

RNG = np.random.default_rng(0)
A, B, _ = np.indices((6, 3, 3)).reshape(3, -1)[:, RNG.random(54) < 0.8]
FRAME = pd.DataFrame({"a": np.array([*"fedcba"])[A], "b": B, "ab": 3 * A + B})
FRAME["x"] = 1000 + RNG.normal(size=len(A))
FRAME["y"] = FRAME["x"] + simulate_grouped(RNG, [A, B], (2, 1))


@pytest.mark.parametrize("names", [["a"], ["ab", "a"], ["a", "b"]])
def test_the_effects_are_normal_given_the_rest(names):
    post = cs.fit("y ~ x" + "".join(f" + (1|{name})" for name in names), FRAME, positive=True)
    draws = group(post.sample(1500, 1, 0, effects=True), "posterior").isel(chain=0)
    labels = [draws[f"{name}__factor_dim"].to_numpy() for name in names]
    Z = np.hstack([FRAME[n].to_numpy()[:, None] == at for n, at in zip(names, labels, strict=True)])
    assert np.all(Z.sum(axis=1) == len(names))
    components = draws["component" if len(names) > 1 else "covariance"].to_numpy().reshape(1500, -1)
    within = draws["within_variance"].to_numpy()[:, None]
    precision = (1.0 * Z.T @ Z) / within[..., None]
    precision += np.eye(Z.shape[1]) / np.repeat(components, [*map(len, labels)], axis=1)[:, None]
    residual = FRAME["y"].to_numpy() - draws["beta"].to_numpy() @ [np.ones(len(A)), FRAME["x"]]
    mean = np.linalg.solve(precision, (residual @ Z / within)[..., None])[..., 0]
    effects = np.hstack([draws[f"1|{name}"] for name in names])
    scores = np.einsum("nij,ni->nj", np.linalg.cholesky(precision), effects - mean)
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.001
    np.testing.assert_allclose(scores.T @ scores / 1500, np.eye(Z.shape[1]), atol=0.13)


@pytest.mark.parametrize("groups", ["a", "a/b"])
def test_the_draws_have_the_summarised_means_where_a_component_may_be_negative(groups, tmp_path):
    post = cs.fit(f"y ~ (1|{groups})", FRAME.assign(y=np.random.default_rng(3).normal(size=len(A))))
    post.sample(2000, random_seed=0, effects=True).to_netcdf(tmp_path / "draws.nc")
    draws = group(az.from_netcdf(tmp_path / "draws.nc"), "posterior")
    for name in post.groupings:
        drawn = draws[f"1|{name}"].to_numpy().reshape(8000, -1)
        assert np.mean(drawn != 0) == pytest.approx(post.prob_positive(grouping=name), abs=0.02)
        error = drawn.mean(axis=0) - post.group_effects(grouping=name)["mean"]
        assert np.all(np.abs(error) < 4 * drawn.std(axis=0) / np.sqrt(8000))
