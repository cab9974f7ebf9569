"""``fit_many`` on 100,000 outcomes, against a loop over ``fit`` that is timed on 100 of them."""

import numpy as np

import pymc_cs as cs
from tests.benchmarks.measure import peak_bytes, print_ratio, require, timed

N_OUTCOMES, N_LOOPED = 100_000, 100


def compare(label, sizes):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    levels = 2 * rng.random(N_OUTCOMES) * rng.normal(size=(len(sizes), N_OUTCOMES))
    outcomes = levels[groups] + rng.normal(size=(len(groups), N_OUTCOMES))
    data = {"g": groups, "age": rng.normal(size=len(sizes))[groups]}

    def many():
        return cs.fit_many(outcomes, "g", formula="age", data=data, progressbar=False)

    def loop(read):
        return [read(cs.fit("y ~ age", {**data, "y": y}, "g")) for y in outcomes.T[:N_LOOPED]]

    seconds, table = timed(many, 3)
    full, summaries = timed(lambda: loop(lambda post: post.summary()))
    bare, _ = timed(lambda: loop(lambda post: (post.icc_interval(), post.prob_positive())))
    expected = [summary.loc["icc", "2.5%"] for summary in summaries]
    require(np.allclose(table["icc_2.5%"][:N_LOOPED], expected, atol=1e-6), "the ICCs differ")
    print(f"{label}, {len(groups)} rows: {seconds:.2f} s, at most {peak_bytes(many) / 1e6:.0f} MB")
    scale = N_OUTCOMES / N_LOOPED / seconds
    print_ratio("against fit and summary", full * scale)
    print_ratio("against fit and the ICC's interval alone", bare * scale)


def main():
    compare("30 groups of 3", np.full(30, 3))
    compare("30 groups of 1 to 5", np.arange(30) % 5 + 1)
