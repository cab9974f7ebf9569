"""The log-likelihood of each outermost group, for many draws at once."""

import numpy as np

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.solver.chain import Chain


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
    chain, ratios = Chain.of(groupings, rows.statistics.sizes), ratios[:, groupings.chain].T
    sizes = groupings.sizes[groupings.chain[-1]][:, None]
    result = np.empty((len(within), len(sizes)))
    for at, means, squares in rows.residual_statistics(beta):
        log_determinant, distance = chain.outermost_terms(ratios[:, at], means, squares)
        log_determinant += sizes * (LOG_2PI + np.log(within[at]))
        result[at] = -(log_determinant + distance / within[at]).T / 2
    return result
