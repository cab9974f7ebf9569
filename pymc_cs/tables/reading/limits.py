"""Sizes that mean a mistake, refused before anything of that size is allocated."""

from collections.abc import Mapping

#: Time grows with the cube of either.
MOST_COEFFICIENTS = 2_000
MOST_CONDITIONS = 2_000
#: Of the columns that factors and interactions add to a table in memory: 16 GB.
MOST_NUMBERS = 2 * 10**9


def require_few_coefficients(widths: Mapping[str, int], n_rows: int) -> None:
    """Refuse a design that is too large. ``widths`` has each term's number of columns."""
    total = sum(widths.values())
    built = sum(width for width in widths.values() if width > 1)
    if total <= MOST_COEFFICIENTS and built * n_rows <= MOST_NUMBERS:
        return
    widest = max(widths, key=widths.__getitem__)
    if total <= MOST_COEFFICIENTS:
        raise ValueError(
            f"The design would take {8e-9 * built * n_rows:.0f} GB, and the limit is "
            f"{8e-9 * MOST_NUMBERS:.0f}: the term {widest!r} has {widths[widest]:,} columns of "
            f"{n_rows:,} rows. If that is meant, pass a Dask frame, which is read in parts."
        )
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
    if n_subjects * n_conditions > MOST_NUMBERS:
        raise ValueError(
            f"The data are {n_subjects:,} subjects × {n_conditions:,} conditions, and the limit "
            f"is {MOST_NUMBERS:,} cells. {likely_mistake}"
        )
