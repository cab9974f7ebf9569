"""The columns of X: learned from the fitted rows, and then the same for any others."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pymc_cs.tables.reading.cells import EmptyCells, find_empty_cells
from pymc_cs.tables.reading.coding import Coding, Factor, Numbers, learn
from pymc_cs.tables.reading.columns import Columns, State, fitted_codes, without_rows
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.kinds import Column, Kind, Labels, as_labels
from pymc_cs.tables.reading.layout import ColumnBlock, lay_out, where_r_differs
from pymc_cs.tables.reading.nesting import Nest, find_nests, require_crossed
from pymc_cs.tables.reading.response import NumberColumn
from pymc_cs.tables.reading.values import require_finite


@dataclass(frozen=True)
class Design:
    """A formula's right side, with the levels and the state that it learned from a table.

    Attributes
    ----------
    all_names
        Of every column, those that ``empty_cells`` drops included.
    fitted
        Each column of the table that it reads, without its rows.
    nests
        The factors that are nested in others, by position.
    doubts
        Warnings about the formula and these data.
    """

    codings: tuple[Coding, ...]
    blocks: tuple[ColumnBlock, ...]
    offsets: tuple[NumberColumn, ...]
    all_names: tuple[str, ...]
    fitted: dict[str, Column]
    nests: dict[int, Nest]
    empty_cells: EmptyCells | None = None
    doubts: tuple[str, ...] = ()
    #: The design of each of the formula's random terms.
    random_terms: tuple["Design", ...] = ()

    @classmethod
    def learn(
        cls, formula: ModelFormula, columns: Columns
    ) -> tuple["Design", list[np.ndarray], np.ndarray | float]:
        """The design, with its columns and its offset for these complete rows."""
        learned = [learn(variable, columns) for variable in formula.variables]
        codings, values = [item for item, _ in learned], [item for _, item in learned]
        require_crossed(formula.terms, codings, values)
        nests = find_nests(formula.terms, codings, values)
        blocks = lay_out(formula.terms, codings, nests, len(columns.index))
        names = _names(blocks, codings)
        offsets = [NumberColumn.learn(offset, columns) for offset in formula.offsets]
        design = cls(
            tuple(codings),
            tuple(blocks),
            tuple(offset for offset, _ in offsets),
            tuple(name for block in names for name in block),
            {name: without_rows(columns.variables[name]) for name in formula.covariate_columns},
            nests,
            find_empty_cells(blocks, [len(block) for block in names], codings, nests, values),
        )
        doubts = (*formula.doubts, *where_r_differs(formula.terms, codings), *design._doubts())
        design = replace(design, doubts=doubts)
        offset = sum((numbers for _, numbers in offsets), 0.0)
        return design, design.kept(design._built(values, columns)), offset

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.kept(self.all_names))

    def kept(self, items: Sequence) -> list:
        """Of one item for each of ``all_names``, those that have a coefficient."""
        dropped = set(self.empty_cells.dropped if self.empty_cells else ())
        return [item for position, item in enumerate(items) if position not in dropped]

    @property
    def states(self) -> dict[Variable, State]:
        return {item.variable: item.state for item in (*self.offsets, *self.all_codings)}

    @property
    def all_codings(self) -> list[Coding]:
        return [coding for design in (self, *self.random_terms) for coding in design.codings]

    @cached_property
    def of_the_mean(self) -> dict[str, Column]:
        """Those of ``fitted`` that more than a random slope reads."""
        read = {name for item in (*self.offsets, *self.codings) for name in item.variable.columns}
        return {name: column for name, column in self.fitted.items() if name in read}

    def with_random_terms(
        self, formula: ModelFormula, columns: Columns
    ) -> tuple["Design", list[np.ndarray]]:
        """The design that has learned those too, and all their columns for these complete rows."""
        learned = [Design.learn(term.formula, columns) for term in formula.random_terms]
        designs = tuple(design for design, _, _ in learned)
        doubts = tuple(dict.fromkeys(doubt for item in (self, *designs) for doubt in item.doubts))
        effects = [column for _, built, _ in learned for column in built]
        return replace(self, random_terms=designs, doubts=doubts), effects

    def require_fitted_levels(self, columns: Columns) -> None:
        """Refuse a new level, even of a factor that only code reads, as in ``I(f == "a")``."""
        for name, fitted in self.fitted.items():
            column = columns.variables[name]
            if isinstance(fitted, Labels) and fitted.kind is Kind.FACTOR:
                fitted_codes(name, as_labels(column), fitted.levels)

    def apply(self, columns: Columns) -> tuple[list[np.ndarray], np.ndarray | float]:
        """A column for each of ``all_names``, and the offset, for other complete rows."""
        values = [coding.read(columns) for coding in self.codings]
        offset = sum((offset.read(columns) for offset in self.offsets), 0.0)
        return self._built(values, columns), offset

    def is_in_its_nests(self, columns: Columns) -> np.ndarray:
        """Which complete rows have each nested level where it was fitted. X cannot show that."""
        inside = np.ones(len(columns.index), dtype=bool)
        for child, nest in self.nests.items() if len(inside) else ():
            codes: dict = {i: self.codings[i].read(columns) for i in (child, *nest.parents)}
            inside &= nest.holds(codes, codes[child])
        return inside

    def block_columns(self, block: ColumnBlock, values: Any, columns: Columns) -> list[np.ndarray]:
        """A block's columns of X, from the ``values`` that its codings have read, by position.

        Plain numeric columns are used as they are, which spares a copy of the data.
        """
        coded, covariates = [], []
        for index, reduced in block.parts.items():
            coding = self.codings[index]
            coded.append(coding.columns(values[index], reduced))
            if isinstance(coding, Numbers):
                covariates.append(coding.variable.name)
                for numbers in coded[-1]:
                    require_finite(coding.variable.name, numbers, columns.index)
        scale = np.broadcast_to(block.term.scale, len(columns.index))
        scaling = [scale] if block.term.scale != 1 or not coded else []
        with np.errstate(over="ignore", invalid="ignore"):
            built = [reduce(np.multiply, [*choice, *scaling]) for choice in block.choices(coded)]
        for numbers in built if len(covariates) > 1 else ():
            require_finite(":".join(covariates), numbers, columns.index)
        return built

    def _built(self, values: Sequence[Any], columns: Columns) -> list[np.ndarray]:
        return [
            item for block in self.blocks for item in self.block_columns(block, values, columns)
        ]

    def _doubts(self) -> list[str]:
        doubts = [
            f"The factor {item.variable.name!r} has only one level, {item.shown[0]!r}, so it has "
            "no effect to estimate."
            for item in self.codings
            if isinstance(item, Factor) and item.size == 1
        ]
        if (cells := self.empty_cells) and not cells.only_nesting:
            names = [repr(self.all_names[position]) for position in cells.dropped]
            more = f" and {len(names) - 5} more" if len(names) > 5 else ""
            doubts.append(
                f"There are empty cells: {cells.reason}. The model is fitted without "
                f"{', '.join(names[:5])}{more}, and says nothing about those cells."
            )
        return doubts


def _names(blocks: Sequence[ColumnBlock], codings: Sequence[Coding]) -> list[list[str]]:
    """Each block's names. A column named like another term is shown in backticks."""
    stems = [coding.variable.name for coding in codings]
    names = [_block_names(block, codings, stems) for block in blocks]
    counts = Counter(name for block in names for name in block)
    clashing = {
        index
        for block, block_names in zip(blocks, names, strict=True)
        if any(counts[name] > 1 for name in block_names)
        for index in block.parts
        if codings[index].variable.tree is None
    }
    if not clashing:
        return names
    stems = [f"`{stem}`" if index in clashing else stem for index, stem in enumerate(stems)]
    return [_block_names(block, codings, stems) for block in blocks]


def _block_names(block: ColumnBlock, codings: Sequence[Coding], stems: list[str]) -> list[str]:
    parts = [
        [stems[index] + suffix for suffix in codings[index].suffixes(reduced)]
        for index, reduced in block.parts.items()
    ]
    if not parts:
        return ["Intercept"]
    return [":".join(choice) for choice in block.choices(parts)]
