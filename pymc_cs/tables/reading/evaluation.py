"""A variable's code, run on columns that may have gaps.

R's operators treat a missing value as R does. Any other function sees only the rows in which all
its arguments have a value, and its result is missing in the others.
"""

import ast
import copy
import re
from collections.abc import Callable
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from pymc_cs._arguments.labels import LONG_INTEGER
from pymc_cs.tables.reading import operators
from pymc_cs.tables.reading.columns import Columns, State
from pymc_cs.tables.reading.expressions import Variable, reads_columns, safe_name
from pymc_cs.tables.reading.functions import CONSTANTS, ELEMENTWISE, FACTOR_MAKERS, FUNCTIONS
from pymc_cs.tables.reading.kinds import Kind, as_series, kind_of

_HELPERS = {
    "_as_number": operators.as_number,
    "_power": operators.power,
    "_compare": operators.compare,
    "_is_in": operators.is_in,
    "_and": operators.logical_and,
    "_or": operators.logical_or,
    "_not": operators.logical_not,
}
_LOGICAL = {ast.BitAnd: "_and", ast.BitOr: "_or"}
_COMPARISONS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}
#: The functions and methods that are given the missing values too.
_TAKE_GAPS = {
    *FACTOR_MAKERS,
    *("I", "interaction", "ifelse", "is.na", "_as_number"),
    *("np.isnan", "np.nan_to_num", "np.fmin", "np.fmax"),
}
_PLACES_IN_R = re.compile(r"[1-9]\d*(:\d+)?|c\(.*")
METHODS_FOR_GAPS = {"fillna", "isna", "isnull", "notna", "notnull"}


def evaluate(variable: Variable, columns: Columns, state: State) -> Any:
    """Whatever the variable's code returns. An empty ``state`` is filled."""
    inputs = [columns.variables[name] for name in variable.columns]
    if any(kind_of(column) is Kind.LONG for column in inputs):
        try:
            return run(variable, [as_series(column, exact=True) for column in inputs], state)
        except ValueError:  # most of NumPy's functions need floats
            pass
    return run(variable, [as_series(column) for column in inputs], state)


def run(variable: Variable, series: list, state: State) -> Any:
    names = {safe_name(position): values for position, values in enumerate(series)}
    skip_gaps = partial(_skipping_gaps, len(series[0]) if series else 0)
    scope = {**FUNCTIONS, **CONSTANTS, **_HELPERS, **names, "_states": state, "_skip": skip_gaps}
    try:
        with np.errstate(all="ignore"):
            return eval(_compiled(variable), scope)
    except Exception as error:
        reason = re.sub(r"^_\w+\(\)", "a function", str(error))  # by a name that users never see
        if isinstance(error, NameError):
            reason = (
                f"formulas have no function {error.name!r}. Add the term to the data as a column"
            )
        if "truth value" in reason:
            reason = "a column stands for one value. Row by row, use pmin, pmax or ifelse"
        for position, name in reversed(list(enumerate(variable.columns))):
            reason = reason.replace(safe_name(position), name)
        raise ValueError(f"The term {variable.name!r} cannot be evaluated: {reason}.") from error


def _skipping_gaps(n_rows: int, function: Callable, *operands: Any) -> Any:
    """The function of the rows in which every operand has a value, spread back over all rows."""
    has_rows = [getattr(operand, "shape", ())[:1] == (n_rows,) for operand in operands]
    present = np.ones(n_rows, dtype=bool)
    for operand, is_column in zip(operands, has_rows, strict=True):
        if is_column and (gaps := pd.isna(np.asarray(operand))).any():
            present &= ~gaps.reshape(n_rows, -1).any(axis=1)
    if present.all():
        return function(*operands)
    if not present.any():
        return pd.Series(np.full(n_rows, np.nan))
    pairs = zip(operands, has_rows, strict=True)
    result = function(*(_rows(item, present) if is_column else item for item, is_column in pairs))
    return _spread(result, present)


def _rows(values: Any, present: np.ndarray) -> Any:
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values[present]
    values = values[present].reset_index(drop=True)
    return values.astype(bool) if str(getattr(values, "dtype", "")) == "boolean" else values


def _spread(result: Any, present: np.ndarray) -> Any:
    """A result for the present rows, with gaps in the others. A summary is left as it is."""
    if isinstance(result, FactorValues):
        return FactorValues(_spread(result.__wrapped__, present), result.__formulaic_metadata__)
    if isinstance(result, dict | pd.DataFrame):
        return {name: _spread(part, present) for name, part in result.items()}
    if np.shape(result)[:1] != (present.sum(),):
        return result
    if np.ndim(result) == 2:
        return np.column_stack([_spread(part, present) for part in np.transpose(result)])
    series = pd.Series(result).set_axis(np.flatnonzero(present))
    if series.dtype.kind == "b":
        series = series.astype("boolean")
    elif series.dtype.kind in "iu" and series.abs().max() >= LONG_INTEGER:
        series = series.astype(object)
    return series.reindex(pd.RangeIndex(len(present)))


