"""How often the 95% intervals of ``fit_multivariate``'s default prior cover the truth."""

import numpy as np

import pymc_cs as cs
from tests import block_reference as dense

N_DATA_SETS = 200
DESIGNS = {
    "8 groups of 3": [3] * 8,
    "30 groups of 5": [5] * 30,
    "30 groups of 1 to 6": [1, 2, 3, 4, 5, 6] * 5,
    "10 groups of 5 and one of 50": [5] * 10 + [50],
}
# The ICC, and the correlations within groups and between the groups' own levels.
TRUTHS = [(0.0, 0.5, 0.0), (0.2, 0.6, -0.6), (0.7, 0.0, 0.8)]


def coverage(sizes, icc, within, level, rng):
    shared = icc * np.array([[1, level], [level, 1]])
    own = (1 - icc) * np.array([[1, within], [within, 1]])
    truth = np.array([icc, icc, within, dense.correlation(own + np.mean(sizes) * shared)])
    covered = np.zeros(4)
    for _ in range(N_DATA_SETS):
        outcomes, groups = dense.simulate(rng, sizes, np.stack([own + shared, shared]))
        joint = cs.fit_multivariate(
            outcomes, groups, draws=100, chains=8, random_seed=rng, progressbar=False
        )
        table = joint.summary()[2:]
        covered += (table["2.5%"].to_numpy() < truth) & (truth < table["97.5%"].to_numpy())
    return np.array([covered[:2].mean(), *covered[2:]]) / N_DATA_SETS


def main():
    print(f"Two outcomes, {N_DATA_SETS} data sets for each truth in {TRUTHS}")
    for name, sizes in DESIGNS.items():
        rng = np.random.default_rng(0)
        rates = np.array([coverage(sizes, *truth, rng) for truth in TRUTHS])
        cells = (", ".join(f"{rate:.0%}" for rate in column) for column in rates.T)
        print("  {}: icc {}; within {}; between {}".format(name, *cells), flush=True)
