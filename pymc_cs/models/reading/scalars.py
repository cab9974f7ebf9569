"""The scalar functions of the parameters θ that a model's means and scales are made of."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: The number of the scalar that is always one. The entries of θ follow it.
ONE = 0


class _Derivation(NamedTuple):
    """How some consecutive scalars are computed from earlier ones."""

    made: slice
    function: Callable[[np.ndarray], np.ndarray]
    #: Pairs of a scalar that the step makes and one that it needs.
    edges: np.ndarray


class Scalars:
    """A growing list of functions of θ, known by their numbers. Values are points × scalars."""

    def __init__(self, n_entries: int) -> None:
        self.count = 1 + n_entries
        self._derivations: list[_Derivation] = []
        self._products: dict[tuple[int, int], int] = {}

    def add(
        self,
        count: int,
        function: Callable[[np.ndarray], np.ndarray],
        edges: tuple[np.ndarray, ...],
    ) -> np.ndarray:
        """The numbers of new scalars. ``edges`` pairs their positions with what each one needs."""
        start, self.count = self.count, self.count + count
        made, needed = (side.ravel() for side in np.broadcast_arrays(*edges))
        self._derivations.append(
            _Derivation(slice(start, self.count), function, np.stack([start + made, needed]))
        )
        return np.arange(start, self.count)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The scalars that are these products. Each is made once, so equal ones share a number."""
        low, result = np.minimum(left, right), np.maximum(left, right)
        if (both := low != ONE).any():
            base = self.count
            distinct, inverse = np.unique(low[both] * base + result[both], return_inverse=True)
            pairs = [divmod(code, base) for code in distinct.tolist()]
            if new := [pair for pair in pairs if pair not in self._products]:
                sides = np.array(new)
                numbers = self.add(
                    len(new),
                    lambda values: values[:, sides[:, 0]] * values[:, sides[:, 1]],
                    (np.arange(len(new))[:, None], sides),
                )
                self._products.update(zip(new, numbers.tolist(), strict=True))
            result[both] = np.array([self._products[pair] for pair in pairs])[inverse]
        return result

    def at(self, entries: np.ndarray) -> np.ndarray:
        """The values of all the scalars, given points × the entries of θ."""
        values = np.empty((len(entries), self.count), order="F")
        values[:, ONE], values[:, 1 : 1 + entries.shape[1]] = 1, entries
        for step in self._derivations:
            values[:, step.made] = step.function(values)
        return values

    def edges_from(self, used: np.ndarray) -> np.ndarray:
        """Every pair of a scalar and one that it needs, on the way from these down to θ."""
        reached = np.zeros(self.count, dtype=bool)
        reached[used] = True
        edges = [np.zeros((2, 0), dtype=int)]
        for step in reversed(self._derivations):
            edges.append(step.edges[:, reached[step.edges[0]] & (step.edges[1] != ONE)])
            reached[edges[-1][1]] = True
        return np.hstack(edges)
