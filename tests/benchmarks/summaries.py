"""What users look at: the summary, predictions and group means, beside lmer."""

import numpy as np
import pandas as pd

import pymc_cs as cs
from tests.benchmarks.lmer import require_agreement, run_lmer
from tests.benchmarks.measure import STUDIES, study, target, timed


def against(label, work, theirs, repeats, least):
    ours = timed(work, repeats)[0]
    target(f"{label}: {1000 * ours:,.1f} ms, against {1000 * theirs:,.0f}", theirs / ours, least)


def many_levels():
    rng = np.random.default_rng(0)
    groups, levels = rng.integers(0, [[500], [200]], (2, 20_000))
    y = rng.normal(size=500)[groups] / 2 + rng.normal(size=200)[levels] + rng.normal(size=20_000)
    return pd.DataFrame({"y": y, "f": [f"level{level:03}" for level in levels], "g": groups})


def main():
    for name in STUDIES:
        formula, data, groups = study(name)
        formula = f"{formula} + (1|{groups})"
        if (theirs := run_lmer(formula, data)) is None:
            print("lmer: absent")
            return
        print(name)
        require_agreement(theirs, post := cs.fit(formula, data))
        least = 10 if name == "Chem97" else 3
        against(
            "summary",
            lambda f=formula, d=data: cs.fit(f, d).summary(),
            theirs.with_summary,
            21,
            least,
        )
    against("predict", post.predict, theirs.seconds, 5, 0.5)
    against("group_means", post.group_means, theirs.seconds, 5, 1)

    print("A factor of 200 levels, 20,000 rows, 500 groups")
    arguments = "y ~ f + (1|g)", many_levels()
    require_agreement(theirs := run_lmer(*arguments, repeats=3), cs.fit(*arguments))
    against("draws", lambda: cs.fit(*arguments).sample(), theirs.seconds, 3, 3)
    against("summary", lambda: cs.fit(*arguments).summary(), theirs.with_summary, 3, 3)
