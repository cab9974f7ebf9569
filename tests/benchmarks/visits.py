"""Structures over visits, from the frame to the summary, beside nlme's gls."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_cs as cs
from tests.benchmarks.measure import print_ratio, require, timed
from tests.visits_reference import beat_the_blues, fanning_out, trial


def beside_gls(title, mean, structure, data, repeats):
    def summary():
        return cs.fit(f"{mean} + {structure}(visit|id)", data, progressbar=False).summary()

    ours, table = timed(summary, max(repeats, 3))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.assign(step=pd.Categorical(data["visit"]).codes + 1).to_csv(path)
        command = [
            "Rscript",
            Path(__file__).with_name("gls.R"),
            path,
            mean,
            structure,
            str(repeats),
        ]
        output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    theirs, *beta = map(float, output.split())
    gap = np.max(np.abs(beta - table["mean"][: len(beta)]) / table["sd"][: len(beta)])
    require(gap < 0.25, f"a coefficient of gls is {gap:.2f} sd from ours")
    print_ratio(
        f"{title}, {structure}: {1000 * ours:,.0f} ms against {1000 * theirs:,.0f}", theirs / ours
    )


def main():
    rng = np.random.default_rng(0)
    long = trial(rng, 40, fanning_out(100) + 0.2 * np.eye(100))
    if shutil.which("Rscript"):
        for structure in ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph"):
            beside_gls("BtheB", "bdi ~ pre + treatment * visit", structure, beat_the_blues(), 11)
        beside_gls("200 × 8", "y ~ base + arm * visit", "us", trial(rng, 200, fanning_out(8)), 1)
        beside_gls("40 × 100", "y ~ base + arm * t", "ar1", long, 1)
    for structure, data in [
        ("us", trial(rng, 100, fanning_out(12))),
        ("csh", long),
        ("ar1h", long),
    ]:
        formula = f"y ~ base + arm * t + {structure}(visit|id)"
        seconds = timed(lambda f=formula, d=data: cs.fit(f, d, progressbar=False), warm=False)[0]
        print(f"  {structure} over {data['t'].nunique()} visits: {seconds:.1f} s", flush=True)
