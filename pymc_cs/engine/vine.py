"""A covariance matrix from sds and partial correlations (a C-vine), which are given as probits."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr


class Tails(NamedTuple):
    """Φ and 1 − Φ of the coordinates, each to all its digits."""

    below: Any
    above: Any

    @classmethod
    def of(cls, probits: np.ndarray) -> "Tails":
        tail = ndtr(-np.abs(probits))
        return cls(np.where(probits < 0, tail, 1 - tail), np.where(probits < 0, 1 - tail, tail))


def vine_entries(
    sds: list[Any], pairs: list[tuple[int, int]], below: Any, above: Any
) -> dict[tuple[int, int], Any]:
    """Of a covariance's Cholesky factor. The last two are (1 ± each partial correlation)/2."""
    entries, left = {}, list(sds)
    for index, (first, second) in enumerate(pairs):
        entries[second, first] = left[second] * (below[index] - above[index])
        left[second] = left[second] * 2 * (below[index] * above[index]) ** 0.5
    return entries | {(index, index): value for index, value in enumerate(left)}
