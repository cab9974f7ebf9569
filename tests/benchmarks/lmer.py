"""Running lme4's ``lmer`` on the same data, for its time and its answer."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.benchmarks.measure import require, timed


class Fit(NamedTuple):
    seconds: float
    with_summary: float
    shares: dict
    beta: list


def run_lmer(formula, data, repeats=21):
    """None if R or lme4 is absent."""
    probe = ["Rscript", "-e", "library(lme4)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path)
        command = ["Rscript", Path(__file__).with_name("lmer.R"), path, formula, str(repeats)]
        output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    seconds, shares, beta = (line.split() for line in output.splitlines())
    by_name = {
        frozenset(a.split(":")): float(b) for a, b in zip(shares[::2], shares[1::2], strict=True)
    }
    return Fit(*map(float, seconds), by_name, [*map(float, beta)])


def in_turns(formula, data, works, repeats):
    """lmer's fit and the seconds of each work of ours; None if lmer is absent.

    The machine's speed drifts, so short fits take three turns, and each side keeps its best median.
    """
    fits, seconds = [], []
    for _ in range(3 if repeats > 10 else 1):
        fits.append(run_lmer(formula, data, repeats))
        if fits[0] is None:
            return None
        seconds.append([timed(work, repeats, warm=repeats > 1)[0] for work in works])
    best = np.min([fit[:2] for fit in fits], axis=0)
    return Fit(*best, *fits[0][2:]), np.min(seconds, axis=0)


def require_coefficients(fit, post):
    coefficients = post.summary().iloc[: len(fit.beta)]
    gap = np.max(np.abs(fit.beta - coefficients["mean"]) / coefficients["sd"])
    require(gap < 0.25, f"a coefficient of lmer is {gap:.2f} sd from ours")


def require_agreement(fit, post):
    """Each of its coefficients is near ours, and each share of the variance in our interval."""
    require_coefficients(fit, post)
    draws = post.sample(random_seed=0).posterior
    for name in post.groupings:
        own = draws["component"].sel(grouping=name) if "component" in draws else draws["covariance"]
        low, high = np.quantile(own / draws["variance"], [0.025, 0.975])
        share = fit.shares[frozenset(name.split(":"))]
        require(low < share < high, f"lmer gives {name} {share:.3f} of the variance")
