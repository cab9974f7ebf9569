"""A response's logarithm or root, and summaries on the scale that it had before."""

from typing import NamedTuple

import numpy as np


class Affine(NamedTuple):
    slope: float = 1.0
    shift: float = 0.0

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return (values - self.shift) / self.slope


class Transform(NamedTuple):
    """The response is outer(argument^power), or outer(log argument) if the power is 0.

    The ``argument`` is inner(original). Those two are held as the formula spells them.
    """

    outer: Affine
    power: float
    inner: Affine
    argument: str
    original: str

    @property
    def is_log(self) -> bool:
        return self.power == 0

    def original_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        """From rows of symmetric quantiles of the response. A negative root counts as zero."""
        values = self.outer.inverse(quantiles)
        with np.errstate(over="ignore"):
            values = np.exp(values) if self.is_log else np.maximum(values, 0) ** (1 / self.power)
        return np.sort(self.inner.inverse(values), axis=1)

    def ratio_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        """Of a ratio of a logarithm's arguments, from those of a difference in the response."""
        with np.errstate(over="ignore"):
            return np.sort(np.exp(quantiles / self.outer.slope), axis=1)
