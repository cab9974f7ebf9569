"""A parsed formula, and the columns that it names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pymc_cs.tables.reading.algebra import Term
from pymc_cs.tables.reading.expressions import Variable

Grouping = tuple[str, ...]
#: The name under which weights that were given as an array are kept.
WEIGHTS = "(weights)"


@dataclass(frozen=True)
class RandomEffects:
    """What stands before a bar, for one of the groupings. ``||`` makes it uncorrelated."""

    formula: "ModelFormula"
    grouping: int
    is_correlated: bool = True


@dataclass(frozen=True)
class VisitTerm:
    """``structure(column|subjects)``, where ``subjects`` is one of the groupings."""

    structure: str
    column: str
    subjects: int
    written: str


@dataclass(frozen=True)
class ModelFormula:
    """A parsed formula.

    Attributes
    ----------
    terms
        Of the mean, by rising degree. They refer to ``variables`` by position.
    groupings
        The columns that label each grouping, in the order written, with ``a/b`` spelled out.
    doubts
        Warnings about what was written.
    """

    text: str
    response: Variable | None
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    groupings: tuple[Grouping, ...]
    offsets: tuple[Variable, ...] = ()
    doubts: tuple[str, ...] = ()
    #: Whether ``text`` names the groupings, which may be given beside it.
    writes_groupings: bool = False
    #: In the order written. There are none in a model of intercepts with one residual variance.
    random_terms: tuple[RandomEffects, ...] = ()
    #: The columns that hold the rows' weights, and the arms with their own residual covariance.
    weights: str | None = None
    residual_by: str | None = None
    visits: VisitTerm | None = None
    #: Whether every grouping has an intercept and no more, and all rows one residual variance.
    is_intercepts_only: bool = True

    def with_residuals(self, weights: str | None, residual_by: str | None) -> "ModelFormula":
        if weights is None and residual_by is None:
            return self
        if self.visits and residual_by is not None:
            raise ValueError(
                f"`residual_by` and `{self.visits.written}` both describe the residuals. For a "
                f"covariance in each level, write it before the subjects, as in "
                f"{self.visits.structure}({self.visits.column}|{residual_by}/subject)."
            )
        terms, subjects = self.random_terms, self.visits and self.visits.subjects
        if self.is_intercepts_only:
            others = (index for index in range(len(self.groupings)) if index != subjects)
            terms = tuple(RandomEffects(ONLY_INTERCEPT, index) for index in others)
        return replace(
            self,
            random_terms=terms,
            weights=weights,
            residual_by=residual_by or self.residual_by,
            is_intercepts_only=False,
        )

    @property
    def residual_columns(self) -> tuple[str, ...]:
        names = (self.weights, self.residual_by, self.visits.column if self.visits else None)
        return tuple(name for name in names if name is not None)

    @cached_property
    def all_variables(self) -> tuple[Variable, ...]:
        """Those of the mean, and of the slopes."""
        slopes = (item for term in self.random_terms for item in term.formula.variables)
        return tuple(dict.fromkeys((*self.variables, *slopes)))

    @property
    def response_columns(self) -> tuple[str, ...]:
        return self.response.columns if self.response else ()

    @cached_property
    def covariate_columns(self) -> tuple[str, ...]:
        variables = (*self.all_variables, *self.offsets)
        return tuple(dict.fromkeys(name for item in variables for name in item.columns))

    @cached_property
    def group_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for grouping in self.groupings for name in grouping))


ONLY_INTERCEPT = ModelFormula("1", None, (), (Term(()),), ())


def require_columns(names: Sequence[str], columns: Sequence[str], user: str) -> None:
    for name in names:
        if name not in columns:
            raise not_a_column_error(name, columns, user)
        if columns.count(name) > 1:
            raise ValueError(f"{user} names {name!r}, and more than one column has that name.")


def not_a_column_error(name: str, columns: Sequence[str], user: str) -> ValueError:
    shown = ", ".join(map(repr, columns[:20])) + (", ..." if len(columns) > 20 else "")
    alike = [item for item in columns if item.strip().casefold() == name.strip().casefold()]
    hint = f" Did you mean {alike[0]!r}?" if alike else ""
    if len(columns) == 1 and name in re.split(r"\s*[;,|\t]\s*", columns[0]):
        hint = " Was the file read with the wrong separator?"
    return ValueError(f"{user} names {name!r}, which is not a column.{hint} There are: {shown}.")
