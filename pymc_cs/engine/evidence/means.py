"""The evidence for equal and for free condition means, under compound symmetry and with gaps."""

from dataclasses import replace

import numpy as np
from scipy.linalg import helmert

from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.linalg import cholesky_of_rows
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.prior import CSPrior


def condition_statistics(values: np.ndarray) -> Statistics:
    """Subjects × conditions, NaN for a gap, on an intercept and d − 1 orthonormal contrasts."""
    subjects, conditions = np.nonzero(~np.isnan(values))
    columns = [np.ones(len(subjects)), *helmert(values.shape[1])[:, conditions]]
    return Statistics.of_columns([*columns, values[subjects, conditions]], subjects, len(values))


def without_contrasts(statistics: Statistics) -> Whitened:
    kept = [0, -1]
    within = cholesky_of_rows(statistics.within[:, kept])
    return Whitened(replace(statistics, within=within, means=statistics.means[:, kept]))


def evidence_of_equal_means(statistics: Statistics, prior: CSPrior) -> float:
    """With a flat grand mean, and no contrasts."""
    return solve(without_contrasts(statistics), prior, statistics.n_coefficients).log_evidence


def evidence_of_free_means(statistics: Statistics, prior: CSPrior, kappa: float) -> float:
    """With a flat grand mean, and each contrast N(0, w/κ).

    That prior is the likelihood of one more within-subject row per contrast, √κ·contrast = 0,
    times √κ.
    """
    d = statistics.n_coefficients
    within = cholesky_of_rows(statistics.within, np.sqrt(kappa) * np.eye(d + 1)[1:d])
    extended = replace(statistics, within=within, n_rows=statistics.n_rows + d - 1)
    return solve(Whitened(extended), prior, d).log_evidence + (d - 1) / 2 * float(np.log(kappa))
