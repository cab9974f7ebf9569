"""A model of several outcomes: the one design that they must share, and their names."""

import numpy as np

from pymc_cs.models.conjugate.matching import MatchedPart
from pymc_cs.models.conjugate.part import undetermined
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.variables import NotUnderstood


def shared_design(part: MatchedPart, q: int) -> tuple[list[np.ndarray], np.ndarray]:
    """X for each normal, and where among the part's coefficients each of terms × outcomes is."""
    names, places = part.terms, dict[bytes, list[int | None]]()
    for index, slot in enumerate(part.slots):
        slope = np.vstack([np.empty((0, q)), *(item.covariate(slot) for item in part.normals)])
        moved = np.flatnonzero(slope.any(axis=0))
        if len(moved) == 0:
            raise undetermined([names[index]])
        if len(moved) > 1:
            raise _not_shared(f"{names[index]!r} is in the means of several outcomes")
        # Adding zero makes one thing of 0 and −0.
        row = places.setdefault((slope[:, moved[0]] + 0.0).tobytes(), [None] * q)
        if (twin := row[moved[0]]) is not None:
            raise undetermined([names[twin], names[index]])
        row[moved[0]] = index
    for row in places.values():
        if None in row:
            name = next(names[index] for index in row if index is not None)
            raise _not_shared(f"The covariate of {name!r} is not in the mean of every outcome")
    stops = np.cumsum([0, *(item.present.sum() for item in part.normals)])
    design = np.frombuffer(b"".join(places)).reshape(len(places), stops[-1]).T
    return np.split(design, stops[1:])[:-1], np.array([*places.values()], int).reshape(-1, q)


def _not_shared(cause: str) -> NotUnderstood:
    return NotUnderstood(
        f"{cause}; an exact posterior needs the same covariates for all outcomes, each with "
        "coefficients of its own, as in X @ beta."
    )


def outcome_names(roles: Roles, q: int) -> tuple[str, ...]:
    """The labels of the last dimension of the data or of the prior; or else numbers."""
    for variable in (*roles.observed, *roles.priors):
        dims = roles.model.named_vars_to_dims.get(variable.name) or [None]
        labels = tuple(map(str, roles.model.coords.get(dims[-1]) or ()))
        if len(set(labels)) == len(labels) == q:
            return labels
    return tuple(map(str, range(q)))
