"""Any groupings, nested or crossed, integrated out of a normal likelihood.

The covariance is w·V, with V = diag(1 / row weight) + Σ ρ_F·Z_F·Z_Fᵀ and a *ratio* ρ_F for each
grouping. A ratio may be negative only if all the groupings are nested. Everything here is in units
of w, for any columns z: the caller adds the coefficients' priors to zᵀV⁻¹z and solves for them.

Rounding grows as ρ × the rows in a group, and reaches 1e-4 of a log density where that is 1e12.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from pymc_cs.exact.data.statistics import blocks
from pymc_cs.exact.likelihood.chain import Chain, inflation
from pymc_cs.exact.likelihood.sums import GroupedSums, dummy_starts, scatter_of

_NUMBERS_AT_ONCE = 2**19


class GroupedLikelihood:
    """Ratios are n × groupings. Those that share their values on the chain share most work."""

    def __init__(self, sums: GroupedSums) -> None:
        self.sums, self.groupings = sums, sums.groupings
        self.chain = Chain(sums.groupings, sums.weights)
        self.starts = dummy_starts(sums.groupings)

    def scatter(
        self, ratios: np.ndarray, report: Callable[[int], object] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """log |V|, leaving out the row weights' part, and zᵀV⁻¹z: n, and n × columns × columns."""
        q, m = self.sums.n_dummies, self.sums.sums.shape[1]
        log_determinant, scatter = np.empty(len(ratios)), np.empty((len(ratios), m, m))
        for at, own, joint in self.with_dummies(ratios):
            scatter[at] = joint[:, q:, q:]
            if q:
                # Any large enough corner gives the triangle's other blocks, though z be singular.
                corner = np.arange(q, q + m)
                joint[:, corner, corner] += 1e-100 + m * joint[:, corner, corner]
                lower = np.linalg.cholesky(joint)
                own = own + 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)[:, :q]).sum(axis=1)
                scatter[at] -= lower[:, q:, :q] @ np.swapaxes(lower[:, q:, :q], 1, 2)
            log_determinant[at] = own
            if report is not None:
                report(len(at))
        return log_determinant, scatter

    def with_dummies(
        self, ratios: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In blocks of points: their positions, log |V| so far, and the scatter of dummies and z.

        The chain is absorbed, and the crossed effects' prior precisions are on the diagonal.
        """
        crossed, diagonal = list(self.groupings.crossed), np.arange(self.sums.n_dummies)
        for at, log_determinant, joint in self._absorbed(ratios[:, list(self.groupings.chain)]):
            if crossed:
                own = np.repeat(np.maximum(ratios[at][:, crossed], 1e-100), np.diff(self.starts), 1)
                seen = joint[:, diagonal, diagonal]
                joint[:, diagonal, diagonal] = seen + np.maximum(1 / own, self._rounding)
                log_determinant = log_determinant + np.log(own).sum(axis=1)
            yield at, log_determinant, joint

    @property
    def _rounding(self) -> np.ndarray:
        """A precision below this would be lost beside the data's, and leave a singular matrix."""
        return 1e-14 * np.bincount(self.sums.dummy_sums.indices, self.sums.dummy_sums.data)

    def _absorbed(self, ratios: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        size = self.sums.within.size
        finest, which = np.unique(ratios[:, 0], return_inverse=True)
        order = np.argsort(which, kind="stable")
        ends = np.append(0, np.cumsum(np.bincount(which)))
        width = size + len(self.sums.within) * len(self.sums.weights) * (ratios.shape[1] > 1)
        for block in blocks(len(finest), width, 4 * _NUMBERS_AT_ONCE):
            log_determinants, scatters = self.sums.scatter(finest[block])
            above = self._second_level(finest[block]) if ratios.shape[1] > 1 else None
            chosen = order[ends[block.start] : ends[block.stop]]
            width = size if above is None else size + above[0].shape[1] * len(self.sums.within)
            for part in blocks(len(chosen), width, _NUMBERS_AT_ONCE):
                at = chosen[part]
                own = which[at] - block.start
                log_determinant, scatter = log_determinants[own], scatters[own]
                if above is not None:
                    log_determinant += self._absorb_above(ratios[at], scatter, *above, own)
                yield at, log_determinant, scatter

    def _second_level(self, finest: np.ndarray) -> tuple[np.ndarray, list]:
        """H and S of the second level's groups, for each ratio of the first."""
        summer, weights = self.chain.summers[0], self.sums.weights
        shares = 1 / inflation(finest[:, None], weights)
        layout = (summer.indices, summer.indptr)
        if self.sums.sums.size <= 2**12 and not self.sums.n_dummies:
            spread = (self.sums.sums[:, None] * shares.T[..., None]).reshape(len(weights), -1)
            sums = list((summer @ spread).reshape(summer.shape[0], len(finest), -1).swapaxes(0, 1))
        else:
            gathers = (
                sparse.csr_array((own[summer.indices], *layout), summer.shape) for own in shares
            )
            sums = [self.sums.gathered(gather) for gather in gathers]
        return (summer @ (weights * shares).T).T, sums

    def _absorb_above(
        self,
        ratios: np.ndarray,
        scatter: np.ndarray,
        weights: np.ndarray,
        sums: list,
        own: np.ndarray,
    ) -> np.ndarray:
        """Take the upper levels out of ``scatter``, and return what they add to log |V|."""
        weights, log_determinant = weights[own], np.zeros(len(own))
        is_sparse = sparse.issparse(sums[0])
        current = [sums[index] for index in own]
        for level in range(1, ratios.shape[1]):
            inflated = inflation(ratios[:, level, None], weights)
            log_determinant += np.log(inflated).sum(axis=1)
            shares = ratios[:, level, None] / inflated
            if is_sparse:
                scatter -= np.array([*map(scatter_of, current, shares)])
            else:
                stacked = np.asarray(current)
                scatter -= np.swapaxes(stacked * shares[..., None], 1, 2) @ stacked
            if level < len(self.chain.summers):
                summer = self.chain.summers[level]
                weights = (summer @ (weights / inflated).T).T
                if is_sparse:
                    current = [
                        summer.multiply(1 / a).tocsr() @ b
                        for a, b in zip(inflated, current, strict=True)
                    ]
                else:
                    rows = np.swapaxes(stacked / inflated[..., None], 0, 1)
                    summed = summer @ rows.reshape(len(rows), -1)
                    current = np.swapaxes(summed.reshape(len(summed), len(own), -1), 0, 1)
        return log_determinant

    def draw_effects(
        self, ratios: np.ndarray, residuals: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Each grouping's effects (n × groups), given n sets of ratios, none of them negative.

        ``residuals`` (n × columns) is the combination of z that is the response less its fixed
        part, and ``sd`` is √w. Crossed groupings cost one Cholesky decomposition for each draw.
        """
        q, groupings = self.sums.n_dummies, self.groupings
        crossed = np.empty((len(ratios), q))
        for at, _, joint in self.with_dummies(ratios) if q else ():
            lowers = np.linalg.cholesky(joint[:, :q, :q])
            scores = np.einsum("nij,nj->ni", joint[:, :q, q:], residuals[at])
            noise = sd[at, None] * rng.standard_normal((len(at), q))
            scores += np.einsum("nij,nj->ni", lowers, noise)
            for index, lower, score in zip(at, lowers, scores, strict=True):
                crossed[index] = cho_solve((lower, True), score, check_finite=False)
        effects = dict(
            zip(groupings.crossed, np.split(crossed, self.starts[1:-1], axis=1), strict=False)
        )
        effects |= {
            index: np.empty((len(ratios), groupings.counts[index])) for index in groupings.chain
        }
        for some in blocks(len(ratios), len(self.sums.weights), 2**16):
            own = ratios[some][:, list(groupings.chain)].T
            levels = self.chain.upward(
                own, self.sums.times(np.hstack([-crossed[some], residuals[some]]).T)
            )
            noises = [sd[some] * rng.standard_normal(level.inflation.shape) for level in levels]
            for index, drawn in zip(
                groupings.chain, self.chain.downward(own, levels, noises), strict=True
            ):
                effects[index][some] = drawn.T
        return [effects[index] for index in range(len(groupings))]
