"""A variable's values for some rows."""

import ast
import copy
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.expressions import Variable, safe_name
from pymc_cs.tables.reading.functions import (
    CONSTANTS,
    ELEMENTWISE,
    FUNCTIONS,
    as_number,
    is_in,
)
from pymc_cs.tables.reading.kinds import Kind, as_series, kind_of

#: What each of a variable's stateful calls, such as ``center(x)``, learned from the fitted rows.
State = dict[int, dict]

_HELPERS = {
    "_as_number": as_number,
    "_is_in": is_in,
    "_and": np.logical_and,
    "_or": np.logical_or,
    "_not": np.logical_not,
}
_LOGICAL = {ast.BitAnd: "_and", ast.BitOr: "_or"}


def evaluate(variable: Variable, columns: Columns, state: State) -> Any:
    """Whatever the code returns, for rows without gaps. An empty ``state`` is filled."""
    own = [columns.variables[name] for name in variable.columns]
    if any(kind_of(column) is Kind.LONG for column in own):
        try:
            return run(variable, [as_series(column, exact=True) for column in own], state)
        except ValueError:  # most of NumPy's functions need floats
            pass
    return run(variable, [as_series(column) for column in own], state)


def run(variable: Variable, series: list, state: State) -> Any:
    names = {safe_name(position): values for position, values in enumerate(series)}
    scope = {**FUNCTIONS, **CONSTANTS, **_HELPERS, **names, "_states": state}
    try:
        with np.errstate(all="ignore"):
            return eval(_compiled(variable), scope)
    except Exception as error:
        reason = str(error)
        for position, name in reversed(list(enumerate(variable.columns))):
            reason = reason.replace(safe_name(position), name)
        raise ValueError(f"The term {variable.name!r} cannot be evaluated: {reason}.") from error


@lru_cache(maxsize=256)
def _compiled(variable: Variable) -> CodeType:
    assert variable.tree is not None
    tree = _AsInR().visit(copy.deepcopy(variable.tree))
    return compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def is_ufunc(name: str) -> bool:
    found = getattr(np, name[3:], None) if name.startswith("np.") else None
    return isinstance(found, np.ufunc) and found.signature is None


class _AsInR(ast.NodeTransformer):
    """Logic works on any numbers and arithmetic on booleans. Each stateful call gets its state."""

    def __init__(self) -> None:
        self._n_stateful = 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if function := _LOGICAL.get(type(node.op)):
            return _call(function, left, right)
        return ast.BinOp(_call("_as_number", left), node.op, _call("_as_number", right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert):
            return _call("_not", operand)
        return ast.UnaryOp(node.op, _call("_as_number", operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.In | ast.NotIn):
            found = _call("_is_in", node.left, node.comparators[0])
            return found if isinstance(node.ops[0], ast.In) else _call("_not", found)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        self.generic_visit(node)
        is_stateful = getattr(FUNCTIONS.get(name), "__is_stateful_transform__", False)
        is_bitwise = name.startswith(("np.bitwise", "np.invert"))
        if is_stateful or name in ELEMENTWISE or (is_ufunc(name) and not is_bitwise):
            node.args = [_call("_as_number", argument) for argument in node.args]
        if is_stateful:
            own = ast.parse(f"_states.setdefault({self._n_stateful}, {{}})", mode="eval").body
            node.keywords.append(ast.keyword("_state", own))
            self._n_stateful += 1
        return node
