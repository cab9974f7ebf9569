"""The logarithm or the root that a formula's left side takes, read from its code."""

import ast
import re

import numpy as np

from pymc_cs.posterior.transform import Affine, Transform
from pymc_cs.tables.reading.evaluation import run
from pymc_cs.tables.reading.expressions import Variable, reads_columns

_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0, "log1p": np.e}


def transform_of(response: Variable) -> Transform | None:
    """None unless the response is one logarithm or root, with any constants within and around."""
    if response.tree is None:
        return None
    node, outer = _without_constants(response.tree)
    power, base = 0.0, np.e
    match node:
        case ast.BinOp(argument, ast.Pow(), exponent) if 0 < _constant(exponent) < 1:
            power = _constant(exponent)
        case ast.Call(function, [argument, *settings], keywords):
            name = ast.unparse(function).removeprefix("np.")
            settings = [*settings, *(item.value for item in keywords)]
            if ast.unparse(function) == "log" and len(settings) == 1:
                base = _constant(settings[0])
            elif settings or name not in (*_BASES, "sqrt"):
                return None
            elif name == "sqrt":
                power = 0.5
            else:
                base = _BASES[name]
            if name == "log1p":
                argument = ast.BinOp(argument, ast.Add(), ast.Constant(1))
        case _:
            return None
    if np.isnan(base):
        return None
    original, inner = _without_constants(argument)
    outer = Affine(outer.slope / np.log(base), outer.shift)
    return Transform(outer, power, inner, _shown(argument, response), _shown(original, response))


def _without_constants(node: ast.expr) -> tuple[ast.expr, Affine]:
    """The innermost code of which this is an affine function, and that function."""
    match node:
        case ast.Call(ast.Name("I"), [operand], []) | ast.UnaryOp(ast.UAdd(), operand):
            slope, shift = 1.0, 0.0
        case ast.UnaryOp(ast.USub(), operand):
            slope, shift = -1.0, 0.0
        case ast.BinOp(left, operator, right) if reads_columns(left) != reads_columns(right):
            is_left = reads_columns(left)
            operand, constant = (left, _constant(right)) if is_left else (right, _constant(left))
            match operator:
                case ast.Add():
                    slope, shift = 1.0, constant
                case ast.Sub():
                    slope, shift = (1.0, -constant) if is_left else (-1.0, constant)
                case ast.Mult() if constant:
                    slope, shift = constant, 0.0
                case ast.Div() if is_left and constant:
                    slope, shift = 1 / constant, 0.0
                case _:
                    return node, Affine()
        case _:
            return node, Affine()
    if not np.isfinite(slope + shift):
        return node, Affine()
    innermost, inner = _without_constants(operand)
    return innermost, Affine(slope * inner.slope, slope * inner.shift + shift)


def _constant(node: ast.expr) -> float:
    """The code's value; NaN if it differs from row to row."""
    if reads_columns(node):
        return np.nan
    value = run(Variable("constant", (), node, ast.unparse(node)), [], {})
    return float(value) if np.ndim(value) == 0 else np.nan


def _shown(node: ast.expr, response: Variable) -> str:
    return re.sub(
        r"_column_(\d+)", lambda found: response.columns[int(found[1])], ast.unparse(node)
    )
