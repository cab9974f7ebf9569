"""How often the comparisons' defaults find the truth, on simulated data: docs/calibration.md."""

import numpy as np
import pandas as pd

import pymc_cs as cs

STRONG = np.log(10)


def symmetric(d, icc=0.5):
    return (1 - icc) * np.eye(d) + icc


def autoregressive(d):
    return 0.5 ** np.abs(np.subtract.outer(range(d), range(d)))


def with_rising_sds(correlation):
    sds = np.linspace(1, 2, len(correlation))
    return correlation * np.outer(sds, sds)


def draw(rng, n, covariance):
    return rng.normal(size=(n, len(covariance))) @ np.linalg.cholesky(covariance).T


def shares(trial, repeats, *arguments):
    """How often each outcome of a trial is true."""
    rng = np.random.default_rng(0)
    return pd.DataFrame([trial(rng, *arguments) for _ in range(repeats)]).mean()


def show(title, rows):
    table = pd.DataFrame(rows).T.map("{:.0%}".format)
    print(f"\n{title}\n{table.to_string()}", flush=True)


def winner(table):
    return table["posterior_prob"].idxmax()


# Each truth: the covariance, the subjects, and the right verdict without and with AR(1) on offer.
STRUCTURES = {
    "spherical": (np.eye, 50, "spherical", "spherical"),
    "diagonal, SDs 1 to 2": (lambda d: with_rising_sds(np.eye(d)), 50, "diagonal", "diagonal"),
    "compound symmetric": (symmetric, 50, "compound symmetric", "compound symmetric"),
    "AR(1)": (autoregressive, 50, "unstructured", "AR(1)"),
    "ICC 0.5, SDs 1 to 2": (lambda d: with_rising_sds(symmetric(d)), 200, *["unstructured"] * 2),
}


def structure_trial(rng, truth, d):
    covariance, n, right, right_with_ar1 = STRUCTURES[truth]
    values = draw(rng, n, covariance(d))
    return {
        "default": winner(cs.compare_structures(values)) == right,
        "ar1=True": winner(cs.compare_structures(values, ar1=True)) == right_with_ar1,
        "weight=1": winner(cs.compare_structures(values, weight=1)) == right,
    }


def means_trial(rng, n, d, icc, trend, missing):
    values = draw(rng, n, symmetric(d, icc)) + np.linspace(0, trend, d)
    gaps = np.where(rng.random(values.shape) < missing, np.nan, values)
    logs = {
        "default": cs.compare_means(gaps).log_bayes_factor["free"],
        "weight=1": cs.compare_means(gaps, weight=1).log_bayes_factor["free"],
    }
    outcomes = {}
    for name, log in logs.items():
        outcomes |= {(name, "free wins"): log > 0, (name, "10:1 free"): log > STRONG}
        outcomes[name, "10:1 equal"] = log < -STRONG
    return outcomes


def joint_trial(rng, truth, trend):
    covariance, n, right, _ = STRUCTURES[truth]
    values = draw(rng, n, covariance(12)) + np.linspace(0, trend, 12)
    outcomes = {}
    for name, weight in {"default": None, "weight=1": 1}.items():
        table = cs.compare_means(values, structures=True, weight=weight)["posterior_prob"]
        outcomes[name, "structure"] = table.groupby("structure").sum().idxmax() == right
        outcomes[name, "means"] = (table.groupby("hypothesis").sum()["free"] > 0.5) == (trend > 0)
    return outcomes


def populations_trial(rng, n, iccs, sd):
    values = np.vstack(
        [draw(rng, n, symmetric(4, iccs[0])), sd * draw(rng, n, symmetric(4, iccs[1]))]
    )
    options = {"populations": np.repeat([0, 1], n)}
    sharing = winner(cs.compare_populations(values, **options))
    outcomes = {name: sharing == name for name in ("common", "equal ICCs", "separate")}
    for name, weight in {"an order > 0.9": None, "without equal ICCs": 1}.items():
        table = cs.compare_populations(values, order=[0, 1], weight=weight, **options)
        outcomes[name] = table.posterior_prob[["increasing", "otherwise"]].max() > 0.9
    low, high = cs.icc_differences(values, **options).iloc[0][["2.5%", "97.5%"]]
    return outcomes | {"interval covers": low < iccs[0] - iccs[1] < high}


def structures():
    show(
        "compare_structures: the right structure wins (1,000 data sets)",
        {
            (truth, d): shares(structure_trial, 1000, truth, d)
            for truth in STRUCTURES
            for d in (3, 6, 12)
        },
    )


def means():
    designs = [
        (50, 20, 0.5, 0, 0),
        (50, 20, 0.5, 0.4, 0),
        (50, 20, 0.5, 0.4, 0.2),
        (20, 3, 0.5, 0, 0),
        (20, 3, 0.5, 0.6, 0),
        (20, 3, 0.5, 0, 0.2),
        (20, 2, 0, 0, 0),
        (20, 2, -0.3, 0, 0),
        (20, 2, -0.8, 0, 0),
    ]
    show(
        "compare_means, by subjects, conditions, ICC, trend and share missing (300 data sets)",
        {design: shares(means_trial, 300, *design) for design in designs},
    )
    show(
        "compare_means(structures=True): the right verdict, by truth and trend (100 data sets)",
        {
            (truth, trend): shares(joint_trial, 100, truth, trend)
            for truth in ("compound symmetric", "AR(1)")
            for trend in (0, 0.6)
        },
    )


def populations():
    truths = [((0.4, 0.4), 1), ((0.4, 0.4), 2), ((0.2, 0.6), 1), ((0.2, 0.6), 2)]
    show(
        "compare_populations, by groups of 4 in each, ICCs and ratio of SDs (400 data sets)",
        {
            (n, str(iccs), sd): shares(populations_trial, 400, n, iccs, sd)
            for n in (15, 50)
            for iccs, sd in truths
        },
    )


def main():
    structures()
    means()
    populations()
