"""Refusing tables from which a variance cannot be learned, with the cause."""

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import whole_number
from pymc_cs.engine.data.anova import fits_every_mean
from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.whitening import Whitened


def size_limit(sizes: np.ndarray, labels: pd.Index, d: int | None) -> int:
    """The d of one grouping, once its groups are known to say something about a correlation."""
    largest = int(sizes.max())
    if len(sizes) == 1:
        raise ValueError(
            f"There is only one group, '{labels[0]}', so the variance between groups, and with it "
            "the ICC, cannot be learned."
        )
    if largest == 1:
        raise ValueError(
            "There are only groups of one, so the correlation within groups cannot be learned. "
            "Check that `groups` names the right column."
        )
    if d is not None and whole_number("d", d, 2) < largest:
        raise ValueError(
            f"Group '{labels[sizes.argmax()]}' has {largest} members, more than d={d}. Fit with "
            f"d={largest} or more, in the prior too if it has a d."
        )
    return largest if d is None else int(d)


def require_distinct_groupings(rows: Rows) -> None:
    """Each of several groupings must differ from the others, from the whole and from the rows."""
    counts = rows.groupings.counts
    for term, count in zip(rows.terms, counts, strict=True):
        if count == 1:
            raise ValueError(
                f"{term.name!r} has only one group, so its variance cannot be learned. Drop it."
            )
        if count == rows.n_rows:
            raise ValueError(
                f"{term.name!r} has a group for each row, so its variance cannot be told from the "
                "within variance, which already holds it. Check that it is the right column."
            )
    for pair in rows.groupings.parents:
        if counts[pair[0]] == counts[pair[1]]:
            first, second = (rows.terms[index].name for index in sorted(pair))
            raise ValueError(
                f"{first!r} and {second!r} put the rows into the same groups, so their "
                "variances cannot be told apart. Drop one of them."
            )


def require_informative(rows: Rows, rounding: float = 0.0) -> None:
    """The covariates must leave some variation between the groups of each term, and inside them.

    ``rounding`` is what taking off an offset can leave, and is no variation.
    """
    if len(rows.terms) == 1:
        require_informative_design(rows.whitened)
    else:
        for index, term in enumerate(rows.terms):
            if fits_every_mean(rows, index):
                raise ValueError(
                    f"The covariates fit the mean of every group of {term.name!r} exactly, so its "
                    "variance cannot be learned. Is it also a term of the formula?"
                )
    dof, mean_square = rows.residual_line
    if rows.groupings.crossed and dof <= 0:
        return  # the groups' overlaps still tell the variances apart
    _require_dof_within(dof)
    if np.sqrt(mean_square) <= rounding:
        has_covariates = rows.whitened.within_stratum.rank > 0
        raise ValueError(
            "There is no variation inside any group"
            f"{' beyond what the covariates explain' if has_covariates else ''}, so "
            "the within-group variance, and with it the ICC, cannot be learned."
        )


def require_informative_design(data: Whitened) -> None:
    """As :func:`require_informative`, for one grouping and whatever the response."""
    if data.n_coefficients - data.within_stratum.rank >= len(data.sizes):
        raise ValueError(
            "The covariates fit every group's mean exactly, so the variance between groups cannot "
            "be learned. Is the grouping column also a term of the formula?"
        )
    _require_dof_within(data.within_dof)


def _require_dof_within(dof: int) -> None:
    if dof <= 0:
        raise ValueError(
            "The covariates use up all the variation inside the groups, so the within-group "
            "variance cannot be learned."
        )


def collinear_error(terms: list[str]) -> ValueError:
    if len(terms) == 1:
        return ValueError(f"The column {terms[0]!r} is all zero, and so collinear. Drop it.")
    has_levels = len({term.partition("[")[0] for term in terms if "[" in term}) > 1
    return ValueError(
        f"The columns {', '.join(map(repr, terms))} are collinear, so their coefficients cannot be "
        "told apart. Drop one of them"
        + (" or, for a factor `b` that is nested in `a`, write `a / b`." if has_levels else ".")
    )
