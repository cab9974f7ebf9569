"""The two dyestuff data sets: six batches of five samples each.

Both are from G. E. P. Box and G. C. Tiao, *Bayesian Inference in Statistical Analysis* (1973),
chapter 5, with the names and values that R's lme4 gives them.
"""

import numpy as _np
import pandas as _pd

__all__ = ["dyestuff", "dyestuff2"]

_DYESTUFF = [
    [1545, 1440, 1440, 1520, 1580],
    [1540, 1555, 1490, 1560, 1495],
    [1595, 1550, 1605, 1510, 1560],
    [1445, 1440, 1595, 1465, 1545],
    [1595, 1630, 1515, 1635, 1625],
    [1520, 1455, 1450, 1480, 1445],
]
_DYESTUFF2 = [
    [7.298, 3.846, 2.434, 9.566, 7.990],
    [5.220, 6.556, 0.608, 11.788, -0.892],
    [0.110, 10.386, 13.434, 5.510, 8.166],
    [2.212, 4.852, 7.092, 9.288, 4.980],
    [0.282, 9.014, 4.458, 9.446, 7.198],
    [1.722, 4.782, 8.106, 0.758, 3.758],
]


def dyestuff(*, cut: bool = False, wide: bool = False) -> _pd.DataFrame:
    """Yields of dyestuff, in grams of standard colour. Batches differ clearly.

    Parameters
    ----------
    cut : bool
        Remove the last sample of batch E and the last two of batch F, to make the groups unequal.
    wide : bool
        Return batches × samples, with NaN for what is cut, in place of ``Batch`` and ``Yield``
        columns.

    Examples
    --------
    >>> cs.datasets.dyestuff(cut=True).shape, cs.datasets.dyestuff(wide=True).shape
    ((27, 2), (6, 5))
    """
    return _frame(_DYESTUFF, cut, wide)


def dyestuff2(*, cut: bool = False, wide: bool = False) -> _pd.DataFrame:
    """Simulated yields whose batch means differ less than chance would have them.

    The within-batch correlation is therefore estimated as negative. The parameters are those of
    :func:`dyestuff`.
    """
    return _frame(_DYESTUFF2, cut, wide)


def _frame(rows: list, cut: bool, wide: bool) -> _pd.DataFrame:
    values, batches = _np.array(rows, dtype=float), list("ABCDEF")
    if cut:
        values[4, 4:] = values[5, 3:] = _np.nan
    if wide:
        samples = _pd.RangeIndex(1, 6, name="Sample")
        return _pd.DataFrame(values, _pd.Index(batches, name="Batch"), samples)
    long = _pd.DataFrame({"Batch": _np.repeat(batches, 5), "Yield": values.ravel()})
    return long.dropna().reset_index(drop=True)
