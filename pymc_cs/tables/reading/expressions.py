"""A formula's variables: a column, or code that computes something from columns."""

import ast
import copy
import keyword
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from pymc_cs.tables.reading.functions import FACTOR_MAKERS, FUNCTIONS, VALUES, is_known
from pymc_cs.tables.reading.tokens import Token, Unreadable

# R's operators, as those of Python that bind as tightly. `a %% b` is parsed as `a @ _mod @ b`.
_OPERATORS = {
    **{"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"},
    **{"%%": "@ _mod @", "%/%": "@ _floor @", "%in%": "@ _in @"},
}
_TIGHT_OPERATORS = {"_mod": ast.Mod, "_floor": ast.FloorDiv, "_in": ast.In}


@dataclass(frozen=True)
class Variable:
    """A column, or code (``tree``) that refers to its ``columns`` by their ``safe_name``."""

    name: str = field(compare=False)
    columns: tuple[str, ...]
    tree: ast.expr | None = field(default=None, compare=False)
    #: The code as text, by which two spellings of one variable are equal.
    code: str = ""

    @classmethod
    def of_column(cls, name: str) -> "Variable":
        return cls(name, (name,))

    @property
    def function(self) -> str | None:
        """The name of the outermost call."""
        return ast.unparse(self.tree.func) if isinstance(self.tree, ast.Call) else None

    @property
    def marked_column(self) -> str | None:
        """The column, if the variable only marks it as a factor, as ``C(dose)`` does."""
        node = self.tree
        while isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in FACTOR_MAKERS:
            node = node.args[0]
        is_column = isinstance(node, ast.Name) and node.id == safe_name(0)
        return self.columns[0] if is_column and self.function != "hashed" else None


def safe_name(position: int) -> str:
    return f"_column_{position}"


def reads_columns(node: ast.AST) -> bool:
    return any(isinstance(x, ast.Name) and x.id.startswith("_column_") for x in ast.walk(node))


class NotAColumn(Exception):
    """A name that is neither a column nor anything else that a formula knows."""


def variable_of(tokens: Sequence[Token], shown_as: str = "{}") -> Variable:
    """The variable that these tokens spell. ``shown_as`` wraps its name."""
    if len(tokens) == 1 and tokens[0].kind == "column":
        (column,) = tokens
        return Variable(column.shown if column.shown[:2] == "Q(" else column.value, (column.value,))
    words = [_python(token, position) for position, token in enumerate(tokens)]
    try:
        tree = _AsPython().visit(ast.parse(" ".join(words), mode="eval").body)
    except (SyntaxError, ValueError):
        raise Unreadable(f"{' '.join(token.shown for token in tokens)!r} is not valid") from None
    columns = tuple(dict.fromkeys(token.value for token in tokens if token.kind == "column"))
    shown = _renamed(tree, tokens, {})
    tree = _renamed(tree, tokens, {name: safe_name(index) for index, name in enumerate(columns)})
    return Variable(shown_as.format(ast.unparse(shown)), columns, tree, ast.unparse(tree))


def _python(token: Token, position: int) -> str:
    """What Python's parser is given for a token: a placeholder for anything that users name."""
    if token.kind == "symbol":
        return _OPERATORS.get(token.value, token.value)
    is_python = keyword.iskeyword(token.value) or (
        "." in token.value and token.value not in FUNCTIONS and is_known(token.value)
    )
    if token.kind == "column" or (token.kind == "word" and not is_python):
        return f"_token_{position}"
    return token.value


def _renamed(tree: ast.expr, tokens: Sequence[Token], safe: dict[str, str]) -> ast.expr:
    """A copy with each placeholder's safe name or, where it has none, its spelling."""
    tree = copy.deepcopy(tree)
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    for node in nodes:
        if isinstance(node, ast.Name) and node.id.startswith("_token_"):
            token = tokens[int(node.id.removeprefix("_token_"))]
            if token.kind == "column":
                node.id = safe.get(token.value, token.shown)
            elif node in called or token.value in VALUES or _is_a_plain_function(token.value):
                node.id = token.value
            else:
                raise NotAColumn(token.value)
    return tree


def _is_a_plain_function(name: str) -> bool:
    """Whether it may be an argument, as in ``x.map(log)``. ``scale`` is likelier a lost column."""
    return name in FUNCTIONS and name.startswith(("log", "exp", "sqrt"))


class _AsPython(ast.NodeTransformer):
    """Give the operators that were parsed with R's precedence their usual spelling in Python."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        match node.left:
            case ast.BinOp(left, ast.MatMult(), ast.Name(name)) if name in _TIGHT_OPERATORS:
                operator, right = _TIGHT_OPERATORS[name](), self.visit(node.right)
            case _:
                return self.generic_visit(node)
        is_bare = left.col_offset == node.col_offset  # and not in brackets
        left = self.visit(left)
        if is_bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            # In R, a * b %% c is a * (b %% c).
            return ast.BinOp(left.left, left.op, _binary(left.right, operator, right))
        return _binary(left, operator, right)


def _binary(left: ast.expr, operator: Any, right: ast.expr) -> ast.expr:
    if isinstance(operator, ast.In):
        return ast.Compare(left, [operator], [right])
    return ast.BinOp(left, operator, right)
