"""``icc_differences``: how far the ICCs of several populations differ."""

from itertools import combinations
from typing import Any

import pandas as pd

from pymc_cs._arguments.checks import equal_tails
from pymc_cs.engine.evidence.differences import difference_summary, icc_quantiles
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.prior import CSPrior, MeanSizePrior, agreed_size
from pymc_cs.posterior.report import summary_columns
from pymc_cs.tables.compare.splitting import read_populations
from pymc_cs.tables.fit import choose_prior

#: Time and memory grow with the number of pairs, which is then about 125,000.
_MOST_POPULATIONS = 500


def icc_differences(
    formula: Any,
    data: Any = None,
    groups: Any = None,
    *,
    populations: Any,
    prob: float = 0.95,
    prior: str | CSPrior = "weak",
    d: int | None = None,
) -> pd.DataFrame:
    """The posterior of the difference between the ICCs of each two populations.

    Each population has the posterior that :func:`fit` gives it alone under ``prior``. Nothing is
    sampled. To ask whether the ICCs differ at all, use :func:`compare_populations`.

    Parameters
    ----------
    formula, data, groups, populations
        As for :func:`compare_populations`.
    prob : float
        The mass of the equal-tailed intervals.
    prior, d
        As for :func:`fit`, but the prior is ``"weak"`` unless another is passed. By default each
        population's d is the size of its largest group.

    Returns
    -------
    pandas.DataFrame
        A row such as ``"control - treated"`` for each pair, with the columns of
        :meth:`CSPosterior.summary`.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> scores = rng.normal(size=(100, 4))
    >>> scores[:50] += rng.normal(size=(50, 1))
    >>> arm = np.repeat(["control", "treated"], 50)
    >>> cs.icc_differences(scores, populations=arm).round(2)
                       mean    sd  2.5%   50%  97.5%  prob_positive
    contrast
    control - treated  0.59  0.09  0.42  0.59   0.75            1.0
    """
    levels, numbers, d = equal_tails(prob), choose_prior(prior), agreed_size(prior, d)
    split = read_populations(formula, data, groups, populations, d, _MOST_POPULATIONS)
    iccs = []
    for label, part in zip(split.labels, split.data, strict=True):
        size = int(part.sizes.max()) if d is None else split.d
        try:
            chosen = numbers(part) if callable(numbers) else numbers
            if isinstance(chosen, MeanSizePrior):
                chosen = chosen.for_groups([part.sizes], [size])
            solution = solve(part, chosen, size)
        except ValueError as error:
            raise type(error)(f"In population '{label}': {error}") from None
        iccs.append(icc_quantiles(solution))
    names = [f"{first} - {second}" for first, second in combinations(split.labels, 2)]
    return pd.DataFrame(
        [difference_summary(*pair, levels) for pair in combinations(iccs, 2)],
        index=pd.Index(names, name="contrast"),
        columns=summary_columns(levels),
    )
