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


TOO_LARGE = {
    "20000 outcomes": lambda: joint(20, 20_000),
    "Fitting 1,200 outcomes": lambda: joint(700, 1200),
    "Reading 60 rows": lambda: cs.fit_multivariate(np.broadcast_to(1, (60, 10**7)), [0, 1] * 30),
    "4,000 draws for 300": lambda: joint(160, 300).sample(),
    "4,000 draws for 100": lambda: joint(60, 100, gap=1),
    "44,850 pairs": lambda: joint(160, 300).summary(),
    "results for 1,000,000,000": lambda: cs.fit_many(np.broadcast_to(1, (6, 10**9)), [0, 1] * 3),
    "Comparing 500 conditions": lambda: cs.compare_means(RNG.normal(size=(400, 500))),
    "50,000 subjects": lambda: cs.compare_structures("y ~ c", scattered(100_000), "g"),
    "A copy": lambda: cs.fit(np.broadcast_to(1, (10**6, 1000))),
    "Reading 5,000,000 values": lambda: cs.maximum_likelihood(np.broadcast_to(1, (10**6, 5))),
    "Padding": lambda: cs.intraclass_corr([[1, 2]] * 10_000 + [[1] * 100_000]),
    "501 labels": lambda: populations(cs.icc_differences, 501),
    "10,001 labels": lambda: populations(cs.compare_populations, 10_001),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_refusal_comes_before_the_memory_is_taken(message, monkeypatch):
    monkeypatch.setattr(memory, "MOST_BYTES", 2e8)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{message}.* the limit"):
            TOO_LARGE[message]()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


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
