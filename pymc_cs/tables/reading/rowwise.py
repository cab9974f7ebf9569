"""Whether a formula's variable can be computed for each row without seeing the others.

No trial on a few rows can show that: a running sum, or a change from a group's first value, passes
most. So only operations that are known to work row by row are accepted.
"""

import ast
from collections.abc import Iterable
from functools import lru_cache

from pymc_cs.tables.reading.evaluation import METHODS_FOR_GAPS, is_ufunc
from pymc_cs.tables.reading.expressions import Variable, reads_columns
from pymc_cs.tables.reading.functions import ELEMENTWISE, FACTOR_MAKERS

# These work row by row in all their arguments, as NumPy's ufuncs do.
_IN_ALL = {
    *ELEMENTWISE,
    *("I", "ifelse", "is.na", "interaction", "np.where", "np.clip", "np.select", "np.isclose"),
}
# These do in their first argument. The stateful ones remember what the fitted rows taught them.
_IN_THE_FIRST = {
    *FACTOR_MAKERS,
    *("bs", "cc", "cr", "cs", "ns", "center", "poly", "scale", "standardize", "round"),
    *("np.round", "np.around", "np.isin", "np.digitize", "np.interp", "np.nan_to_num", "np.sinc"),
    *("np.asarray", "np.array", "np.float64", "np.int64", "np.datetime64", "np.timedelta64"),
}
_METHODS = {
    *METHODS_FOR_GAPS,
    *("abs", "astype", "between", "clip", "isin", "map", "pow", "replace", "round"),
    *("eq", "ne", "lt", "le", "gt", "ge", "to_numpy", "total_seconds", "day_name", "month_name"),
    *("contains", "endswith", "startswith", "lower", "upper", "strip", "len"),
}


@lru_cache(maxsize=256)
def is_rowwise(variable: Variable) -> bool:
    return variable.tree is None or (bool(variable.columns) and _is_rowwise(variable.tree))


def require_rowwise(variables: Iterable[Variable]) -> None:
    for variable in variables:
        if not is_rowwise(variable):
            raise not_rowwise_error(variable)


def not_rowwise_error(variable: Variable) -> ValueError:
    return ValueError(
        f"The term {variable.name!r} depends on other rows, or uses a function that may, so it "
        "cannot be computed for these rows alone. Add it to the data as a column and fit again."
    )


def _is_rowwise(node: ast.AST) -> bool:
    settings: list[ast.expr] = []
    match node:
        case ast.Name() | ast.Constant():
            return True
        case ast.BinOp(left, operator, right) if not isinstance(operator, ast.MatMult):
            operands = [left, right]
        case ast.Compare(left, [ast.In() | ast.NotIn()], settings):
            operands = [left]
        case ast.Compare(left, [_], [right]):
            operands = [left, right]
        case ast.UnaryOp(_, operand) | ast.Attribute(operand, "values" | "str" | "dt"):
            operands = [operand]
        case ast.Attribute(ast.Attribute(operand, "dt")):
            operands = [operand]
        case ast.List(operands) | ast.Tuple(operands):
            pass
        case ast.Call(function, positional, keywords):
            name, given = ast.unparse(function), [*positional, *(item.value for item in keywords)]
            if name in _IN_ALL or is_ufunc(name):
                operands = given
            elif name in _IN_THE_FIRST:
                operands, settings = given[:1], given[1:]
            elif isinstance(function, ast.Attribute) and function.attr in _METHODS:
                operands, settings = [function.value], given
            else:  # a constant, unless it makes up a value for each row
                is_made_up = name.startswith(("np.random", "np.arange", "np.tile", "np.repeat"))
                return not reads_columns(node) and not is_made_up
        case _:
            return not reads_columns(node)
    return all(map(_is_rowwise, operands)) and not any(map(reads_columns, settings))
