"""A call that would not fit in memory is refused, with its limit, before it takes any."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import pymc_cs as cs
from pymc_cs._arguments import memory

RNG = np.random.default_rng(0)


def joint(n_groups, n_outcomes, gap=0, **options):
    outcomes, groups = RNG.normal(size=(3 * n_groups, n_outcomes)), np.repeat(range(n_groups), 3)
    return cs.fit_multivariate(outcomes[gap:], groups[gap:], **options)


def scattered(n):
    return {"y": RNG.normal(size=n), "c": np.arange(n) % 2000, "g": np.arange(n) // 2}


def populations(function, count):
    return function(RNG.normal(size=(2 * count, 2)), populations=np.repeat(range(count), 2))


def factor(n_rows, n_groups, n_levels, right="C(f)"):
    data = {"y": RNG.normal(size=n_rows), "f": RNG.integers(n_levels, size=n_rows)}
    return cs.fit(f"y ~ {right}", data, np.arange(n_rows) % n_groups)


def many_sizes():
    groups = np.repeat(range(150), range(2, 152))
    return cs.fit(RNG.normal(size=len(groups)), RNG.normal(size=(len(groups), 200)), groups)


def ones(*shape):
    """An array that takes no memory."""
    return np.broadcast_to(1.0, shape)


TOO_LARGE = {
    "Reading 100,000,000 rows": lambda: cs.fit("y ~ 1", dict.fromkeys("yg", ones(10**8)), "g"),
    "999 columns for 'C.f.'": lambda: factor(50_000, 10, 1000),
    "Fitting 201 coefficients": many_sizes,
    "100,000 columns": lambda: factor(1000, 10, 1000, "bs(f, df=100000)"),
    "its columns": lambda: factor(50_000, 10, 1000, "poly(f, 1000)"),
    "Predicting 100,000 rows": lambda: factor(500, 10, 50).predict({"f": np.zeros(10**5)}),
    "Predicting 600,000 rows": lambda: factor(600_000, 10, 1, "1").predict(),
    "400,000 draws": lambda: factor(500, 10, 50).sample(100_000),
    "4,000 draws would": lambda: factor(20_000, 10_000, 2).sample(effects=True),
    "2,000 draws would": lambda: factor(20_000, 10_000, 2).sample(500, log_likelihood=True),
    "1,000 chains": lambda: factor(20_000, 10_000, 2).sample(1, 1000, method="gibbs"),
    "1,000,000 draws": lambda: cs.plots.plot_covariance(factor(50, 10, 2), draws=10**6),
    "d=10000": lambda: cs.nearest_cs(ones(10**4, 10**4)),
    "20000 outcomes": lambda: joint(20, 20_000),
    "Fitting 1,200 outcomes": lambda: joint(700, 1200),
    "Reading 60 rows": lambda: cs.fit_multivariate(ones(60, 10**7), [0, 1] * 30),
    "A column of": lambda: cs.fit([1, 2], groups=range(10**9)),
    "10,000,000 ratings": lambda: cs.intraclass_corr(
        dict.fromkeys("abc", ones(10**7)), targets="a", raters="b", ratings="c"
    ),
    "100,000,000 pairs": lambda: cs.cs_inverse(ones(10**8, 2), d=3),
    "shape .2, 10000": lambda: cs.BlockCSCovariance.dist(3, (2, 2), ones(2, 10**4, 10**4)),
    "4,000 draws for 300": lambda: joint(160, 300).sample(),
    "4,000 draws for 100": lambda: joint(60, 100, gap=1),
    "44,850 pairs": lambda: joint(160, 300).summary(),
    "results for 1,000,000,000": lambda: cs.fit_many(ones(6, 10**9), [0, 1] * 3),
    "Comparing 500 conditions": lambda: cs.compare_means(RNG.normal(size=(400, 500))),
    "50,000 subjects": lambda: cs.compare_structures("y ~ c", scattered(100_000), "g"),
    "A copy": lambda: cs.fit(ones(10**6, 1000)),
    "Reading 5,000,000 values": lambda: cs.maximum_likelihood(ones(10**6, 5)),
    "Padding": lambda: cs.intraclass_corr([[1, 2]] * 10_000 + [[1] * 100_000]),
    "501 labels": lambda: populations(cs.icc_differences, 501),
    "10,001 labels": lambda: populations(cs.compare_populations, 10_001),
}


def traced_bytes(call):
    """The most memory that the call holds at once, and what it leaves behind."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[::-1]
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module", autouse=True)
def _imported():
    """Importing while memory is traced would count, and is slow."""
    return cs.nearest_cs, cs.BlockCSCovariance, cs.plots.plot_covariance


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_refusal_comes_before_the_memory_is_taken(message, monkeypatch):
    monkeypatch.setattr(memory, "MOST_BYTES", 2e8)

    def refused():
        with pytest.raises(ValueError, match=f"{message}.* the limit"):
            TOO_LARGE[message]()

    assert traced_bytes(refused)[0] < 1e8


def test_a_deep_nesting_does_not_keep_the_lines_of_each_grouping():
    levels = {f"g{level}": np.arange(64) >> level for level in range(1, 5)}
    post = cs.fit("y ~ (1|g4/g3/g2/g1)", {"y": RNG.normal(size=64), **levels})
    post.predict(prob=None)  # for its imports
    _, kept = traced_bytes(lambda: post.icc_interval(grouping="g4"))
    assert kept < 1e7


def test_many_draws_of_several_groupings_are_made_in_blocks():
    data = {"y": RNG.normal(size=60), "a": np.arange(60) % 4, "b": np.arange(60) % 5}
    post = cs.fit("y ~ (1|a) + (1|b)", data)
    post.sample(10)
    assert traced_bytes(lambda: post.sample(25_000))[0] < 1.5e8


@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce the cap")
def test_the_limit_is_what_a_cap_on_the_process_leaves():
    code = """
import resource
from pymc_cs._arguments.memory import require_memory
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
require_memory(5e8 / 8, "Half", "")
held = bytes(6 * 10**8)
require_memory(5e8 / 8, "More", "")
"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "More would take about 0.5 GB of memory, and the limit is 0.3" in error
