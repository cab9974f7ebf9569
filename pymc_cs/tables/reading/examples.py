"""A few rows from which a design can be learned as it would be from all of them."""

import numpy as np

from pymc_cs.tables.reading import limits
from pymc_cs.tables.reading.columns import Columns, combine
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.kinds import Kind, Labels, as_labels, kind_of
from pymc_cs.tables.reading.response import NumberColumn
from pymc_cs.tables.reading.rowwise import not_rowwise_error
from pymc_cs.tables.reading.values import values_of

_FACTORS = (Kind.FACTOR, Kind.BOOLEAN)


def examples_of(formula: ModelFormula, columns: Columns) -> Columns:
    """One row for each level, and for each combination of the factors that interact."""
    assert formula.response is not None
    numbers = (formula.response, *formula.offsets)
    states = {variable: NumberColumn.learn(variable, columns)[0].state for variable in numbers}
    codes = {}
    for variable in formula.all_variables:
        values = values_of(variable, columns, {})
        states[variable] = values.state
        if values.as_factor or kind_of(values.columns[0]) in _FACTORS:
            labels = as_labels(values.columns[0])
            if len(labels.levels) > limits.MOST_COEFFICIENTS:
                raise limits.too_wide_error(variable.name, len(labels.levels))
            codes[variable] = labels.codes
    for variable, state in states.items():
        if any(state.values()):
            raise not_rowwise_error(variable)

    shown = list(codes.values())
    shown += [
        column.codes
        for column in columns.variables.values()
        if isinstance(column, Labels) and column.kind in _FACTORS
    ]
    for part in (formula, *(term.formula for term in formula.random_terms)):
        by_term = (codes.keys() & {part.variables[i] for i in t.variables} for t in part.terms)
        if crossed := set().union(*(factors for factors in by_term if len(factors) > 1)):
            shown.append(combine([codes[variable] for variable in crossed])[0])
    chosen = np.arange(len(columns.index)) < 2
    for item in shown:
        chosen[np.unique(item, return_index=True)[1]] = True
    return columns.take(chosen)
