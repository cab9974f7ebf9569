"""Structures over visits: the coverage of the last contrast, and which score finds the truth."""

from collections import Counter
from unittest import mock

import arviz as az
import numpy as np
from scipy import linalg

import pymc_cs as cs
from tests.visits_reference import fanning_out, trial

MEAN = "y ~ 0 + visit + base + visit:arm"
TRUTHS = {
    "cs": 0.5 + 0.5 * np.eye(4),
    "ar1": linalg.toeplitz(0.7 ** np.arange(4)),
    "ar1h": linalg.toeplitz(0.7 ** np.arange(4)) * np.outer(*2 * [[1, 1.3, 1.6, 2]]),
    "us": np.array(
        [[1, 0.2, 0.7, 0.3], [0.2, 1, 0.3, 0.9], [0.7, 0.3, 2, 1.5], [0.3, 0.9, 1.5, 3]]
    ),
}


def fitted(structure, data):
    return cs.fit(f"{MEAN} + {structure}(visit|id)", data, progressbar=False)


# Coverage does not need a coefficient's last digits, which with few subjects take most of the time.
@mock.patch("pymc_cs.engine.solutions.sampled.COEFFICIENT_ERROR", 0.015)
def coverage(n_subjects, n_visits, count):
    rng, hits, refused = np.random.default_rng([n_visits, n_subjects]), [], 0
    while len(hits) < count:
        data = trial(rng, n_subjects, fanning_out(n_visits))
        try:
            posts = [fitted(name, data) for name in ("us", "cs")]
        except ValueError:
            refused += 1
            continue
        rows = [post.summary().iloc[len(post.terms) - 1] for post in posts]
        hits.append([row["2.5%"] < 0 < row["97.5%"] for row in rows])
    found = np.round(100 * np.mean(hits, axis=0), 1)
    print(f"  {n_subjects} × {n_visits}, {count} trials: {found}; {refused} refused", flush=True)


def choices(count=100):
    print(f"How often each structure wins, in {count} trials of 100 subjects")
    for seed, (truth, covariance) in enumerate(TRUTHS.items()):
        rng, by_score, by_evidence = np.random.default_rng(seed), Counter(), Counter()
        for _ in range(count):
            data = trial(rng, 100, covariance)
            posts = {name: fitted(name, data) for name in TRUTHS}
            scores = {
                name: az.loo(post.sample(250, log_likelihood=True, random_seed=0)).elpd
                for name, post in posts.items()
            }
            by_score[max(scores, key=scores.get)] += 1
            by_evidence[max(posts, key=lambda name: posts[name].log_evidence)] += 1
        print(f"  {truth}: leaving out {dict(by_score)}; evidence {dict(by_evidence)}", flush=True)


def main():
    choices()
    print("Coverage of the contrast at the last visit, under us and cs")
    for n_visits in (4, 8):
        for n_subjects in (20, 60, 200):
            # Each fit of few subjects in many visits takes seconds.
            coverage(n_subjects, n_visits, 200 if (n_subjects, n_visits) == (20, 8) else 600)
