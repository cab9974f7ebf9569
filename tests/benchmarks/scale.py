"""How time and memory grow with the rows, and with the covariates and draws."""

import numpy as np
import pandas as pd

import pymc_cs as cs
from tests.benchmarks.measure import peak_bytes, print_ratio, require, timed


def simulate(n_rows, n_covariates, shuffled):
    """Groups of about 20, with an ICC of 0.2."""
    rng = np.random.default_rng(0)
    groups = rng.integers(n_rows // 20, size=n_rows)
    groups = groups if shuffled else np.sort(groups)
    data = pd.DataFrame({f"x{index}": rng.normal(size=n_rows) for index in range(n_covariates)})
    formula = "y ~ " + " + ".join(data)
    y = data["x0"] + rng.normal(size=n_rows // 20)[groups] + 2 * rng.normal(size=n_rows)
    return formula, data.assign(y=y, g=groups), "g"


def main():
    for shuffled in (False, True):
        print(f"5 covariates, rows {'in random order' if shuffled else 'sorted by group'}")
        seconds = []
        for n_rows in (10**6, 10**7):
            arguments = simulate(n_rows, 5, shuffled)
            elapsed, idata = timed(lambda a=arguments: cs.fit(*a).sample(), 5)
            require(abs(float(idata.posterior["icc"].mean()) - 0.2) < 0.01, "the ICC is not 0.2")
            seconds.append(elapsed)
        print(f"  1 million rows {seconds[0]:.2f} s, 10 million {seconds[1]:.2f} s")
        print_ratio("time", seconds[1] / seconds[0])
        peak = peak_bytes(lambda a=arguments: cs.fit(*a).sample())
        print_ratio("extra memory over the data", peak / arguments[1].memory_usage().sum())

    posterior = cs.fit(*simulate(20_000, 50, shuffled=True))
    few, many = (peak_bytes(lambda n=draws: posterior.sample(n)) for draws in (1000, 10_000))
    per_draw = (many - few) / 36_000 / 8
    print(f"50 covariates: {few / 1e6:.0f} MB for 4,000 draws, {many / 1e6:.0f} MB for 40,000")
    print(f"  {per_draw / 51:.1f} numbers per draw and coefficient; a matrix per draw would be 51")
