"""How often the 95% intervals of ``fit_multivariate`` cover the truth, under two priors."""

import numpy as np

import pymc_cs as cs
from tests import block_reference as dense

N_DATA_SETS = 150
DESIGNS = {
    "8 groups of 3": [3] * 8,
    "30 groups of 5": [5] * 30,
    "30 groups of 1 to 6": [1, 2, 3, 4, 5, 6] * 5,
    "10 groups of 5 and one of 50": [5] * 10 + [50],
    "10 groups of 2 to 60": [2, 3, 4, 5, 7, 9, 13, 18, 30, 60],
}
# The ICC, and the correlations within groups and between the groups' own levels.
TRUTHS = [(0.0, 0.5, 0.0), (0.2, 0.6, -0.6), (0.7, 0.0, 0.8)]


def coverage(sizes, prior, icc, within, level):
    """Rates for a treatment given to whole groups, the ICCs, and the two correlations."""
    shared = icc * np.array([[1, level], [level, 1]])
    residual = (1 - icc) * np.array([[1, within], [within, 1]])
    between = dense.correlation(residual + np.mean(sizes) * shared)
    truth, covered = np.array([0, 0, icc, icc, within, between]), np.zeros(6)
    for seed in range(N_DATA_SETS):
        rng = np.random.default_rng([seed, round(10 * icc)])
        outcomes, groups = dense.simulate(rng, sizes, np.stack([residual + shared, shared]))
        frame = {"treated": rng.permutation(np.arange(len(sizes)) % 2)[groups]}
        options = {"draws": 100, "chains": 8, "random_seed": rng, "progressbar": False}
        joint = cs.fit_multivariate(
            outcomes, groups, formula="treated", data=frame, prior=prior, **options
        )
        table = joint.summary()[2:]
        covered += (table["2.5%"].to_numpy() < truth) & (truth < table["97.5%"].to_numpy())
    return np.array([covered[:2].mean(), covered[2:4].mean(), *covered[4:]]) / N_DATA_SETS


def main():
    print(f"Two outcomes, {N_DATA_SETS} data sets for each truth in {TRUTHS}")
    for name, sizes in DESIGNS.items():
        for prior in ("default", "weak") if min(sizes) < max(sizes) else ("default",):
            rates = np.array([coverage(sizes, prior, *truth) for truth in TRUTHS])
            cells = (", ".join(f"{rate:.1%}" for rate in column) for column in rates.T)
            line = "  {}, {}: coefficient {}; icc {}; within {}; between {}"
            print(line.format(name, prior, *cells), flush=True)
