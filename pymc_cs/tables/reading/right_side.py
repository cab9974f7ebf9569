"""A formula's right side: its variables, offsets and groupings, and the terms that they make."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from pymc_cs.structures.residuals import RESIDUALS
from pymc_cs.tables.reading import limits
from pymc_cs.tables.reading.algebra import (
    NOTHING,
    OPERATORS,
    Term,
    expand,
    intercepts_outside_brackets,
)
from pymc_cs.tables.reading.expressions import NotAColumn, Variable, safe_name, variable_of
from pymc_cs.tables.reading.formula import (
    ONLY_INTERCEPT,
    Grouping,
    ModelFormula,
    RandomEffects,
    VisitTerm,
)
from pymc_cs.tables.reading.tokens import Token, Unreadable, closing, outside_brackets, split

# What mmrm, glmmTMB, SAS, brms and nlme call theirs, in lower case.
_OTHER_STRUCTURES = (
    *("ad", "adh", "sp_exp", "diag", "homdiag", "homcs", "hetar1", "ou", "rr"),
    *("un", "ar", "arh", "arh1", "ante", "unstr", "cosy", "corar1", "corsymm", "corcompsymm"),
)


def end_of_variable(tokens: Sequence[Token], start: int) -> int:
    """Where a variable ends: ``{code}``, or a name and its calls, subscripts and attributes."""
    if tokens[start].is_symbol("{"):
        return closing(tokens, start) + 1
    stop = start + 1
    while tokens[start].kind in ("column", "word") and stop < len(tokens):
        if tokens[stop].kind == "attribute":
            stop += 1
        elif tokens[stop].is_symbol(*("[" if tokens[stop - 1].kind == "column" else "[(")):
            stop = closing(tokens, stop) + 1
        else:
            break
    return stop


def one_variable(tokens: Sequence[Token]) -> Variable:
    if len(tokens) == 1 and tokens[0].kind == "word":
        raise NotAColumn(tokens[0].value)
    return variable_of(tokens[1:-1] if tokens[0].is_symbol("{") else tokens)


@dataclass
class RightSide:
    """Numbers each variable, offset and grouping term, so that the algebra can place them."""

    text: str
    numbers: dict[object, int] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def number(self, item: object) -> int:
        return self.numbers.setdefault(item, len(self.numbers))

    def items(self, tokens: Sequence[Token]) -> list[int | str]:
        items: list[int | str] = []
        start = 0
        while start < len(tokens):
            token, stop = tokens[start], end_of_variable(tokens, start)
            if token.is_symbol("(") and _has_bar(tokens[start + 1 : closing(tokens, start)]):
                stop = closing(tokens, start) + 1
                items.append(self.number(self._groupings(tokens[start:stop])))
            elif _is_a_structure(tokens[start:stop]):
                items.append(self.number(self._structure(tokens[start:stop])))
            elif token[:2] == ("word", "offset") and stop > start + 1:
                inner = variable_of(tokens[start + 2 : stop - 1], "offset({})")
                items.append(self.number(_Offset(inner)))
            elif token.kind in ("column", "word") or token.is_symbol("{"):
                items.append(self.number(one_variable(tokens[start:stop])))
            elif token.kind == "number" or token.is_symbol(*OPERATORS, "."):
                self._note_self_interaction(token, items)
                items.append(token.value)
            elif token.is_symbol("|", "||"):
                raise ValueError("A grouping term needs its brackets, as in `y ~ x + (1|group)`.")
            else:
                raise Unreadable(
                    f"{token.shown!r} is out of place. Put arithmetic in I(), and an unusual name "
                    "in backticks"
                )
            start = stop
        return items

    def _note_self_interaction(self, token: Token, items: list[int | str]) -> None:
        if token.is_symbol("^", "**") and items and isinstance(items[-1], int):
            name = getattr(list(self.numbers)[items[-1]], "name", "x")
            self.doubts.append(
                f"In a formula, `{name}{token.value}2` crosses {name!r} with itself and so is only "
                f"{name!r}, as in R. For a power, write I({name}{token.value}2)."
            )

    def _groupings(self, tokens: Sequence[Token]) -> "_Groupings":
        written = self.text[tokens[0].start : tokens[-1].stop]
        left, right, *others = split(tokens[1:-1], "|", "||")
        if others or not left or _has_bar(left):
            raise Unreadable(f"`{written}` must have effects, one bar and groups, as `(1 + x|g)`")
        effects = self._effects(left, written)
        is_correlated = effects == ONLY_INTERCEPT or not tokens[len(left) + 1].is_symbol("||")
        return _Groupings(self._labels(right, written), effects, is_correlated)

    def _labels(self, tokens: Sequence[Token], written: str) -> tuple[Grouping, ...]:
        side = RightSide(self.text)
        items = side.items(tokens)
        columns = [_labelling_columns(item) for item in side.numbers]
        operators = {item for item in items if isinstance(item, str)}
        if not columns or not all(columns) or not operators <= {":", "/", "%in%", "(", ")"}:
            raise Unreadable(f"in `{written}`, name the groups as `g`, `a:b` or `a/b`")
        return tuple(
            tuple(dict.fromkeys(name for index in term.variables for name in columns[index]))
            for term in expand(items, intercept=False)
        )

    def _structure(self, tokens: Sequence[Token]) -> "_Structure":
        name, written = tokens[0].value, self.text[tokens[0].start : tokens[-1].stop]
        if name not in RESIDUALS:
            raise ValueError(
                f"`{written}` is not a structure that formulas have. For residuals there are "
                f"{', '.join(RESIDUALS)}. Write random effects as `(x|g)`, or as `(x||g)` for "
                "uncorrelated ones."
            )
        left, right, *others = split(tokens[2:-1], "|", "||")
        is_one = bool(left) and left[0].kind in ("column", "word") and not others
        is_one = is_one and end_of_variable(left, 0) == len(left)
        column = _visit_column(one_variable(left)) if is_one else None
        if column is None or tokens[len(left) + 2].is_symbol("||"):
            raise ValueError(
                f"`{written}` was not fitted. Here, as in mmrm, `{name}(visit|subject)` is the "
                "covariance of the residuals, and one column of visits stands before the bar. "
                "In glmmTMB and lme4, such a term with `0 +` or covariates has random effects on "
                "top of independent noise, which is another model. Write those as `(x|g)`."
            )
        *arms, subjects = (self._labels(part, written) for part in split(right, "/"))
        if len(subjects) > 1 or [len(x) for arm in arms for x in arm] not in ([], [1]):
            raise Unreadable(f"in `{written}`, name the subjects as `id`, `site:id` or `arm/id`")
        return _Structure(name, column, subjects[0], arms[0][0][0] if arms else None, written)

    def _effects(self, tokens: Sequence[Token], written: str) -> ModelFormula:
        side = RightSide(self.text)
        items = side.items(tokens)
        if "." in items or not all(isinstance(item, Variable) for item in side.numbers):
            raise Unreadable(f"in `{written}`, only covariates may stand before the bar")
        effects = side.formula(None, items, [])
        if not effects.terms:
            raise Unreadable(f"`{written}` has no effects")
        return ONLY_INTERCEPT if effects.terms == ONLY_INTERCEPT.terms else effects

    def formula(
        self, response: Variable | None, items: list[int | str], free: list[str]
    ) -> ModelFormula:
        """The formula that these items make. ``free`` has the columns that ``.`` may mean."""
        groupings: dict[frozenset, Grouping] = {}
        random_terms: dict[RandomEffects, None] = {}
        visits, arm = None, None

        def place_of(grouping: Grouping) -> int:
            groupings.setdefault(frozenset(grouping), grouping)
            return list(groupings).index(frozenset(grouping))

        for bar in self.numbers:
            if isinstance(bar, _Groupings):
                for place in map(place_of, bar.groupings):
                    random_terms[RandomEffects(bar.effects, place, bar.is_correlated)] = None
            elif isinstance(bar, _Structure):
                if visits:
                    raise ValueError(
                        f"The residuals can have one structure, and {self.text!r} has two."
                    )
                visits = VisitTerm(bar.name, bar.column, place_of(bar.subjects), bar.written)
                arm = bar.arm
        is_plain = all(term.formula == ONLY_INTERCEPT for term in random_terms)
        if visits:  # alone, `cs` is a random intercept whose variance may be negative
            is_plain &= visits.structure == "cs" and arm is None
            is_plain &= all(term.grouping != visits.subjects for term in random_terms)
        offsets = tuple(item.variable for item in self.numbers if isinstance(item, _Offset))
        if "." in items:
            labelling = {name for grouping in groupings for name in grouping}
            items = self._with_dot(items, [name for name in free if name not in labelling])
        known, terms = list(self.numbers), self._terms(items)
        apart = {index for index, item in enumerate(known) if not isinstance(item, Variable)}
        special = [term for term in terms if apart.intersection(term.variables)]
        if sorted(special) != [Term((index,)) for index in sorted(apart)]:
            raise ValueError(
                f"In {self.text!r}, a grouping or an offset must be added on its own, with `+`."
            )
        terms = sorted((term for term in terms if term not in special), key=_degree)
        used = list(dict.fromkeys(index for term in terms for index in term.variables))
        return ModelFormula(
            self.text,
            response,
            tuple(item for index in used if isinstance(item := known[index], Variable)),
            tuple(Term(tuple(map(used.index, term.variables)), term.scale) for term in terms),
            tuple(groupings.values()),
            offsets,
            tuple(self.doubts),
            bool(groupings),
            () if is_plain else tuple(random_terms),
            residual_by=arm,
            visits=visits,
            is_intercepts_only=is_plain,
        )

    def _terms(self, items: list[int | str]) -> list[Term]:
        as_in_r = intercepts_outside_brackets(items)
        terms = expand(as_in_r)
        with suppress(Unreadable):  # then R's is the only reading
            if as_in_r != items and set(expand(items)) != set(terms):
                self.doubts.append(
                    f"In {self.text!r}, a 0 or a 1 in brackets only sets the model's intercept, as "
                    "in R, and is not multiplied out. Move it outside the brackets."
                )
        return terms

    def _with_dot(self, items: list[int | str], names: list[str]) -> list[int | str]:
        if len(names) > limits.MOST_COEFFICIENTS:
            raise limits.too_many_terms_error(len(names))
        dot = _sum_of([self.number(Variable.of_column(name)) for name in names])
        return [part for item in items for part in (dot if item == "." else [item])]


def _sum_of(numbers: list[int]) -> list[int | str]:
    """The variables' sum as a balanced tree, since the parser recurses for each ``+`` in a row."""
    if len(numbers) <= 1:
        return [*(numbers or NOTHING)]
    half = len(numbers) // 2
    return ["(", *_sum_of(numbers[:half]), "+", *_sum_of(numbers[half:]), ")"]


