"""Refusing a structure over visits that is too large, or that the data cannot determine."""

from itertools import combinations_with_replacement

import numpy as np

from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.data.anova import fits_every_mean
from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.sums import dummy_starts
from pymc_cs.structures.residuals import RESIDUALS
from pymc_cs.structures.residuals.base import ResidualCovariance
from pymc_cs.tables.warn import warn

MOST_PARAMETERS = 250
MOST_CROSSED_EFFECTS = 300


def require_a_manageable_size(rows: Rows) -> None:
    assert rows.slopes is not None and rows.visits is not None
    visits, groupings, n_arms = rows.visits, rows.groupings, len(rows.slopes.arm_sizes)
    count = n_arms * RESIDUALS[visits.structure].count_parameters(visits.steps)
    if count > MOST_PARAMETERS:
        arms = f" in {n_arms} arms" if n_arms > 1 else ""
        raise ValueError(
            f"`{visits.structure}` over {len(visits.labels)} visits{arms} has {count:,} "
            f"parameters, and the limit is {MOST_PARAMETERS}. Use a structure with fewer, such "
            "as `ar1`."
        )
    if (n_crossed := dummy_starts(groupings)[-1]) > MOST_CROSSED_EFFECTS:
        raise ValueError(
            f"Beside a structure over visits, groupings that do not hold whole subjects may have "
            f"{MOST_CROSSED_EFFECTS} effects, and {rows.terms[groupings.crossed[0]].name!r} makes "
            f"{n_crossed:,}."
        )
    n_subjects, width = groupings.counts[visits.subjects], n_crossed + len(rows.columns)
    require_memory(
        10 * n_subjects * len(visits.labels) * (width + len(rows.slopes.names)),
        f"Fitting {n_subjects:,} subjects at {len(visits.labels)} visits",
        "Use fewer visits or terms.",
    )


def require_informative_visits(rows: Rows) -> None:
    assert rows.slopes is not None and rows.visits is not None
    kind, arms = RESIDUALS[rows.visits.structure], rows.slopes.arm_labels
    by_arm = []
    for index, visits in enumerate(rows.visit_columns.by_arm):
        where = f" in {arms[index]!r}" if arms else ""
        kind.require_informative(visits, where)
        squares = np.sum(visits.residuals**2, axis=0)
        if kind.is_heterogeneous and squares.min() <= 1e-20 * squares.max():
            raise ValueError(
                f"The covariates fit every row at visit {visits.labels[squares.argmin()]!r}{where} "
                "exactly, so its variance is zero. If that is the baseline, drop its rows."
            )
        by_arm.append(kind(visits, 1.0, 1.0))
        _require_pairs(by_arm[-1], where)
    _require_identified(rows, by_arm)


def _require_pairs(structure: ResidualCovariance, where: str) -> None:
    shared = structure.visits.seen.T.astype(int) @ structure.visits.seen > 0
    learned = np.unique(structure.correlation_of[shared])
    if not learned.any():
        raise ValueError(f"No subject{where} has two visits, so no correlation can be learned.")
    if unseen := [label for label, at in structure.reported.items() if at not in learned]:
        warn(
            f"No subject{where} has two visits at {unseen[0]}, so that correlation is only partly "
            "learned, and the rest of it comes from the prior."
        )


def _require_identified(rows: Rows, by_arm: list[ResidualCovariance]) -> None:
    """No change in the subjects' effects may be undone by one in the residuals' covariance.

    That is asked where all the visits' variances are alike, since data are often near there.
    """
    assert rows.slopes is not None and rows.visits is not None
    subjects, name = rows.visits.subjects, rows.terms[rows.visits.subjects].name
    by_effect = _changes_by_effects(rows, subjects)
    cause = f"a random term for {name!r}"
    if fits_every_mean(rows, subjects):
        ones = rows.visit_columns.seen.astype(float)
        by_effect, cause = [(ones, ones)], f"{name!r} as a covariate"
    if not by_effect:
        return
    columns = rows.visit_columns
    products = np.array([[_inner(first, second) for second in by_effect] for first in by_effect])
    # What is left of those products once each arm's structure has fitted the changes.
    left = products.copy()
    for arm, structure in enumerate(by_arm):
        members, seen = columns.arms == arm, structure.visits.seen
        shared = np.sqrt(seen.T.astype(float) @ seen).ravel()
        changes = shared[:, None] * _changes_by_structure(structure)
        sums = np.column_stack([(a[members].T @ b[members]).ravel() for a, b in by_effect])
        sums /= np.maximum(shared, 1)[:, None]
        left -= sums.T @ changes @ np.linalg.lstsq(changes, sums, rcond=1e-8)[0]
    if _rank(left, products) < _rank(products, products):
        raise ValueError(
            f"The residual structure `{rows.visits.structure}` and {cause} cannot be told apart, "
            "since the structure can already give the covariance that the other adds. Drop one "
            "of them, or use `ar1`."
        )


def _changes_by_effects(rows: Rows, subjects: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each entry of the covariance of the subjects' effects, its two columns by visit."""
    assert rows.slopes is not None
    changes: list[tuple[np.ndarray, np.ndarray]] = []
    start = 0
    for term in (term for term in rows.slopes.terms if term.grouping == subjects):
        columns = np.moveaxis(rows.visit_columns.columns[..., start:], 2, 0)[: len(term.names)]
        changes += combinations_with_replacement(columns, 2)
        start += len(term.names)
    return changes


def _changes_by_structure(structure: ResidualCovariance) -> np.ndarray:
    """The flat matrix's derivatives in each log variance and each parameter, by complex steps."""
    n_variances, count = len(structure.shapes), len(structure.shapes) + len(structure.start)
    steps = 1e-20j * np.eye(count)
    coordinates = 0.5 / np.arange(1, len(structure.start) + 1)
    typical = structure.parameters(np.ones((n_variances, 1)), coordinates[:, None])
    parameters = typical + steps[n_variances:]
    values = structure.sds_and_correlations(1 + steps[:n_variances], parameters, np)
    return 1e20 * structure.matrix(*values).imag.reshape(-1, count)


def _inner(first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]) -> float:
    """Of two changes, each the symmetric part of a·bᵀ, over the entries of all the subjects."""
    (a, b), (c, d) = first, second
    ac, bd, ad, bc = (np.sum(x * y, axis=1) for x, y in [(a, c), (b, d), (a, d), (b, c)])
    return float(ac @ bd + ad @ bc) / 2


def _rank(matrix: np.ndarray, reference: np.ndarray) -> int:
    scale = np.sqrt(np.diag(reference))
    return int(np.sum(np.linalg.eigvalsh(matrix / np.outer(scale, scale)) > 1e-9))
