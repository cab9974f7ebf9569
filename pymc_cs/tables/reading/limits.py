"""Sizes that mean a mistake, refused before anything of that size is allocated."""

from collections.abc import Mapping

from pymc_cs._arguments.memory import require_memory

#: Time grows with the cube of either.
MOST_COEFFICIENTS = 2_000
MOST_CONDITIONS = 2_000
USE_DASK = "With a formula, `fit` takes a Dask frame, which is read in parts."


def require_few_coefficients(widths: Mapping[str, int], n_rows: int) -> None:
    """Refuse a design that is too large. ``widths`` has each term's number of columns."""
    total = sum(widths.values())
    widest = max(widths, key=widths.__getitem__, default="")
    if total <= MOST_COEFFICIENTS:
        built = sum(width for width in widths.values() if width > 1)
        what = (
            f"A design of {n_rows:,} rows, with {widths.get(widest, 0):,} columns for {widest!r},"
        )
        require_memory(built * n_rows, what, USE_DASK)
        return
    if widths[widest] == 1:
        raise too_many_terms_error(total)
    raise too_wide_error(widest, widths[widest], total)


def too_wide_error(term: str, width: int, total: int = 0) -> ValueError:
    among = f", of {total:,} in all" if total > width + 1 else ""
    return ValueError(
        f"The term {term!r} needs {width:,} coefficients{among}, and the limit is "
        f"{MOST_COEFFICIENTS:,}. Is it an ID, which belongs in the groups, or a number that was "
        "read as text or as a factor?"
    )


def too_many_terms_error(count: int) -> ValueError:
    return ValueError(
        f"The model has {count:,} terms or more, and the limit is {MOST_COEFFICIENTS:,} "
        "coefficients. Are the covariates transposed, or do `.`, `*` or `^` take in too much?"
    )


def require_few_conditions(shape: tuple[int, ...], likely_mistake: str) -> None:
    n_subjects, n_conditions = shape
    if n_conditions > MOST_CONDITIONS:
        raise ValueError(
            f"The data are {n_subjects:,} subjects × {n_conditions:,} conditions, and the limit "
            f"is {MOST_CONDITIONS:,} conditions. {likely_mistake}"
        )
