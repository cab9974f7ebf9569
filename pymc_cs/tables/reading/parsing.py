"""Text to ``ModelFormula``: R's and formulaic's language, with lme4's ``(1|group)``."""

from collections.abc import Sequence
from functools import lru_cache

from pymc_cs.tables.reading.expressions import NotAColumn, Variable, variable_of
from pymc_cs.tables.reading.formula import ModelFormula, not_a_column_error, require_columns
from pymc_cs.tables.reading.right_side import RightSide, end_of_variable, one_variable
from pymc_cs.tables.reading.tokens import Token, Unreadable, split, tokenise


@lru_cache(maxsize=64)
def parse(text: str, columns: tuple[str, ...], not_in_dot: tuple[str, ...] = ()) -> ModelFormula:
    """Parse against a table's columns.

    ``.`` stands for all of them but ``not_in_dot``, the response's and those that label groups.
    """
    try:
        *left, right = split(tokenise(text, columns), "~")
        if len(left) > 1:
            raise Unreadable("it has more than one `~`")
        response = _response(text, left[0]) if left and left[0] else None
        side = RightSide(text)
        items = side.items(right)
        taken = {*not_in_dot, *(response.columns if response else ())}
        formula = side.formula(response, items, [name for name in columns if name not in taken])
    except Unreadable as error:
        raise ValueError(f"The formula {text!r} cannot be read: {error}.") from None
    except NotAColumn as error:
        raise not_a_column_error(error.args[0], columns, "The formula") from None
    names = (*formula.response_columns, *formula.covariate_columns, *formula.group_columns)
    require_columns((*names, *formula.residual_columns), columns, "The formula")
    return formula


def has_response(text: str, columns: Sequence[str]) -> bool:
    try:
        *left, _ = split(tokenise(text, columns), "~")
    except Unreadable:  # `parse` says why
        return False
    return any(left)


def _response(text: str, tokens: Sequence[Token]) -> Variable:
    """The left side as one variable. As in R, ``after - before`` is a difference."""
    first, *additions = split(tokens, "|")
    if additions:
        what = text[additions[0][0].start : tokens[-1].stop] if additions[0] else "|"
        raise ValueError(
            f"The formula has `{what}` after its response, but known standard errors, censoring "
            "and trials are not supported. `fit` takes lme4's weights as `weights=`."
        )
    summands = split(first, "+")
    is_list = len(summands) > 1 and all(
        part and part[0].kind in ("column", "word") and end_of_variable(part, 0) == len(part)
        for part in summands
    )
    if is_list or (tokens[0].kind == "word" and tokens[0].value in ("cbind", "mvbind")):
        raise ValueError(
            f"The formula {text!r} must have one response. Write a sum as I(a + b); for many "
            "responses, use `fit_many`."
        )
    if end_of_variable(tokens, 0) == len(tokens):
        return one_variable(tokens)
    return variable_of(tokens, "I({})")
