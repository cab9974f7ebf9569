"""Reading the nested groups of long data."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_cs.distributions.arguments import RowGroups, read_groups, require_aligned
from pymc_cs.distributions.layouts import RESTARTED_CODES, InvalidGroups, LongLayout
from pymc_cs.distributions.nested.arguments import most_parts
from pymc_cs.distributions.parameters import current_value, length_of, stacked


def as_groupings(groups: Any) -> list[Any]:
    """The rows' labels at each level, from a frame or a list of columns."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    is_list = isinstance(groups, list | tuple) and len(groups) > 0
    if not is_list or any(isinstance(item, str) or np.isscalar(item) for item in groups):
        raise ValueError(
            "`groups` must list the rows' labels for each level, outermost first, as in "
            "`groups=[data['school'], data['class']]`."
        )
    return list(groups)


def read_nested_groups(groupings: list[Any]) -> RowGroups:
    """Groups whose codes are levels × rows, and number each level's groups across all the data."""
    require_aligned(groupings)
    codes, labels, _ = map(list, zip(*map(read_groups, groupings), strict=True))
    lengths = [length_of(level) for level in codes]
    if len(set(lengths) - {None}) > 1:
        raise ValueError(f"Each level of `groups` needs a label per row; got lengths {lengths}.")
    for level in range(1, len(codes)):
        outer, inner = current_value(codes[level - 1]), current_value(codes[level])
        if outer is None or inner is None:
            continue
        pairs = np.unique(
            outer.astype("int64") * (int(inner.max()) + 1) + inner, return_inverse=True
        )
        n_outer, n_inner, n_pairs = len(np.unique(outer)), len(np.unique(inner)), len(pairs[0])
        if 1 < n_inner < n_pairs == n_outer:
            raise ValueError(
                f"Each group of `groups[{level - 1}]` lies inside one of `groups[{level}]`. List "
                "the outermost level first."
            )
        if isinstance(codes[level - 1], Constant) and isinstance(codes[level], Constant):
            codes[level] = pt.constant(pairs[1], dtype="int64")
        elif n_pairs > n_inner:
            raise InvalidGroups(RESTARTED_CODES)
    table = stacked(codes)
    is_fixed = isinstance(table, Constant)
    largest = pt.constant(most_parts(table.data)) if is_fixed else LongLayout(table).largest()
    return RowGroups(table, labels[0], largest)
