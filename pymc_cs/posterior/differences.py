"""Which marginal means a contrast compares, and what it is called."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cs._arguments.checks import one_of
from pymc_cs.posterior.combinations import Combinations, Means, require_few_rows

_KINDS = ("pairwise", "reference", "consecutive")


class _Levels(NamedTuple):
    """What one ``kind`` of contrast compares: a factor's levels, or several factors' cells."""

    labels: list[str]
    baseline: int
    kind: str

    @property
    def n_contrasts(self) -> int:
        count = len(self.labels)
        return count * (count - 1) // 2 if self.kind == "pairwise" else count - 1

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The level on each side of each contrast."""
        places = np.arange(len(self.labels))
        if self.kind == "pairwise":
            first, second = np.triu_indices(len(places), 1)
            return first, second
        if self.kind == "consecutive":
            return places[1:], places[:-1]
        return np.delete(places, self.baseline), np.full(len(places) - 1, self.baseline)

    def weights(self) -> sparse.csr_array:
        (first, second), identity = self.pairs(), sparse.eye_array(len(self.labels), format="csr")
        return identity[first] - identity[second]

    def names(self, sign: str) -> list[str]:
        shown = [f"({label})" if sign in label else label for label in self.labels]
        return [f"{shown[a]} {sign} {shown[b]}" for a, b in zip(*self.pairs(), strict=True)]


def differences(means: Means, kind: Any, sign: str) -> Combinations:
    """The contrasts within each level of ``by``, named with ``sign`` between their two sides."""
    rows, kinds = means.combinations, _kinds(kind, list(means.labels))
    starts = np.unique(rows.families, return_index=True)[1]
    strata = [_compared(means, codes, kinds) for codes in np.split(means.codes, starts[1:])]
    counts = [prod(levels.n_contrasts for levels in stratum) for stratum in strata]
    if not any(counts):
        (label,) = next(levels.labels for levels in strata[0] if not levels.n_contrasts)
        within = " within each level of `by`" if len(strata) > 1 else ""
        raise ValueError(f"There is only one level{within}, {label!r}, so nothing to contrast.")
    require_few_rows(sum(counts), rows.matrix.shape[1])

    blocks, names = [], []
    for stratum in strata:  # the first factor varies fastest
        blocks.append(reduce(sparse.kron, [levels.weights() for levels in reversed(stratum)]))
        for parts in product(*(levels.names(sign) for levels in reversed(stratum))):
            names.append(" : ".join(f"({x})" for x in parts[::-1]) if parts[1:] else parts[0])
    index, families = pd.Index(names, name="contrast"), np.repeat(range(len(counts)), counts)
    if means.n_by:
        by = [rows.index.get_level_values(level)[starts[families]] for level in range(means.n_by)]
        index = pd.MultiIndex.from_arrays([*by, index])
    weights = sparse.block_diag(blocks, "csr")
    matrix, offsets = weights @ rows.matrix, weights @ rows.offsets
    # Two averages of the same numbers can differ by rounding, which a flat prior would magnify.
    rounding = 1e-10 if "trend" in rows.facts else 5e-14  # slopes are finite differences
    matrix[np.abs(matrix) < rounding * (abs(weights) @ np.abs(rows.matrix))] = 0.0
    return replace(rows, matrix=matrix, offsets=offsets, index=index, families=families)


def _kinds(kind: Any, factors: Sequence[str]) -> list[str]:
    """One kind for the factors' cells or, for an interaction, one for each factor."""
    if not factors:
        raise ValueError("`factors` must name a factor, or list several; got None.")
    if not isinstance(kind, list | tuple):
        if one_of("kind", kind, (*_KINDS, "interaction")) != "interaction":
            return [kind]
        if len(factors) < 2:
            raise ValueError(
                f"An interaction contrast needs two or more `factors`; got {factors[0]!r}. Name "
                "them all there, and not in `by`."
            )
        kind = ["pairwise"] * len(factors)
    if len(kind) != len(factors):
        raise ValueError(f"A list for `kind` must have one for each of {factors}; got {kind!r}.")
    return [one_of("kind", item, _KINDS) for item in kind]


def _compared(means: Means, codes: np.ndarray, kinds: list[str]) -> list[_Levels]:
    """For each kind, the levels that it compares among these rows."""
    labels = list(means.labels.values())
    if len(kinds) == 1:
        cells = [" ".join(x[code] for x, code in zip(labels, cell, strict=True)) for cell in codes]
        return [_Levels(cells, int(np.all(codes == means.baselines, axis=1).argmax()), kinds[0])]
    present = [np.unique(column) for column in codes.T]
    if prod(map(len, present)) != len(codes):
        raise ValueError(
            f"An interaction contrast needs every combination of {list(means.labels)}, and some "
            "are nested in others. Put the outer ones in `by`."
        )
    return [
        _Levels([shown[code] for code in used], int(np.argmax(used == baseline)), kind)
        for shown, used, baseline, kind in zip(labels, present, means.baselines, kinds, strict=True)
    ]
