"""How often the 95% intervals of ``fit_multivariate`` cover the truth, under two priors."""

import numpy as np

import pymc_cs as cs
from tests import block_reference as dense

N_PAIRS = 120
# The groups' sizes, and how many independent pairs of outcomes are fitted together.
DESIGNS = {
    "8 groups of 3": ([3] * 8, 1),
    "30 groups of 5": ([5] * 30, 1),
    "30 groups of 1 to 6": ([1, 2, 3, 4, 5, 6] * 5, 1),
    "10 groups of 5 and one of 50": ([5] * 10 + [50], 1),
    "the same, with six outcomes": ([5] * 10 + [50], 3),
}
# The ICC, and the correlations within groups and between the groups' effects.
TRUTHS = [(0.0, 0.5, 0.0), (0.2, 0.6, -0.6), (0.7, 0.0, 0.8)]


def coverage(sizes, n_pairs, prior, icc, within, of_effects):
    """Rates for a treatment given to whole groups, the ICCs, and the two correlations."""
    shared = np.kron(np.eye(n_pairs), icc * np.array([[1, of_effects], [of_effects, 1]]))
    residual = np.kron(np.eye(n_pairs), (1 - icc) * np.array([[1, within], [within, 1]]))
    between = dense.correlation(residual + np.mean(sizes) * shared)
    names = [str(index) for index in range(2 * n_pairs)]
    pairs = [f"{a}, {b}" for a, b in zip(names[::2], names[1::2], strict=True)]
    truths = [
        ([f"beta[treated, {name}]" for name in names], 0),
        ([f"icc[{name}]" for name in names], icc),
        ([f"within_correlation[{pair}]" for pair in pairs], within),
        ([f"between_correlation[{pair}]" for pair in pairs], between),
    ]
    rates = []
    for seed in range(N_PAIRS // n_pairs):
        rng = np.random.default_rng([seed, round(10 * icc)])
        outcomes, groups = dense.simulate(rng, sizes, np.stack([residual + shared, shared]))
        frame = dict(zip(names, outcomes.T, strict=True))
        frame["treated"] = rng.permutation(np.arange(len(sizes)) % 2)[groups]
        options = {"draws": 100, "chains": 8, "random_seed": rng, "progressbar": False}
        joint = cs.fit_multivariate(
            names, groups, formula="treated", data=frame, prior=prior, **options
        )
        low, high = (column for _, column in joint.summary()[["2.5%", "97.5%"]].items())
        rates.append([np.mean((low[rows] < x) & (x < high[rows])) for rows, x in truths])
    return np.mean(rates, axis=0)


def main():
    print(f"{N_PAIRS} pairs of outcomes for each truth in {TRUTHS}")
    for name, (sizes, n_pairs) in DESIGNS.items():
        for prior in ("default", "weak") if min(sizes) < max(sizes) else ("default",):
            rates = np.array([coverage(sizes, n_pairs, prior, *truth) for truth in TRUTHS])
            cells = (", ".join(f"{rate:.1%}" for rate in column) for column in rates.T)
            line = "  {}, {}: coefficient {}; icc {}; within {}; between {}"
            print(line.format(name, prior, *cells), flush=True)
