"""What a formula's code can call: formulaic's transforms, NumPy, and the common names of R."""

import builtins
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform


@dataclass(frozen=True, eq=False)
class AsFactor:
    """Values that a formula marks as a factor, and how it wants them coded.

    The wishes are met only when the design is learned: a few new rows need not show every level.
    """

    values: Any
    contrasts: Any = None
    levels: list | None = None
    reference: Any = None
    spans_intercept: bool = True

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("compare the column itself, not the factor made of it")


def _coded(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> AsFactor:
    marked = _factor(data, levels)
    return replace(marked, contrasts=contrasts, spans_intercept=spans_intercept)


def _factor(x: Any, levels: Any = None, *, ordered: bool = False) -> AsFactor:
    """Ordered or not, a factor spans the same columns."""
    marked = x if isinstance(x, AsFactor) else AsFactor(x)
    return marked if levels is None else replace(marked, levels=list(levels))


def _relevel(x: Any, ref: Any) -> AsFactor:
    return replace(_factor(x), reference=ref)


def _interaction(*parts: Any, drop: bool = True) -> AsFactor:
    """Labelled by tuples, since joining the labels as text could make two cells one."""
    values = (pd.Series(_factor(part).values).tolist() for part in parts)
    return AsFactor(pd.Series(list(zip(*values, strict=True))))


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> AsFactor:
    buckets = TRANSFORMS["hashed"](data, levels, **options).__wrapped__
    return AsFactor(buckets, contrasts, spans_intercept=options.get("spans_intercept", False))


def _as_numeric(x: Any) -> Any:
    if isinstance(x, AsFactor) or getattr(x, "dtype", np.dtype(float)).kind in "mM":
        raise TypeError("convert this column to numbers in the data")
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise TypeError("a factor could give its values or its codes; convert it in the data")
    return np.asarray(x, dtype=float)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


@stateful_transform
def _natural_spline(x: Any, df: int = 1, knots: Any = None, _state: Any = None) -> dict:
    """R's ``ns``: the natural cubic splines that are zero at the smallest fitted value."""
    if not _state:
        inner = np.quantile(x, np.arange(1, df) / df) if knots is None else np.atleast_1d(knots)
        _state["knots"] = np.concatenate([[np.min(x)], np.sort(inner), [np.max(x)]])
    from scipy.interpolate import CubicSpline

    knots, x = _state["knots"], np.asarray(x, dtype=float)
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    values = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    return dict(enumerate(values.T, 1))


def as_number(value: Any) -> Any:
    """Booleans count as 0 and 1 in arithmetic, where NumPy would take ``+`` for "or"."""
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def is_in(values: Any, among: Any) -> pd.Series:
    return pd.Series(values).isin(among if pd.api.types.is_list_like(among) else [among])


_NUMPY = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "floor", "trunc", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    "ceiling": np.ceil,
}

#: These work row by row in all their arguments.
ELEMENTWISE = {
    **{name: TRANSFORMS[name] for name in ("log10", "log2", "exp", "exp2")},
    **_NUMPY,
    "log": _log,
    "exp10": lambda x: np.power(10.0, x),
    "abs": abs,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
}

#: These mark their first argument as a factor.
FACTOR_MAKERS = {
    "C": _coded,
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered", "as.character"), _factor),
    "relevel": _relevel,
    "hashed": _hashed,
}

FUNCTIONS = {
    **{name: value for name, value in TRANSFORMS.items() if name != "Q"},
    **ELEMENTWISE,
    **FACTOR_MAKERS,
    "interaction": _interaction,
    "ifelse": np.where,
    "ns": _natural_spline,
    "c": lambda *values: list(values),
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
}

CONSTANTS = {"pi": np.pi, "TRUE": True, "FALSE": False, "T": True, "F": False}
#: The names that can stand as values, and so need not be columns.
VALUES = {*CONSTANTS, "Treatment", "Sum", "Helmert", "Diff", "Poly", "int", "float", "str", "bool"}


def is_known(dotted: str) -> bool:
    """Whether a name such as ``np.log`` or ``as.factor`` is one of these."""
    root, *attributes = dotted.split(".")
    if dotted in FUNCTIONS:
        return True
    found = FUNCTIONS.get(root) if root in ("np", "contr") else getattr(builtins, root, None)
    for attribute in attributes:
        found = getattr(found, attribute, None)
    return found is not None
