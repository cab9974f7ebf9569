"""What a formula's code can call: formulaic's transforms, NumPy, and the common names of R."""

import builtins
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce, wraps
from numbers import Real
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from formulaic.transforms.contrasts import Contrasts

from pymc_cs._arguments.memory import require_memory
from pymc_cs.tables.reading import limits, operators


@dataclass(frozen=True, eq=False)
class AsFactor:
    """Values that a formula marks as a factor, and the coding that it asks for.

    The coding is applied only when the design is learned: a few new rows need not show every level.
    """

    values: Any
    contrasts: Any = None
    levels: list | None = None
    reference: Any = None
    spans_intercept: bool = True

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("use the column itself, not the factor made of it")


@dataclass(frozen=True)
class RContrasts:
    """One of R's ``contr.*`` functions, whose first argument is the number of levels.

    Called without that number, it takes formulaic's arguments, in which ``base`` is a label.
    """

    name: str
    n_levels: int | None = None
    #: The baseline's place, counted from 1, or a polynomial's scores.
    setting: Any = None

    def __call__(self, n: Any = None, *arguments: Any, **options: Any) -> Any:
        if n is None or isinstance(n, str | list | tuple | bool):
            given = arguments if n is None else (n, *arguments)
            options = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in options.items()}
            return getattr(TRANSFORMS["contr"], self.name)(*given, **options)
        keyword = {"treatment": "base", "poly": "scores"}.get(self.name)
        settings = [*arguments, *options.values()]
        if np.ndim(n) or set(options) - {keyword} or len(settings) > bool(keyword):
            further = f", and then `{keyword}`" if keyword else ""
            raise TypeError(f"contr.{self.name} takes the number of levels{further}")
        return RContrasts(self.name, n, *settings)

    def for_levels(self, levels: list) -> Contrasts:
        make = getattr(TRANSFORMS["contr"], self.name)
        if self.n_levels not in (None, len(levels)):
            raise ValueError(
                f"as in R, {self.n_levels} is the number of levels, and the fitted rows have "
                f"{len(levels)}. To name a baseline, write Treatment(level)."
            )
        if self.setting is None:
            return make()
        if self.name == "poly":
            return make(list(self.setting))
        if self.setting not in range(1, len(levels) + 1):
            raise ValueError(f"as in R, `base` is a level's place, from 1 to {len(levels)}.")
        return make(levels[int(self.setting) - 1])


def _coded(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> AsFactor:
    marked = _factor(data, levels)
    return replace(marked, contrasts=contrasts, spans_intercept=spans_intercept)


def _factor(x: Any, levels: Any = None, *, ordered: bool = False) -> AsFactor:
    """R's ``factor``. Whether it is ordered does not change the columns that it spans."""
    marked = x if isinstance(x, AsFactor) else AsFactor(x)
    return marked if levels is None else replace(marked, levels=pd.Index(list(levels)).tolist())


def _relevel(x: Any, ref: Any) -> AsFactor:
    return replace(_factor(x), reference=ref)


def _interaction(*parts: Any, drop: bool = True) -> AsFactor:
    """A factor of tuples, since joining the labels as text could make two cells one."""
    values = [pd.Series(_factor(part).values) for part in parts]
    cells = pd.Series(list(zip(*(part.tolist() for part in values), strict=True)))
    return AsFactor(cells.mask(np.any([part.isna() for part in values], axis=0)))


def _group_average(x: Any, *groups: Any) -> np.ndarray:
    """R's ``ave``: the mean of x in each row's combination of the groups."""
    if not groups:
        return np.full(len(x), np.mean(x))
    keys = [np.asarray(_factor(part).values) for part in groups]
    return pd.Series(_as_numeric(x)).groupby(keys, sort=False).transform("mean").to_numpy()


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> AsFactor:
    buckets = pd.Series(TRANSFORMS["hashed"](data, levels, **options).__wrapped__)
    buckets = buckets.astype(object).mask(np.asarray(pd.isna(data)))
    return AsFactor(buckets, contrasts, spans_intercept=options.get("spans_intercept", False))


def _as_numeric(x: Any) -> Any:
    if isinstance(x, AsFactor) or getattr(x, "dtype", np.dtype(float)).kind in "mM":
        raise TypeError("convert this column to numbers in the data")
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise TypeError("a factor could give its values or its codes; convert it in the data")
    return np.asarray(x, dtype=float)


def _log(x: Any, base: Any = None) -> Any:
    """The logarithm, exact at the powers of 2 and of 10 as R's is."""
    if np.ndim(base) == 0 and base in (2, 10):
        return np.log2(x) if base == 2 else np.log10(x)
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Any, digits: int = 0) -> Any:
    """The nearer of the two candidates, as in R: 0.15 is stored below 0.15, and so goes to 0.1."""
    x, scale = operators.as_number(x), 10.0**digits
    if digits == 0:
        return np.round(x)
    below = np.floor(x * scale)
    down, up = below / scale, np.ceil(x * scale) / scale
    is_down = (x - down < up - x) | ((x - down == up - x) & (below % 2 == 0))
    return np.where(is_down, down, up).astype(np.asarray(x).dtype)[()]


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


def _limited(basis: Callable) -> Callable:
    """A polynomial or spline basis that refuses too many columns before it makes them."""

    @wraps(basis)
    def checked(x: Any, *arguments: Any, **options: Any) -> Any:
        asked = (*arguments[:1], options.get("df"), options.get("degree"))
        width = max((float(item) for item in asked if isinstance(item, Real)), default=1)
        if width > limits.MOST_COEFFICIENTS:
            raise ValueError(
                f"it has {width:,.0f} columns, and the limit is {limits.MOST_COEFFICIENTS:,}"
            )
        require_memory(4 * width * np.size(x), "its columns", "Ask for fewer")
        return basis(x, *arguments, **options)

    return checked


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
    "as.integer": lambda x: np.trunc(_as_numeric(x)) + 0 * _as_numeric(x),  # NaN at infinity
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
    "contr": SimpleNamespace(
        **{name: RContrasts(name) for name in ("treatment", "SAS", "sum", "helmert", "poly")},
        **{name: getattr(TRANSFORMS["contr"], name) for name in ("diff", "custom")},
    ),
    "ifelse": operators.ifelse,
    "is.na": operators.is_na,
    "round": _round,
    **{name: _limited(TRANSFORMS[name]) for name in ("poly", "bs", "cc", "cr", "cs")},
    "ns": _limited(_natural_spline),
    "c": operators.concatenate,
    "ave": _group_average,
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
    target = FUNCTIONS.get(root) if root in ("np", "contr") else getattr(builtins, root, None)
    for attribute in attributes:
        target = getattr(target, attribute, None)
    return target is not None
