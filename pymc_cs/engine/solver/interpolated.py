"""Slopes in a few groups, crossed with intercepts in very many.

Absorbing the large groupings is costly, but what it leaves of the other columns is a smooth
function of their few sds alone. It is interpolated, and only the small groupings are absorbed at
every point.
"""

from itertools import pairwise

import numpy as np

from pymc_cs.engine.data.slopes import SlopeSums
from pymc_cs.engine.integration.chebyshev import interpolant
from pymc_cs.engine.linalg import blocks, distinct_rows
from pymc_cs.engine.solver.absorption import Progress, eliminate_dummies
from pymc_cs.engine.solver.slopes import SlopeAbsorption, add_prior

_FEWEST_DUMMIES = 300
_MOST_SMALL_COLUMNS = 120
# Of a log likelihood.
_TOLERANCE = 1e-3


def slope_absorption(sums: SlopeSums) -> SlopeAbsorption:
    """The quicker of the two for this design."""
    groupings, widths = sums.groupings, sums.widths
    large = [*groupings.chain]
    large += [index for index in groupings.crossed if groupings.counts[index] > _FEWEST_DUMMIES]
    small = [index for index in groupings.crossed if index not in large]
    width = sum(groupings.counts[index] * widths[index] for index in small)
    width += sums.totals.shape[1] - sums.n_dummies
    is_smooth_in_few = sum(widths[index] for index in large) == len(large) == 2
    if (
        is_smooth_in_few
        and len(sums.totals) == 1
        and sums.n_dummies > _FEWEST_DUMMIES
        and width <= _MOST_SMALL_COLUMNS
    ):
        return InterpolatedAbsorption(sums, large)
    return SlopeAbsorption(sums)


class InterpolatedAbsorption(SlopeAbsorption):
    """Each of the ``large`` groupings has one column."""

    def __init__(self, sums: SlopeSums, large: list[int]) -> None:
        super().__init__(sums)
        self._n_rows = sums.slopes.arm_sizes.sum()
        size, crossed = sum(sums.widths), sums.groupings.crossed
        self._sds = [(size + 1) * int(sums.slopes.places[index][0]) for index in large]
        self._units = np.append(np.eye(size), 1)
        self._small = [index for index in crossed if index not in large]
        sizes = np.diff(sums.dummy_starts)
        is_large = np.repeat([index in large for index in crossed], sizes)
        self._n_large = int(is_large.sum())
        self._large_first = np.append(
            np.argsort(~is_large, kind="stable"), range(len(is_large), self.n_top)
        )
        self._starts = np.cumsum([0, *(sizes[crossed.index(index)] for index in self._small)])
        self.n_factored = self._width = self.n_top - self._n_large

    def _left_by_the_large(self, log_sds: np.ndarray) -> np.ndarray:
        """The other columns' flat cross products, and last log |V| over the number of rows."""
        ratios = np.tile(self._units, (len(log_sds), 1))
        ratios[:, self._sds] = np.exp(log_sds)
        result, order = np.empty((len(ratios), self._width**2 + 1)), self._large_first
        unit_priors = np.diag(np.arange(self._width) < self._starts[-1])
        for at, so_far, joint in self.mixed_model_equations(ratios):
            gained, left = eliminate_dummies(joint.take(order, 1).take(order, 2), self._n_large)
            result[at, :-1] = (left - unit_priors).reshape(len(at), -1)
            result[at, -1] = (so_far + gained) / self._n_rows
        return result

    def cross_products(
        self, ratios: np.ndarray, progress: Progress | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        log_sds, width, q = np.log(ratios[:, self._sds]), self._width, self._starts[-1]
        firsts, which = distinct_rows(log_sds)
        # z is whitened, so an error in its cross products counts once for each row.
        series = interpolant(
            self._left_by_the_large, log_sds, _TOLERANCE / self._n_rows, len(firsts) // 3
        )
        if series is None and len(firsts) > len(ratios) / 2:
            return super().cross_products(ratios, progress)
        exact = self._left_by_the_large(log_sds[firsts[: 0 if series else None]])
        log_determinant, result = (
            np.empty(len(ratios)),
            np.empty((len(ratios), width - q, width - q)),
        )
        for at in blocks(len(ratios), width**2, 2**20):
            values = series(log_sds[at]) if series else exact[which[at]]
            joint, roots = values[:, :-1].reshape(-1, width, width).copy(), self.roots(ratios[at])
            so_far = values[:, -1] * self._n_rows
            for index, span in zip(self._small, pairwise(self._starts), strict=True):
                so_far += add_prior(joint, roots[index], *span)
            gained, result[at] = eliminate_dummies(joint, q)
            log_determinant[at] = so_far + gained
        if progress is not None:
            progress(len(ratios))
        return log_determinant, result
