"""Groups with an sd each, some of them outlying, through both doors and by brute force.

Given the mean and the effects' sd the groups are independent, which leaves a sum over a grid.
"""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_cs as cs
from pymc_cs.posterior.posterior import fitted_of
from tests.stack import group

MEANS = np.sinh(np.linspace(-5, 5, 161)) / 5
EFFECT_SDS, SDS = np.exp(np.linspace(-8, 3, 111)), np.exp(np.linspace(-9, 4, 66))
STEPS = 0.1, 0.2


def groups_with(outliers, n_plain, size=6, seed=0):
    rng = np.random.default_rng(seed)
    plain = [0.2 * rng.normal() + rng.normal(size=size) for _ in range(n_plain)]
    return plain + [np.array(rows, dtype=float) for rows in outliers]


def frame_of(groups):
    codes = np.repeat(range(len(groups)), [*map(len, groups)])
    return pd.DataFrame({"y": np.concatenate(groups), "g": codes})


def likelihood(rows, mean, effect_sd):
    """Of one group, with a last axis for its own sd."""
    n = len(rows)
    of_mean = stats.norm.pdf(rows.mean(), mean, np.sqrt(effect_sd**2 + SDS**2 / n))
    within = np.exp(-n * rows.var() / 2 / SDS**2) / (2 * np.pi * SDS**2) ** ((n - 1) / 2)
    return of_mean * within / np.sqrt(n)


def log_masses(groups, priors):
    """Means × effects' sds, with flat priors on the mean and on the log of that sd."""
    grid = MEANS[:, None, None], EFFECT_SDS[:, None]
    pairs = zip(groups, priors, strict=True)
    logs = sum(np.log(likelihood(rows, *grid) @ prior + 1e-300) for rows, prior in pairs)
    return logs + np.log(np.gradient(MEANS) * STEPS[0])[:, None]


def own_sds(groups):
    data = frame_of(groups)
    with pm.Model() as model:
        effects = pm.Normal("a", pm.Normal("mu", 0, 5), pm.HalfNormal("tau"), shape=len(groups))
        sds = pm.HalfNormal("sd", 2, shape=len(groups))
        pm.Normal("y", effects[data["g"]], sds[data["g"]], observed=data["y"])
    return model


@pytest.mark.parametrize(
    "groups",
    [
        groups_with([[-7, -7.1, -7.2, -7.1], [7, 7.1, 7.2, 7.1], [6, 6.1, 6.2, 6.1]], 17),
        groups_with([[8.04, 8.16], [-7.74, -7.67], [-8.54, -8.67]], 9, seed=3),
    ],
    ids=["a far higher mode", "a plateau with no mode"],
)
def test_a_model_finds_both_accounts_of_outlying_groups(groups):
    drawn = group(cs.sample(model=own_sds(groups), method="exact", random_seed=0), "posterior")
    logs = log_masses(groups, len(groups) * [stats.halfnorm.pdf(SDS, scale=2) * SDS * STEPS[1]])
    logs += stats.norm.logpdf(MEANS, 0, 5)[:, None]
    logs += stats.halfnorm.logpdf(EFFECT_SDS) + np.log(EFFECT_SDS)
    assert drawn.attrs["cs_log_evidence"] == pytest.approx(special.logsumexp(logs), abs=0.04)
    expected = special.softmax(logs)[:, EFFECT_SDS > 1.5].sum()
    assert expected > 0.05
    assert float(np.mean(drawn["tau"] > 1.5)) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(("value", "seed"), [(0.3, 0), (1.7, 1)], ids=["at the top", "far below"])
def test_equal_rows_with_their_own_sd_leave_a_level_tail(value, seed):
    verdict = cs.recognize(own_sds(groups_with([[value, value]], 19, seed=seed)))
    # On a level top, rounding decides whether the climb or the check of the tail notices first.
    assert not verdict.exact and re.search("the data exactly|are all equal", verdict.reason)


def test_a_fit_finds_both_accounts_of_outlying_groups():
    groups = groups_with([[9, 9.1, 8.9], [-8, -8.1, -7.9]], 10, size=10)
    post = cs.fit("y ~ 1 + (1|g)", data := frame_of(groups), residual_by="g")
    scales = [arm.scale for arm in fitted_of(post).structure.residuals.arms]
    priors = [stats.invgamma.pdf(SDS**2, 0.1, scale=scale) * SDS**2 for scale in scales]
    # The effects' prior depends on every group's sd, so those are drawn, and the draws weighted.
    rng, stand_in = np.random.default_rng(0), EFFECT_SDS / (EFFECT_SDS + 0.05)
    masses = special.softmax(log_masses(groups, priors) + np.log(stand_in))
    at = np.unravel_index(rng.choice(masses.size, 10_000, p=masses.ravel()), masses.shape)
    means, effect_sds, log_sds = MEANS[at[0], None], EFFECT_SDS[at[1]], []
    for rows, prior in zip(groups, priors, strict=True):
        running = np.cumsum(likelihood(rows, means, effect_sds[:, None]) * prior, axis=1)
        log_sds.append(np.log(SDS)[np.sum(running < rng.random(means.shape) * running[:, -1:], 1)])
    relative = effect_sds / np.exp(np.mean(log_sds, axis=0)) * np.sqrt(len(data) / len(groups))
    weights = relative * (1 + relative**2) ** -0.6 / stand_in[at[1]]
    expected = np.average(effect_sds > 0.7, weights=weights)
    drawn = group(post.sample(4000, random_seed=0), "posterior")["sd"].sel(sd_of="Intercept|g")
    assert 0.1 < expected < 0.9
    assert float(np.mean(drawn > 0.7)) == pytest.approx(expected, abs=0.04)