@dataclass(frozen=True)
class _Offset:
    variable: Variable


@dataclass(frozen=True)
class _Groupings:
    groupings: tuple[Grouping, ...]
    effects: ModelFormula
    is_correlated: bool


@dataclass(frozen=True)
class _Structure:
    name: str
    column: str
    subjects: Grouping
    arm: str | None
    written: str = field(compare=False)


def _visit_column(variable: Variable) -> str | None:
    """The column of ``visit`` or ``factor(visit)``, with no argument that could reorder it."""
    is_marked = variable.marked_column and variable.code == f"{variable.function}({safe_name(0)})"
    return variable.columns[0] if variable.tree is None or is_marked else None


def _degree(term: Term) -> int:
    return len(term.variables)


def _has_bar(tokens: Sequence[Token]) -> bool:
    return any(token.is_symbol("|", "||") for _, token in outside_brackets(tokens))


def _is_a_structure(tokens: Sequence[Token]) -> bool:
    is_named = tokens[0].value.lower() in (*RESIDUALS, *_OTHER_STRUCTURES)
    return is_named and len(tokens) > 3 and _has_bar(tokens[2:-1])


def _labelling_columns(item: object) -> tuple[str, ...]:
    """The columns of ``g``, ``factor(g)`` or ``interaction(a, b)``; none for anything else."""
    if not isinstance(item, Variable):
        return ()
    plain = ", ".join(map(safe_name, range(len(item.columns))))
    is_plain = item.tree is None or item.marked_column or item.code == f"interaction({plain})"
    return item.columns if is_plain else ()
