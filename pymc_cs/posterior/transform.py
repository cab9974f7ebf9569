"""A response's logarithm or root, and summaries on the scale that it had before."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_cs.posterior.noted import with_notes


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

    def undone(self, table: pd.DataFrame, are_differences: bool) -> pd.DataFrame:
        """A summary of means on the original scale, or of a logarithm's differences as ratios.

        Only the quantiles carry over: the exponential of a Student t has no mean. The summary's
        first note must be the one on its scale. A negative root counts as zero.
        """
        names = table.columns[2:-1]
        quantiles = table[names].to_numpy()
        with np.errstate(over="ignore"):
            if are_differences:
                quantiles = np.exp(quantiles / self.outer.slope)
            elif self.is_log:
                quantiles = self.inner.inverse(np.exp(self.outer.inverse(quantiles)))
            else:
                roots = np.maximum(self.outer.inverse(quantiles), 0)
                quantiles = self.inner.inverse(roots ** (1 / self.power))
        result = pd.DataFrame(np.sort(quantiles, axis=1), table.index, names)
        scale = self.original
        if are_differences:
            scale, above = f"ratio of {self.argument}", table["prob_positive"].to_numpy()
            if self.outer.slope < 0:
                above = np.where(table["sd"] == 0, table["mean"] < 0, 1 - above)
            result["prob_above_one"] = above
            if "trend" in table.attrs:
                scale += f" per unit of {table.attrs['trend']}"
        note = f"Transformed back from {table.attrs['scale']} to {'a ' * are_differences}{scale}."
        return with_notes(result, table.attrs | {"scale": scale}, [note, *table.attrs["notes"][1:]])
