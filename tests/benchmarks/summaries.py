"""What users look at: draws, the summary, predictions and group means, beside lmer."""

import numpy as np
import pandas as pd

import pymc_cs as cs
from tests.benchmarks.lmer import in_turns, require_agreement
from tests.benchmarks.measure import STUDIES, print_ratio, study, timed


def report(label, ours, theirs):
    print_ratio(f"{label}: {1000 * ours:,.1f} ms, against {1000 * theirs:,.0f}", theirs / ours)


def compare(name, formula, data, repeats):
    works = (lambda: cs.fit(formula, data).sample(), lambda: cs.fit(formula, data).summary())
    if (found := in_turns(formula, data, works, repeats)) is None:
        print(f"{name}: lmer is absent")
        return None
    print(name)
    theirs, (draws, summary) = found
    require_agreement(theirs, cs.fit(formula, data))
    report("draws", draws, theirs.seconds)
    report("summary", summary, theirs.with_summary)
    return theirs


def many_levels():
    rng = np.random.default_rng(0)
    groups, levels = rng.integers(0, [[500], [200]], (2, 20_000))
    y = rng.normal(size=500)[groups] / 2 + rng.normal(size=200)[levels] + rng.normal(size=20_000)
    return pd.DataFrame({"y": y, "f": [f"level{level:03}" for level in levels], "g": groups})


def main():
    for name in STUDIES:
        formula, data, groups = study(name)
        formula, is_large = f"{formula} + (1|{groups})", name == "Chem97"
        theirs = compare(name, formula, data, 7 if is_large else 21)
        if theirs and is_large:
            post = cs.fit(formula, data)
            report("predict", timed(post.predict, 5)[0], theirs.seconds)
            report("group_means", timed(post.group_means, 5)[0], theirs.seconds)
    compare("200 levels, 20,000 rows, 500 groups", "y ~ f + (1|g)", many_levels(), 2)
