"""A frame and a formula to numbers, one way: parse, type each column, build the design."""

from typing import Any


def read_source(formula: Any, data: Any, groups: Any, d: int | None) -> Any:
    """``sources.read_source``, which imports this package."""
    from pymc_cs.tables import sources

    return sources.read_source(formula, data, groups, d)
