"""How often intervals cover the truth when groups are very unequal, beside lmerTest's."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_cs as cs


def lognormal(rng, count, log_mean):
    return np.ceil(rng.lognormal(log_mean, 1, count)).astype(int)


# For each design: how many parts each group has, from the outermost level in; the components
# to try, beside a within variance of 1; and the number of data sets for each.
DESIGNS = {
    "10 lognormal groups": ([lambda rng, n: lognormal(rng, n, 2.5)], 10, [[0.05], [0.25]], 1000),
    "30 lognormal groups": ([lambda rng, n: lognormal(rng, n, 2)], 30, [[0.05], [0.25]], 1000),
    "10 groups of 5, one of 500": ([lambda rng, n: [5] * 10 + [500]], 11, [[0.05], [0.25]], 1000),
    "15 outer groups, lognormal": (
        [lambda rng, n: lognormal(rng, n, 1), lambda rng, n: lognormal(rng, n, 1.5)],
        15,
        [[0.05, 0.05], [0.1, 1]],
        400,
    ),
    "10 schools of about 3 classes": (
        [lambda rng, n: 1 + rng.poisson(2, n), lambda rng, n: lognormal(rng, n, 2)],
        10,
        [[0.05, 0.05], [0.1, 1]],
        400,
    ),
    "three levels, 12 outer groups": (
        [lambda rng, n: 1 + rng.poisson(2, n)] + [lambda rng, n: lognormal(rng, n, 0.7)] * 2,
        12,
        [[0.05, 0.05, 0.05], [0.2, 0.2, 0.5]],
        200,
    ),
}


def design(rng, parts, n_outer):
    """Every other outer group is treated, and x varies by row. Neither has any effect."""
    frame = pd.DataFrame({"a": range(n_outer)})
    for name, counts in zip([*"bc"[: len(parts) - 1], "row"], parts, strict=True):
        frame = frame.loc[frame.index.repeat(counts(rng, len(frame)))].reset_index(drop=True)
        frame[name] = frame.index
    return frame.assign(treated=frame["a"] % 2, x=rng.normal(size=len(frame)))


def ours(formula, frame, outcomes, iccs, prior):
    """The shares of intervals that cover the two coefficients, and then each ICC."""
    hits = []
    for y in outcomes.T:
        post = cs.fit(formula, frame.assign(y=y), prior=prior, progressbar=False)
        slopes = pd.concat([post.linear_combination({term: 1}) for term in ("treated", "x")])
        low, high = slopes["2.5%"], slopes["97.5%"]
        ends = np.array([post.icc_interval(grouping=name) for name in post.groupings])
        hits.append([*(low * high < 0), *((ends[:, 0] < iccs) & (iccs < ends[:, 1]))])
    return np.mean(hits, axis=0)


def lmertest(formula, frame, outcomes):
    if not shutil.which("Rscript"):
        return np.full(2, np.nan)
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "design.csv"), Path(folder, "outcomes.csv")
        frame.to_csv(paths[0])
        np.savetxt(paths[1], outcomes, delimiter=",")
        command = ["Rscript", Path(__file__).with_name("satterthwaite.R"), *paths, formula]
        output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    return np.mean(np.loadtxt(output.splitlines()) > 0.05, axis=0)


def main():
    print("Coverage of: the treatment's coefficient, x's, and the ICCs from the outermost in")
    for seed, (name, (parts, n_outer, truths, count)) in enumerate(DESIGNS.items()):
        rng, groupings = np.random.default_rng(seed), "abc"[: len(parts)]
        frame = design(rng, parts, n_outer)
        formula = "y ~ treated + x" + "".join(f" + (1|{grouping})" for grouping in groupings)
        print(f"{name}: {len(frame)} rows, {count} data sets")
        for components in truths:
            outcomes = rng.normal(size=(len(frame), count))
            for grouping, component in zip(groupings, components, strict=True):
                effects = rng.normal(size=(frame[grouping].max() + 1, count))
                outcomes += np.sqrt(component) * effects[frame[grouping]]
            iccs = np.cumsum(components) / (1 + sum(components))
            results = {p: ours(formula, frame, outcomes, iccs, p) for p in ("default", "weak")}
            results["lmerTest"] = lmertest(formula, frame, outcomes)
            cells = [f"{who} {np.round(100 * shares, 1)}" for who, shares in results.items()]
            print(f"  {components}: {'; '.join(cells)}", flush=True)
