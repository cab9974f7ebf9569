"""The finest grouping of a model with slopes, absorbed for thousands of points at once.

Write a group's columns as Z = U·R with U orthonormal, and let T be Uᵀ times the other columns. The
group adds log |M| to log |V|, and TᵀM⁻¹T to their cross products, where M = I + R·ΛΛᵀ·Rᵀ. Groups
with the same R, a *pattern*, share M. M is linear in ΛΛᵀ, and the sum over groups is linear in M⁻¹,
so each step is one matrix product.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pymc_cs.engine.data.slopes import SlopeSums, summed
from pymc_cs.engine.linalg import distinct_rows

# The most numbers to keep in the map from the inverses to the cross products.
_MOST_STORED = 2**25
_RANK = 1e-14


class SharedPatterns:
    def __init__(self, sums: SlopeSums, factors: np.ndarray, which: np.ndarray) -> None:
        """``factors`` has the R of each pattern, and ``which`` each group's pattern."""
        products, (n_patterns, q, _) = sums.by_group[0], factors.shape
        self._counts, self._n_above = np.bincount(which).astype(float), products.shape[1] - q
        rotated = np.linalg.pinv(factors.mT, _RANK**0.5)[which] @ products[:, :q, q:]
        top = rotated[..., self._n_above :].reshape(len(products) * q, -1)
        self._within = sums.totals[0] - top.T @ top
        first, second = np.tril_indices(q)
        both = np.einsum("pai,paj->apij", factors[:, first], factors[:, second])
        self._to_inflation = both.reshape(-1, q * q)
        # For each group and entry (i, j) of M⁻¹, its place among the distinct entries of all.
        places = np.zeros((q, q), dtype=int)
        places[first, second] = places[second, first] = np.arange(len(first))
        places = places * n_patterns + which[:, None, None]
        self._to_top = self._map_to_top(top, places)
        self.width = 3 * len(self._to_inflation)
        if self._n_above:
            above = rotated[..., : self._n_above]
            self._within_above = summed(sums.summers[0], products[:, q:, q:] - above.mT @ rotated)
            self._to_above = self._map_to_above(rotated, places, sums.parents[0])
            self.width += self._within_above.size

    @classmethod
    def if_quicker(cls, sums: SlopeSums) -> "SharedPatterns | None":
        """None if arms have their own variances, or if the maps would be too large."""
        if len(sums.by_group) > 1:
            return None
        products, q = sums.by_group[0], sums.widths[sums.groupings.chain[0]]
        of_effects = products[:, :q, :q]
        # Equal to 13 digits of the largest entry, which is as much as the sums have.
        sizes = np.frexp(np.abs(of_effects).max(axis=(1, 2)))[1]
        digits = np.round(np.ldexp(of_effects.reshape(len(sizes), -1), 42 - sizes[:, None]))
        firsts, which = distinct_rows(np.column_stack([digits, sizes]))
        filled = np.count_nonzero(products[:, :q].any(axis=1), axis=1)
        if q * q * min(np.sum(filled**2), len(firsts) * products.shape[2] ** 2) > _MOST_STORED:
            return None
        values, axes = np.linalg.eigh(of_effects[firsts])
        values[values < _RANK * values[:, -1:]] = 0
        return cls(sums, np.sqrt(values)[..., None] * axes.mT, which)

    def _map_to_top(self, top: np.ndarray, places: np.ndarray) -> Any:
        """Entries of the inverses × flat cross products; dense, unless most of it is zero."""
        (_, q, _), width, n_entries = places.shape, top.shape[1], len(self._to_inflation)
        rows = sparse.coo_array(top)
        group, effect = np.divmod(rows.row, q)
        columns = places[group, effect] * width + rows.col[:, None]
        partners = group[:, None] * q + np.arange(q)
        entries = np.repeat(rows.data, q), (columns.ravel(), partners.ravel())
        left = sparse.csr_array(entries, shape=(n_entries * width, len(top)))
        if n_entries * width**2 <= _MOST_STORED // 2:
            return (left @ top).reshape(n_entries, -1)
        return (left @ rows.tocsr()).reshape(n_entries, -1).tocsc()

    def _map_to_above(self, rotated: np.ndarray, places: np.ndarray, parents: np.ndarray) -> Any:
        """The next level's flat products × entries of the inverses."""
        n_above, width = self._n_above, rotated.shape[2]
        group, effect, column = np.nonzero(rotated)
        values = rotated[group, :, :n_above] * rotated[group, effect, column][:, None, None]
        rows = (parents[group, None] * n_above + np.arange(n_above)) * width + column[:, None]
        rows, entries = np.broadcast_arrays(rows[:, None], places[group, effect][..., None])
        shape = (self._within_above.size, len(self._to_inflation))
        return sparse.csr_array((values.ravel(), (rows.ravel(), entries.ravel())), shape=shape)

    def absorb(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log |V|, the top columns' cross products, and the next level's products, given Λ."""
        q, _, n = root.shape
        covariance = np.einsum("ikn,jkn->ijn", root, root).reshape(q * q, n)
        entries = self._to_inflation @ covariance
        pivots = _invert_with_identity(entries.reshape(-1, len(self._counts), n), q)
        joint = np.ascontiguousarray(entries.T @ self._to_top).reshape(n, *self._within.shape)
        joint += self._within
        above = np.zeros(0)
        if self._n_above:
            above = (self._to_above @ entries).reshape(*self._within_above.shape, n)
            above += self._within_above[..., None]
        return self._counts @ np.log(pivots, out=pivots), joint, above


def _invert_with_identity(entries: np.ndarray, q: int) -> np.ndarray:
    """Replace the lower triangles of matrices A by those of (I + A)⁻¹, and return each |I + A|.

    It is the sweep operator, entry by entry, since LAPACK is slow for many tiny matrices.
    """

    def at(i: int, j: int) -> np.ndarray:
        return entries[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]

    determinant = np.ones(entries.shape[1:])
    for k in range(q):
        pivot = at(k, k)
        np.maximum(pivot, 0, out=pivot)
        pivot += 1
        determinant *= pivot
        np.divide(-1, pivot, out=pivot)
        scaled = {i: at(i, k) * pivot for i in range(q) if i != k}
        for i, multiple in scaled.items():
            for j in filter(lambda j: j <= i, scaled):
                np.add(at(i, j), multiple * at(j, k), out=at(i, j))
        for i, multiple in scaled.items():
            np.negative(multiple, out=at(i, k))
    np.negative(entries, out=entries)
    return determinant
