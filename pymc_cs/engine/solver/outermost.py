"""The log-likelihood of each outermost group, for many draws at once."""

import numpy as np

from pymc_cs.engine.data.groupings import group_summer
from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.slopes import Slopes
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.solver.chain import Chain
from pymc_cs.engine.solver.choosing import absorber_of
from pymc_cs.engine.solver.slope_effects import SlopeEffects
from pymc_cs.engine.solver.slopes import EffectAbsorption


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
    absorption, outermost = absorber_of(rows), rows.groupings.chain[-1]
    assert isinstance(absorption, EffectAbsorption)
    effects, count = SlopeEffects(absorption), rows.groupings.counts[outermost]
    summer, result = group_summer(rows.codes[outermost], count), np.empty((len(within), count))
    sizes = rows.groupings.sizes[outermost][:, None]
    constant = sizes * LOG_2PI - summer @ np.log(slopes.weights)[:, None]
    whitened = np.column_stack([-beta, np.ones(len(beta))]) @ rows.whitened.cholesky.T
    for at in blocks(len(beta), rows.n_rows * max(effects.n_chain, 1), 2**20):
        logs, squares = absorption.residual_terms(ratios[at], whitened[at])
        for above in absorption.sums.summers:
            logs, squares = above @ logs, above @ squares
        log_inflation, explained = effects.outermost_terms(ratios[at], whitened[at])
        logs += constant + log_inflation + sizes * np.log(within[at])
        result[at] = -(logs + (squares - explained) / within[at]).T / 2
    return result
