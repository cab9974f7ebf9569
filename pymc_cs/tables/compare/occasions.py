"""The order in time of repeated measures, which only an autoregression needs."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import listing
from pymc_cs.engine.data.whitening import ROUNDING
from pymc_cs.tables.compare.repeated import Measures
from pymc_cs.tables.compare.result import in_order


def in_order_of_time(residuals: np.ndarray, measures: Measures, ar1: Any) -> np.ndarray | None:
    """The residuals with their columns in the order that ``ar1`` gives; None if it is False."""
    if isinstance(ar1, bool | np.bool_):
        if not ar1:
            return None
        series = residuals[:, _evident_order(measures)]
    else:
        series = residuals[:, _listed_order(ar1, measures.conditions.tolist())]
    if np.linalg.norm(series[:, 1:] + series[:, :-1]) <= ROUNDING * np.linalg.norm(measures.values):
        raise ValueError(
            "Each residual is minus the one before it, so the AR(1) covariance is singular."
        )
    return series


def _listed_order(ar1: Any, conditions: list) -> list[int]:
    listed = in_order(ar1)
    if len(listed) != len(conditions) or any(label not in listed for label in conditions):
        raise ValueError(
            f"`ar1` must be True, False, or list each of the conditions [{listing(conditions)}] "
            f"once, in order of time; got {ar1!r}."
        )
    return [conditions.index(label) for label in listed]


def _evident_order(measures: Measures) -> np.ndarray:
    """The columns' order in time, or an error if their labels do not make it plain.

    Labels are often sorted as text on their way here, so their order is not taken on trust.
    """
    conditions, columns = measures.conditions.tolist(), measures.columns
    if len(conditions) == 2:
        return np.arange(2)
    if pd.api.types.is_any_real_numeric_dtype(pd.Index(conditions)):
        order = np.argsort(conditions)
        if not _evenly_spaced(np.array(conditions, dtype=float)[order]):
            raise _unclear(conditions, "are not evenly spaced")
        return order
    if columns is None:
        raise _unclear(conditions, "of long data are not numbers")
    if not _evenly_spaced(np.flatnonzero(columns.isin(conditions))):
        raise _unclear(conditions, "have an empty column between them")
    numbers = [re.findall(r"\d+(?:\.\d+)?", str(label)) for label in conditions]
    if all(len(in_label) == 1 for in_label in numbers) and not _evenly_spaced(np.ravel(numbers)):
        raise _unclear(conditions, "are not numbered in even steps")
    return np.arange(len(conditions))


def _evenly_spaced(times: np.ndarray) -> bool:
    steps = np.diff(times.astype(float))
    return bool(np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _unclear(conditions: list, reason: str) -> ValueError:
    return ValueError(
        f"AR(1) needs occasions that are equal steps apart, but the conditions "
        f"[{listing(conditions)}] {reason}. To take them as equal steps, list them in order of "
        "time as `ar1`."
    )
