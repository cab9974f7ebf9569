"""How often the default intervals cover the truth."""

import numpy as np
import pandas as pd

import pymc_cs as cs
from tests.reference import simulate

DESIGNS = {
    "6 groups of 5": [5] * 6,
    "30 groups of 2": [2] * 30,
    "20 groups of 1 to 10": [*range(1, 11)] * 2,
    "10 groups of 5, one of 50": [5] * 10 + [50],
    "10 groups of 5, one of 500": [5] * 10 + [500],
}
PRIORS = ("default", "weak", "uniform")
ICCS = (0.0, 0.05, 0.2, 0.5, 0.9)
# The components of a and b, beside a within variance of 1.
TRUTHS = ((0.05, 0.05), (1, 0.1), (0.1, 1), (3, 3))


def covered(sizes, icc, count, **options):
    """The share of data sets whose interval covers the ICC, and the intervals' median width."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    if icc < 0:
        outcomes = np.column_stack([simulate(rng, sizes, icc)[0] for _ in range(count)])
    else:
        outcomes = np.sqrt(icc) * rng.normal(size=(len(sizes), count))[groups]
        outcomes += np.sqrt(1 - icc) * rng.normal(size=(len(groups), count))
    table = cs.fit_many(outcomes, groups, progressbar=False, **options)
    low, high = table["icc_2.5%"], table["icc_97.5%"]
    return np.mean((low <= icc) & (icc <= high)), np.median(high - low)


def one_grouping():
    print(f"One grouping, 2,000 data sets; ICC half its lower bound, and {ICCS}")
    for name, sizes in DESIGNS.items():
        iccs = (-0.5 / (max(sizes) - 1), *ICCS)
        for prior in PRIORS:
            shares = [covered(sizes, icc, 2000, prior=prior)[0] for icc in iccs]
            print(f"  {name}, {prior}: {', '.join(f'{share:.0%}' for share in shares)}")
    iccs = (-0.1, *ICCS)
    print(f"Raising d, for 10 groups of 5; ICC {iccs}")
    for d in (5, 6, 10, 50, 500):
        for prior in PRIORS:
            shares = [covered([5] * 10, icc, 2000, prior=prior, d=d)[0] for icc in iccs]
            print(f"  d={d}, {prior}: {', '.join(f'{share:.0%}' for share in shares)}")


def layout(rng, counts, share):
    a, b, _ = np.indices(counts).reshape(3, -1)[:, rng.random(np.prod(counts)) < share]
    return pd.DataFrame({"a": a, "b": b})


def lopsided(rng):
    """15 outer groups, with lognormal numbers of inner ones, and of rows in those."""
    counts = np.ceil(rng.lognormal(1, 1, 15)).astype(int)
    inner = np.concatenate([*map(np.arange, counts)])
    frame = pd.DataFrame({"a": np.repeat(range(15), counts), "b": inner})
    return frame.loc[frame.index.repeat(np.ceil(rng.lognormal(1.5, 1, len(frame))).astype(int))]


def several_groupings(count=200):
    print(f"Several groupings, {count} data sets for each of the components {TRUTHS}")
    for name, written, counts, share, positive in (
        ("6 outer groups, nested", "(1|a/b)", (6, 4, 3), 0.7, False),
        ("25 outer groups, nested", "(1|a/b)", (25, 4, 3), 0.7, False),
        ("lopsided, nested", "(1|a/b)", None, 1, False),
        ("lopsided, nested, positive", "(1|a/b)", None, 1, True),
        ("20 x 3, crossed", "(1|a) + (1|b)", (20, 3, 1), 0.85, False),
        ("30 x 12, crossed", "(1|a) + (1|b)", (30, 12, 1), 0.5, False),
    ):
        rng, nested = np.random.default_rng(0), "/" in written
        frame, shares = layout(rng, counts, share) if counts else lopsided(rng), []
        counts = counts or frame.max().to_numpy() + 1
        inner = frame["b"] + nested * counts[1] * frame["a"]
        for first, second in TRUTHS:
            truths, hits = np.array([first, second + nested * first]) / (1 + first + second), 0
            for _ in range(count):
                y = np.sqrt(first) * rng.normal(size=counts[0])[frame["a"]]
                y += np.sqrt(second) * rng.normal(size=inner.max() + 1)[inner]
                data = frame.assign(y=y + rng.normal(size=len(y)))
                post = cs.fit(f"y ~ {written}", data, positive=positive)
                low, high = np.transpose([post.icc_interval(grouping=g) for g in post.groupings])
                hits += (low <= truths) & (truths <= high)
            shares.append(" and ".join(f"{hit / count:.0%}" for hit in hits))
        print(f"  {name}: {'; '.join(shares)}", flush=True)


def agreement(count=200):
    truths = ((0.25, 0.1), (1, 0), (4, 0), (4, 1))
    print(f"Absolute agreement, {count} data sets for each (target, rater) variance in {truths}")
    for shape in ((30, 2), (30, 4), (100, 3)):
        rng, shares = np.random.default_rng(0), []
        for target, rater in truths:
            ends = []
            for _ in range(count):
                scores = np.sqrt(target) * rng.normal(size=(shape[0], 1)) + rng.normal(size=shape)
                table = cs.intraclass_corr(scores + np.sqrt(rater) * rng.normal(size=shape[1]))
                ends.append(table.loc["ICC(A,1)", ["2.5%", "97.5%"]].to_numpy(float))
            truth, (low, high) = target / (target + rater + 1), np.transpose(ends)
            share = np.mean((low <= truth) & (truth <= high))
            shares.append(f"{share:.0%} ({np.median(low):.2f} to {np.median(high):.2f})")
        print(f"  {shape[0]} targets, {shape[1]} raters: {'; '.join(shares)}", flush=True)


def fixed_raters(count=400):
    truths = ((0.25, 0.1), (1, 0), (4, 0), (4, 1))
    print(f"Fixed raters, {count} data sets for each (target, rater) variance in {truths}")
    for shape in ((30, 2), (30, 4), (100, 3)):
        rng, shares = np.random.default_rng(0), []
        for target, rater in truths:
            levels, hits = np.arange(shape[1]), 0
            levels, truth = (
                np.sqrt(rater) * levels / levels.std(ddof=1),
                target / (target + rater + 1),
            )
            for _ in range(count):
                scores = np.sqrt(target) * rng.normal(size=(shape[0], 1)) + rng.normal(size=shape)
                row = cs.intraclass_corr(scores + levels, raters_fixed=True).loc["ICC(A,1)"]
                hits += row["2.5%"] <= truth <= row["97.5%"]
            shares.append(f"{hits / count:.0%}")
        print(f"  {shape[0]} targets, {shape[1]} raters: {'; '.join(shares)}", flush=True)


def main():
    one_grouping()
    several_groupings()
    agreement()
    fixed_raters()
