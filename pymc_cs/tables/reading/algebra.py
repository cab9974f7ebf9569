"""The terms that ``+``, ``-``, ``*``, ``:``, ``/``, ``^`` and ``%in%`` make of numbered variables.

formulaic does the algebra, and sees only the numbers.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import OrderedSet

from pymc_cs.tables.reading import limits
from pymc_cs.tables.reading.tokens import Unreadable

OPERATORS = ("+", "-", "*", ":", "/", "^", "**", "%in%", "(", ")")
#: No terms: a variable less itself.
NOTHING: tuple[int | str, ...] = ("(", 0, "-", 0, ")")


class Term(NamedTuple):
    """A product of variables, by position, and of a number. The intercept has no variables."""

    variables: tuple[int, ...]
    scale: float = 1.0


def expand(items: Sequence[int | str], intercept: bool = True) -> list[Term]:
    """The terms in the order written. ``items`` are variables' numbers, operators and literals."""
    text = " ".join(f"v{item}" if isinstance(item, int) else item for item in items)
    parser = DefaultFormulaParser(_Operators(), include_intercept=intercept)
    try:
        terms = parser.get_terms(text).root
    except (FormulaicError, SyntaxError, StopIteration, TypeError, ValueError) as error:
        if isinstance(error, _TooMany):
            raise limits.too_many_terms_error(*error.args) from None
        reason = str(error).partition("\n")[0].rstrip(".") if "`" in str(error) else ""
        if reason.startswith("Missing operator"):  # which goes on to name the numbered variables
            reason = "two of its terms have no operator between them"
        raise Unreadable(reason or "its operators do not make terms") from None
    return [_term([factor.expr for factor in term.factors]) for term in terms]


def intercepts_outside_brackets(items: Sequence[int | str]) -> list[int | str]:
    """The items with each bracketed 0 or 1 moved outside, where it only sets the intercept."""
    moved: list[int | str] = []
    pending: list[int | str] = []
    negated: list[bool] = []  # for each open bracket, whether what it holds is taken away
    for item, following in pairwise([*items, ")"]):
        previous = moved[-1] if moved else "+"
        is_negated = (previous == "-") != (negated[-1:] == [True])
        is_summand = previous in ("(", "+", "-") and following in (")", "+", "-")
        if item in ("0", "1") and negated and is_summand:
            pending += ["-" if is_negated != (item == "0") else "+", "1"]
            moved += NOTHING
            continue
        if item in ("+", "-") and not negated:
            moved, pending = moved + pending, []
        if item == "(":
            negated.append(is_negated)
        elif item == ")" and negated:
            negated.pop()
        moved.append(item)
    return moved + pending


def _term(parts: list[str]) -> Term:
    scale = reduce(operator.mul, (float(part) for part in parts if part[0] != "v"), 1.0)
    return Term(tuple(int(part[1:]) for part in parts if part[0] == "v"), scale)


class _TooMany(ValueError):
    pass


def _bounded(to_terms: Callable) -> Callable:
    def bounded(left: Any, right: Any) -> Any:
        # The products of two lists of n terms can be as few as n, but not from any sane formula.
        if len(left) * len(right) > 50 * limits.MOST_COEFFICIENTS:
            raise _TooMany(limits.MOST_COEFFICIENTS + 1)
        return to_terms(left, right)

    return bounded


@_bounded
def _products(left: Any, right: Any) -> Any:
    return OrderedSet(first * second for first in left for second in right)


def _power(terms: Any, exponent: Any) -> Any:
    """The terms of ``(...)^n``, built a degree at a time: formulaic would list every ordering."""
    written = ":".join(map(str, exponent))
    if not written.isdigit() or int(written) < 1:
        raise ValueError("`^` needs a whole number; for a power of a column, write I(x^0.5)")
    result = terms
    for _ in range(min(int(written), len(terms)) - 1):
        result = _products(result, terms)
    return result


def _within(nested: Any, parents: Any) -> Any:
    """R's ``%in%``, which adds no term for the parents."""
    return _products(nested, [reduce(operator.mul, parents)])


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list:
        operators = super().operators
        for item in operators:
            if item.symbol in ("*", ":"):
                item._to_terms = _bounded(item._to_terms)
            elif item.symbol in ("**", "^"):
                item._to_terms = _power
            elif item.symbol == "in":
                item._to_terms, item.precedence = _within, 250
        return operators
