"""The structure on the contributors' page gets everything that a posterior offers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_cs as cs
from tests.grouped_reference import simulate_grouped
from tests.stack import assert_same_posterior, group

PAGE = Path(__file__).parents[2] / "docs/contributing.md"


@pytest.mark.parametrize("groups", ["(1|a)", "(1|a) + (1|b)"])
def test_the_example_agrees_with_its_pymc_model(groups, monkeypatch):
    monkeypatch.setattr("pymc_cs.structures.STRUCTURES", [])
    example = {}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], example)
    a, b, arm = np.indices((6, 5, 2)).reshape(3, -1)[:, 3:]
    y = arm + simulate_grouped(np.random.default_rng(0), [a, b], [1, 1])
    frame = pd.DataFrame({"a": a, "b": b, "arm": np.array(["ctl", "trt"])[arm], "y": y})
    post = cs.fit(f"y ~ arm + {groups}", frame, prior=example["HalfCauchyPrior"]((1, 1), (2, 2)))

    traced = cs.sample(2000, model=post.to_model(), method="exact", random_seed=0)
    drawn = post.sample(2000, random_seed=1, effects=True)
    assert_same_posterior(traced, drawn, ["beta", "icc", "within_variance"])
    attrs = group(traced, "posterior").attrs
    assert post.log_evidence == pytest.approx(attrs["cs_log_evidence"], abs=2e-3)

    draws = group(drawn, "posterior").mean(["chain", "draw"])
    np.testing.assert_allclose(post.group_effects(grouping="a")["mean"], draws["1|a"], atol=0.03)
    fitted = draws["beta"][0] + draws["1|a"][0]
    assert post.predict({"a": [0], "arm": ["ctl"]})["mean"][0] == pytest.approx(fitted, abs=0.03)
    assert abs(post.contrasts("arm")["mean"].iloc[0]) == pytest.approx(draws["beta"][1], abs=0.02)
    assert "component[a]" in repr(post) and len(cs.plots.plot_icc(post).lines)
