"""The analysis of variance of rows with any groupings, in their whitened columns."""

from itertools import pairwise

import numpy as np

from pymc_cs.engine.data.groupings import group_summer
from pymc_cs.engine.data.rows import Rows


def whitened_means(rows: Rows, term: int) -> np.ndarray:
    """The means of the whitened z in the groups of one term: groups × columns."""
    groupings, whitened = rows.groupings, rows.whitened
    if (parents := groupings.parents.get((groupings.chain[0], term))) is None:
        return rows.group_means(term) @ whitened.transform
    sums = np.sqrt(whitened.sizes)[:, None] * whitened.between
    return group_summer(parents, groupings.counts[term]) @ sums / groupings.sizes[term][:, None]


def fits_every_mean(rows: Rows, term: int) -> bool:
    """Whether X can fit any means of the term's groups, which leaves nothing to learn from."""
    means = whitened_means(rows, term)[:, :-1]
    return bool(rows.groupings.sizes[term] @ np.sum(means**2, axis=1) > len(means) - 1e-6)


def full_contrasts(rows: Rows, spans: np.ndarray) -> dict[int, tuple[np.ndarray, int]]:
    """For each of some nested terms: the contrasts that have its stratum variance, and their rank.

    They are its full groups' means, about those of the full groups with the same parent.
    """
    groupings, strata = rows.groupings, {}
    for term, above in pairwise([*groupings.chain, -1]):
        full = groupings.sizes[term] == spans[term]
        contrasts, rank = np.sqrt(spans[term]) * whitened_means(rows, term)[full], int(full.sum())
        if above >= 0 and rank:
            parents = np.unique(groupings.parents[term, above][full], return_inverse=True)[1]
            counts = np.bincount(parents)
            contrasts -= (group_summer(parents, len(counts)) @ contrasts / counts[:, None])[parents]
            rank -= len(counts)
        strata[term] = contrasts, rank
    return strata
