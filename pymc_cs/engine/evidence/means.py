"""The evidence for equal and for free condition means, under compound symmetry and with gaps."""

from dataclasses import replace

import numpy as np
from scipy.linalg import helmert

from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.evidence import Evidence
from pymc_cs.engine.evidence.anova import default_evidence_of_means
from pymc_cs.engine.linalg import cholesky_of_rows
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.prior import centred_prior


def condition_statistics(values: np.ndarray) -> Statistics:
    """The statistics of subjects × conditions (NaN: a gap) on an intercept and d − 1 contrasts."""
    subjects, conditions = np.nonzero(~np.isnan(values))
    columns = [np.ones(len(subjects)), *helmert(values.shape[1])[:, conditions]]
    return Statistics.of_columns([*columns, values[subjects, conditions]], subjects, len(values))


def evidence_of_means(statistics: Statistics, free: Whitened, weight: float | None) -> Evidence:
    """The evidence for equal means and for free ones. ``free`` is the statistics, whitened.

    The grand mean is flat. With a weight κ each contrast is N(0, w/κ), which is the likelihood of
    one more within-subject row per contrast, √κ·contrast = 0, times √κ.
    """
    d, equal = statistics.n_coefficients, Whitened(statistics.select([0, -1]))
    if weight is None:
        return Evidence(default_evidence_of_means(equal, free))
    prior = centred_prior(free.within_mean_square(), weight / 2)
    within = cholesky_of_rows(statistics.within, np.sqrt(weight) * np.eye(d + 1)[1:d])
    extended = Whitened(replace(statistics, within=within, n_rows=statistics.n_rows + d - 1))
    of_free = solve(extended, prior, d).log_evidence + (d - 1) / 2 * np.log(weight)
    return Evidence(np.array([solve(equal, prior, d).log_evidence, of_free]))
