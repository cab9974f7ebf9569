"""A function's values at every combination of some knots, each computed only once."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np


def mesh(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of the axes' values, with the coordinates along a last axis."""
    points = np.empty((*map(len, axes), len(axes)))
    for index, values in enumerate(axes):
        points[..., index] = values.reshape(-1, *[1] * (len(axes) - index - 1))
    return points


def along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """The values, with the matrix applied along one axis."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    flat = values.reshape(-1, values.shape[axis], int(np.prod(after)))
    result = flat[..., 0] @ matrix.T if flat.shape[2] == 1 else matrix @ flat
    return result.reshape(*before, len(matrix), *after)


def outer(vectors: Sequence[np.ndarray]) -> np.ndarray:
    """The product of one entry from each vector, for every combination."""
    return reduce(np.multiply.outer, vectors)


class Lattice:
    """``values`` has an axis for each coordinate, and a last one for the function's outputs."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function
        self.knots: list[np.ndarray] = []
        self.values: np.ndarray = np.zeros(0)

    def set_knots(self, knots: Sequence[np.ndarray]) -> None:
        """Evaluate what is new. Each axis's knots must be sorted, and include the earlier ones."""
        points = mesh(knots)
        is_new = np.ones(points.shape[:-1], dtype=bool)
        old = np.ix_(*map(np.searchsorted, knots, self.knots))
        if self.knots:
            is_new[old] = False
        found = self._function(points[is_new]).reshape(int(is_new.sum()), -1)
        values = np.empty((*is_new.shape, found.shape[1]))
        values[is_new] = found
        if self.knots:
            values[old] = self.values
        self.knots, self.values = list(knots), values
