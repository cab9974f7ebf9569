"""The structure on the contributors' page gets everything that a posterior offers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_cs as cs
from tests.grouped_reference import simulate_grouped
from tests.stack import assert_same_posterior, group

PAGE = Path(__file__).parents[2] / "docs/contributing.md"


A, B, ARM = np.indices((6, 5, 2)).reshape(3, -1)[:, 3:]
FRAME = pd.DataFrame({"a": A, "b": B, "arm": np.array(["ctl", "trt"])[ARM]})
FRAME["y"] = ARM + simulate_grouped(np.random.default_rng(0), [A, B], [1, 1])


@pytest.fixture
def prior(monkeypatch):
    monkeypatch.setattr("pymc_cs.structures.STRUCTURES", [])
    example = {}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], example)
    return example["HalfCauchyPrior"]((1, 1), (2, 2))


def test_the_evidence_of_the_example(prior):
    log_sd, log_within = np.arange(-14, 6, 0.1)[:, None, None], np.arange(-3, 3, 0.05)[:, None]
    eigenvalues, vectors = np.linalg.eigh(A[:, None] == A)
    sd, within = np.exp(log_sd), np.exp(log_within)
    joint = stats.norm.logpdf(FRAME["y"] @ vectors, 0, np.sqrt(within * (1 + sd**2 * eigenvalues)))
    joint = joint.sum(axis=2, keepdims=True) + stats.halfcauchy.logpdf(sd) + log_sd
    joint += stats.invgamma.logpdf(within, 2, scale=2) + log_within
    expected = special.logsumexp(joint) + np.log(0.1 * 0.05)
    assert cs.fit("y ~ 0 + (1|a)", FRAME, prior=prior).log_evidence == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("groups", ["(1|a)", "(1|a) + (1|b)"])
def test_the_example_agrees_with_its_pymc_model(groups, prior):
    post = cs.fit(f"y ~ arm + {groups}", FRAME, prior=prior)
    traced = cs.sample(2000, model=post.to_model(), method="exact", random_seed=0)
    drawn = post.sample(2000, random_seed=1, effects=True)
    assert_same_posterior(traced, drawn, ["beta", "icc", "within_variance"])

    draws = group(drawn, "posterior").mean(["chain", "draw"])
    np.testing.assert_allclose(post.group_effects(grouping="a")["mean"], draws["1|a"], atol=0.03)
    fitted = float(draws["beta"][0] + draws["1|a"][0])
    assert post.predict({"a": [0], "arm": ["ctl"]})["mean"][0] == pytest.approx(fitted, abs=0.03)
    assert abs(post.contrasts("arm")["mean"].iloc[0]) == pytest.approx(
        draws["beta"].item(1), abs=0.02
    )
    assert "component[a]" in repr(post) and len(cs.plots.plot_icc(post).lines)