@lru_cache(maxsize=256)
def _compiled(variable: Variable) -> CodeType:
    assert variable.tree is not None
    tree = _AsInR().visit(copy.deepcopy(variable.tree))
    return compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def is_ufunc(name: str) -> bool:
    function = getattr(np, name[3:], None) if name.startswith("np.") else None
    return isinstance(function, np.ufunc) and function.signature is None


def _takes_gaps(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and (
        ast.unparse(node.func) in _TAKE_GAPS or getattr(node.func, "attr", "") in METHODS_FOR_GAPS
    )


class _AsInR(ast.NodeTransformer):
    """Replaces Python's operators with R's, and gives each stateful call its state."""

    def __init__(self) -> None:
        self._n_stateful = 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if function := _LOGICAL.get(type(node.op)):
            return _call(function, left, right)
        left, right = _call("_as_number", left), _call("_as_number", right)
        if isinstance(node.op, ast.Pow):
            return _call("_power", left, right)
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert):
            return _call("_not", operand)
        return ast.UnaryOp(node.op, _call("_as_number", operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if len(node.ops) > 1:
            raise SyntaxError("join comparisons with &, as in (a < x) & (x < b)")
        sides, name = map(self.visit, (node.left, *node.comparators)), type(node.ops[0]).__name__
        if name in _COMPARISONS:
            return _call("_compare", ast.Constant(_COMPARISONS[name]), *sides)
        if name not in ("In", "NotIn"):
            raise SyntaxError("compare with == or is.na(), not with `is`")
        return _call("_is_in", *sides) if name == "In" else _call("_not", _call("_is_in", *sides))

    def visit_Call(self, node: ast.Call | ast.Attribute | ast.Subscript) -> ast.expr:
        """``f(a).g(b)`` becomes ``_skip(lambda p, q: f(p).g(q), a, b)``."""
        if isinstance(node, ast.Call):
            if ast.unparse(node.func) == "np.where" and len(node.args) == 3:
                node.func = ast.Name("ifelse", ast.Load())
            if _takes_gaps(node):
                if isinstance(node.func, ast.Attribute):
                    node.func.value = self.visit(node.func.value)
                node.args = list(map(self.visit, node.args))
                node.keywords = list(map(self.visit, node.keywords))
                return node
        operands: list[ast.expr] = []
        body = self._chain(node, operands)
        if not operands:
            return body
        parameters = [ast.arg(f"_operand_{index}") for index in range(len(operands))]
        signature = ast.arguments([], parameters, None, [], [], None, [])
        return _call("_skip", ast.Lambda(signature, body), *operands)

    visit_Attribute = visit_Subscript = visit_Call

    def _chain(self, node: ast.expr, operands: list[ast.expr]) -> ast.expr:
        """A run of calls, attributes and subscripts, with its columns moved to ``operands``."""
        if isinstance(node, ast.Attribute | ast.Subscript):
            if isinstance(node, ast.Subscript):
                is_place = _PLACES_IN_R.fullmatch(ast.unparse(node.slice))
                if is_place and isinstance(node.value, ast.Name) and reads_columns(node.value):
                    raise SyntaxError("R counts rows from 1 and Python from 0; write .iloc[...]")
                node.slice = self._operand(node.slice, operands)
            node.value = self._chain(node.value, operands)
            return node
        if not isinstance(node, ast.Call) or _takes_gaps(node):
            return self._operand(node, operands)
        name = ast.unparse(node.func)
        if name == "np.where" and len(node.args) == 3:
            return self._operand(node, operands)
        is_stateful = getattr(FUNCTIONS.get(name), "__is_stateful_transform__", False)
        is_bitwise = name.startswith(("np.bitwise", "np.invert"))
        if is_stateful or name in ELEMENTWISE or (is_ufunc(name) and not is_bitwise):
            is_column = map(reads_columns, node.args)
            pairs = zip(node.args, is_column, strict=True)
            node.args = [_call("_as_number", item) if wrap else item for item, wrap in pairs]
        node.func = self._chain(node.func, operands)
        node.args = [self._operand(argument, operands) for argument in node.args]
        for keyword in node.keywords:
            keyword.value = self._operand(keyword.value, operands)
        if is_stateful:
            state = ast.parse(f"_states.setdefault({self._n_stateful}, {{}})", mode="eval").body
            node.keywords.append(ast.keyword("_state", state))
            self._n_stateful += 1
        return node

    def _operand(self, node: ast.expr, operands: list[ast.expr]) -> ast.expr:
        if isinstance(node, ast.List | ast.Tuple):
            node.elts = [self._operand(item, operands) for item in node.elts]
            return node
        if not reads_columns(node):
            return self.visit(node)
        operands.append(self.visit(node))
        return ast.Name(f"_operand_{len(operands) - 1}", ast.Load())
