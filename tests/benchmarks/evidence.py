"""What each comparison costs on 3,000 subjects, in seconds and as a ratio to ``fit``."""

import timeit
from functools import partial

import numpy as np
import pandas as pd

import pymc_cs as cs

SUBJECTS, CONDITIONS = 3000, 5
FORMULA = "y ~ C(time) + (1|id)"


def long_data():
    """Three arms whose ICCs rise so clearly that every order is far in a tail."""
    rng = np.random.default_rng(0)
    subject, time = np.divmod(np.arange(SUBJECTS * CONDITIONS), CONDITIONS)
    arm = subject % 3
    y = rng.normal(size=len(subject)) + 0.3 * (arm + 1) * rng.normal(size=SUBJECTS)[subject]
    return pd.DataFrame({"y": y + 0.1 * time, "id": subject, "time": time, "arm": arm})


def main():
    complete = long_data()
    gaps = complete.sample(frac=0.9, random_state=0)
    populations = partial(cs.compare_populations, FORMULA, gaps, populations="arm")
    calls = {
        "fit, gaps": partial(cs.fit, FORMULA, gaps),
        "correlation, gaps": partial(cs.compare_correlation, FORMULA, gaps),
        "ICC range, gaps": partial(cs.compare_correlation, FORMULA, gaps, icc=(0.75, 1)),
        "structures": partial(cs.compare_structures, FORMULA, complete),
        "means, gaps": partial(cs.compare_means, FORMULA, gaps),
        "means and structures": partial(cs.compare_means, FORMULA, complete, structures=True),
        "common covariance, gaps": populations,
        "order of 3 ICCs, gaps": partial(populations, order=[0, 1, 2]),
        "order of 3 co-precisions, gaps": partial(
            populations, order=[2, 1, 0], quantity="co-precision"
        ),
    }
    seconds = {name: min(timeit.repeat(call, number=1, repeat=7)) for name, call in calls.items()}
    for name, taken in seconds.items():
        print(f"{name:32}{taken:8.3f} s{taken / seconds['fit, gaps']:8.1f} × fit")
