"""The log-likelihood of each outermost group, for many draws at once."""

import numpy as np

from pymc_cs.engine.data.groupings import group_summer
from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.slopes import Slopes
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.solver.chain import Chain
from pymc_cs.engine.solver.slope_effects import SlopeEffects
from pymc_cs.engine.solver.slopes import SlopeAbsorption


def outermost_log_likelihood(
    rows: Rows, beta: np.ndarray, ratios: np.ndarray, within: np.ndarray
) -> np.ndarray:
    """Draws × the outermost groups of nested terms, which are independent."""
    groupings = rows.groupings
    if groupings.crossed:
        raise ValueError(
            "Crossed groupings tie all the rows together, so there are no independent groups "
            "to give a log-likelihood for. Compare fits by their `log_evidence`."
        )
    if rows.slopes is not None:
        return _with_slopes(rows, rows.slopes, beta, ratios, within)
    chain, ratios = Chain.of(groupings, rows.statistics.sizes), ratios[:, groupings.chain].T
    sizes = groupings.sizes[groupings.chain[-1]][:, None]
    result = np.empty((len(within), len(sizes)))
    for at, means, squares in rows.residual_statistics(beta):
        log_determinant, distance = chain.outermost_terms(ratios[:, at], means, squares)
        log_determinant += sizes * (LOG_2PI + np.log(within[at]))
        result[at] = -(log_determinant + distance / within[at]).T / 2
    return result


def _with_slopes(
    rows: Rows, slopes: Slopes, beta: np.ndarray, ratios: np.ndarray, within: np.ndarray
) -> np.ndarray:
    assert slopes.weights is not None
    effects, outermost = SlopeEffects(SlopeAbsorption(rows.slope_sums)), rows.groupings.chain[-1]
    summer = group_summer(rows.codes[outermost], rows.groupings.counts[outermost])
    design, result = rows.design(), np.empty((len(within), summer.shape[0]))
    whitened = np.column_stack([-beta, np.ones(len(beta))]) @ rows.whitened.cholesky.T
    for at in blocks(len(beta), rows.n_rows * effects.n_chain, 2**20):
        variances = effects.absorption.arm_variances(ratios[at]).T[slopes.rows.arms]
        variances *= within[at] / slopes.weights[:, None]
        residuals = rows.response[:, None] - design @ beta[at].T
        deviance = summer @ (LOG_2PI + np.log(variances) + residuals**2 / variances)
        log_inflation, explained = effects.outermost_terms(ratios[at], whitened[at])
        result[at] = -(deviance + log_inflation - explained / within[at]).T / 2
    return result
