"""Formulas: formulaic's language, plus lme4's ``(1|group)``."""

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

QUOTED_NAME = "_quoted_column_"
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_NOT_COMPOUND_SYMMETRY = (
    "{what} is not compound symmetry, which has one grouping and one correlation: `(1|group)`. "
    "For random slopes, or crossed or nested groups, use bambi."
)


@dataclass(frozen=True)
class ModelFormula:
    """A parsed formula. ``response`` and ``covariates`` are formulaic's; the rest name columns."""

    text: str
    response: Any
    covariates: Any
    response_columns: tuple[str, ...]
    covariate_columns: tuple[str, ...]
    #: The columns inside ``C(...)``.
    coded_columns: tuple[str, ...]
    group_columns: tuple[str, ...]


def looked_up(term: Any) -> str | None:
    """The column that a term is, if it is nothing more than that."""
    (factor, *others) = term.factors
    return factor.expr if not others and factor.eval_method.value == "lookup" else None


@lru_cache(maxsize=64)
def parse(text: str, columns: tuple[str, ...], groups: tuple[str, ...]) -> ModelFormula:
    """Parse against a table's columns. ``groups`` are the columns named outside the formula."""
    fixed, grouped_by = _take_grouping(_with_arithmetic_response(_with_backticks(text, columns)))
    if grouped_by and groups and set(grouped_by) != set(groups):
        what = f"Grouping by both {':'.join(grouped_by)!r} and {':'.join(groups)!r}"
        raise ValueError(_NOT_COMPOUND_SYMMETRY.format(what=what))
    groups = groups or grouped_by
    require_columns(groups, columns, "`groups`")
    available = [name for name in columns if name not in groups]
    try:
        parsed = Formula.from_spec(fixed, context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula {text!r} cannot be read: {error}") from None
    response, covariates = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if response is not None and len(response) != 1:
        raise ValueError(
            f"The formula {text!r} must have one response. Write a sum as I(a + b); for many "
            "responses, use `fit_many`."
        )
    factors = [factor for term in covariates for factor in term.factors]
    return ModelFormula(
        text,
        response,
        covariates,
        _columns_of([factor for term in response or () for factor in term.factors], columns),
        _columns_of(factors, columns),
        _columns_of([factor for factor in factors if factor.expr.startswith("C(")], columns),
        groups,
    )


def require_columns(names: Sequence[str], columns: Sequence[str], user: str) -> None:
    for name in names:
        if name not in columns:
            shown = ", ".join(map(repr, columns[:20])) + (", ..." if len(columns) > 20 else "")
            raise ValueError(f"{user} names {name!r}, which is not a column. There are: {shown}.")
        if columns.count(name) > 1:
            raise ValueError(f"{user} names {name!r}, and more than one column has that name.")


def _with_backticks(text: str, columns: tuple[str, ...]) -> str:
    """Quote the column names that have spaces or dots, which Python would take apart."""
    awkward = [name for name in columns if re.fullmatch(r"[^\W\d]\w*([ .]+\w+)+", name)]
    if not awkward:
        return text
    names = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
    pattern = rf"{_QUOTED.pattern}|(?<![\w.])({names})(?![\w.(])"
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], text)


def _masked(text: str) -> str:
    """The text, position for position, with what is quoted blanked out."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _with_arithmetic_response(text: str) -> str:
    """Read ``after - before ~ x`` as R does. formulaic would take the minus to remove a term."""
    response, tilde, _ = _masked(text).partition("~")
    outside, count = response, 1
    while count:
        outside, count = re.subn(r"[({][^(){}]*[)}]", "", outside)
    # Brackets that are not a call's are the formula language's own, and shield nothing.
    is_bracketed = response.strip().startswith("(")
    if not tilde or not re.search(r"[-*/^]", response if is_bracketed else outside):
        return text
    return f"I({text[: len(response)].strip()}) {text[len(response) :]}"


def _take_grouping(text: str) -> tuple[str, tuple[str, ...]]:
    """The formula without its grouping term, and that term's columns."""
    # Other spellings of the same term: (1||g), and (1|factor(g)) or (1|C(g)).
    text = re.sub(r"\(\s*1\s*\|\|", "(1|", text)
    text = re.sub(r"\(\s*1\s*\|\s*(?:C|(?:as\.)?factor)\(([^(),]*)\)\s*\)", r"(1|\1)", text)
    masked = _masked(text)
    spans = list(_grouping_terms(masked))
    if not spans:
        return text, ()
    if len(spans) > 1:
        terms = " + ".join(text[start : stop + 1] for start, _, stop in spans)
        raise ValueError(_NOT_COMPOUND_SYMMETRY.format(what=f"`{terms}`"))
    ((start, bar, stop),) = spans
    if masked[start + 1 : bar].strip() != "1" or re.search(r"[|/+*(]", masked[bar + 1 : stop]):
        raise ValueError(_NOT_COMPOUND_SYMMETRY.format(what=f"`{text[start : stop + 1]}`"))
    cuts = [bar, *(index for index in range(bar, stop) if masked[index] == ":"), stop]
    names = tuple(text[a + 1 : b].strip().strip("`") for a, b in pairwise(cuts))
    before, after = text[:start].rstrip(), text[stop + 1 :]
    if after.strip()[:1] not in ("", "+", "-") or before[-1:] not in ("", "+", "~"):
        raise ValueError(f"In {text!r}, the grouping term must be added on its own, with `+`.")
    return (before[:-1] if before.endswith("+") else f"{before} 1") + after, names


def _grouping_terms(masked: str) -> Iterator[tuple[int, int, int]]:
    """The positions of "(", "|" and ")" in each bracket that is not Python's."""
    opened: list[int] = []
    bar = None
    for index, character in enumerate(masked):
        if character in "([{":
            opened.append(index)
        elif character == "|" and not opened:
            raise ValueError("A grouping term needs its brackets, as in `y ~ x + (1|group)`.")
        elif character == "|" and bar is None:
            is_python = masked[opened[0]] != "(" or re.search(r"\w$", masked[: opened[0]])
            bar = None if is_python else index
        elif character in ")]}" and opened:
            start = opened.pop()
            if not opened and bar is not None:
                yield start, bar, index
                bar = None


def python_of(factor: Any) -> tuple[ast.expr, list[str]]:
    """A factor's code, with ``QUOTED_NAME`` for each quoted column, and those columns."""
    code, quoted = factor.expr, []
    for pattern in (r"`([^`]*)`", r"\bQ\(['\"](.*?)['\"]\)"):
        quoted += re.findall(pattern, code)
        code = re.sub(pattern, QUOTED_NAME, code)
    return ast.parse(code, mode="eval").body, quoted


def names_read(tree: ast.AST) -> list[str]:
    """The names that code uses as values, and not as functions."""
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    return [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]


def _columns_of(factors: list, columns: tuple[str, ...]) -> tuple[str, ...]:
    """The columns that the factors read. formulaic's own list misses those in ``center(x)``."""
    names: list[str] = []
    for factor in factors:
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            tree, quoted = python_of(factor)
            names += quoted
            names += [
                name
                for name in names_read(tree)
                if name in columns or name not in (*TRANSFORMS, "int", "float", "str", QUOTED_NAME)
            ]
    require_columns(names, columns, "The formula")
    return tuple(dict.fromkeys(names))
