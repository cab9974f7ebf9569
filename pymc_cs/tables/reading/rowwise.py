"""Whether a formula's term can be computed for each row without seeing the others.

No trial on a few rows can show that: a running sum, or a change from a group's first value, passes
most. So only operations that are known to work row by row are accepted.
"""

import ast
from collections.abc import Collection
from typing import Any

import numpy as np

from pymc_cs.tables.reading.formula import QUOTED_NAME, names_read, python_of

# These work row by row in all their arguments, as NumPy's ufuncs do.
_ELEMENTWISE = {
    *("I", "log", "log10", "log2", "exp", "exp10", "exp2", "abs"),
    *("np.where", "np.clip", "np.select", "np.isclose"),
}
# These do in their first argument. formulaic's own remember what they learned from the fitted rows.
_IN_THE_FIRST = {
    *("C", "bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize", "hashed", "round"),
    *("np.round", "np.around", "np.isin", "np.digitize", "np.interp", "np.nan_to_num", "np.sinc"),
    *("np.asarray", "np.array", "np.float64", "np.int64"),
}
_METHODS = {
    *("abs", "astype", "between", "clip", "fillna", "isin", "map", "pow", "replace", "round"),
    *("eq", "ne", "lt", "le", "gt", "ge", "to_numpy"),
    *("contains", "endswith", "startswith", "lower", "upper", "strip", "len"),
}


def first_not_rowwise(terms: Any, columns: Collection[str]) -> str | None:
    """The first factor of these terms that may depend on other rows."""
    names = {*columns, QUOTED_NAME}
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "python" and not _is_rowwise(python_of(factor)[0], names):
            return factor.expr
    return None


def _is_constant(node: ast.AST, columns: set[str]) -> bool:
    return columns.isdisjoint(names_read(node))


def _is_rowwise(node: ast.AST, columns: set[str]) -> bool:
    if isinstance(node, ast.Name) or _is_constant(node, columns):
        return True
    settings: list[ast.expr] = []
    match node:
        case ast.BinOp(left, operator, right) if not isinstance(operator, ast.MatMult):
            operands = [left, right]
        case ast.Compare(left, [operator], [right]) if not isinstance(operator, ast.In | ast.NotIn):
            operands = [left, right]
        case ast.UnaryOp(_, operand) | ast.Attribute(operand, "values" | "str"):
            operands = [operand]
        case ast.List(operands) | ast.Tuple(operands):
            pass
        case ast.Call(function, positional, keywords):
            name, given = ast.unparse(function), [*positional, *(item.value for item in keywords)]
            if name in _ELEMENTWISE or _is_ufunc(name):
                operands = given
            elif name in _IN_THE_FIRST:
                operands, settings = given[:1], given[1:]
            elif isinstance(function, ast.Attribute) and function.attr in _METHODS:
                operands, settings = [function.value], given
            else:
                return False
        case _:
            return False
    return all(_is_rowwise(item, columns) for item in operands) and all(
        _is_constant(item, columns) for item in settings
    )


def _is_ufunc(name: str) -> bool:
    found = getattr(np, name[3:], None) if name.startswith("np.") else None
    return isinstance(found, np.ufunc) and found.signature is None
