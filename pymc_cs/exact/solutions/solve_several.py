"""From rows with several groupings and a prior to a posterior, or to why there is none."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_cs.exact.data.grouped_data import GroupedData
from pymc_cs.exact.data.groupings import Groupings
from pymc_cs.exact.errors import ImproperPosteriorError, UnresolvedError
from pymc_cs.exact.likelihood.sums import MOST_CROSSED_GROUPS
from pymc_cs.exact.solutions.balanced_chain import BalancedChain, is_balanced_chain
from pymc_cs.exact.solutions.cubature import Cubature
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.strata import Strata, StrataPrior

MOST_GROUPINGS = 3


def solve_several(
    data: GroupedData,
    prior: StrataPrior,
    names: Sequence[str],
    *,
    spans: np.ndarray | None = None,
    positive: bool = False,
    report: Callable[[int], object] | None = None,
) -> Several:
    """The exact posterior, in closed form where the design has one.

    ``spans`` may allow a chain larger groups than it has. ``report`` hears of the work done.
    """
    groupings = data.groupings
    require_solvable(groupings, names, positive)
    spans = groupings.spans if spans is None else np.asarray(spans, dtype=float)
    strata = Strata(groupings.inside, spans, positive or bool(groupings.crossed))
    if not prior.proper:
        _require_proper(data, prior, strata, names)
    if not strata.positive and is_balanced_chain(data, spans):
        return BalancedChain(data, prior, strata)
    if len(groupings) > MOST_GROUPINGS:
        raise _too_many(names, "their sizes differ, or a covariate varies at several levels")
    try:
        return Cubature(data, prior, strata, report)
    except UnresolvedError as error:
        raise UnresolvedError(
            f"The posterior of the variances could not be integrated to a known accuracy: {error}. "
            "Check the prior's units, or drop a grouping that has very few groups."
        ) from None


def require_solvable(groupings: Groupings, names: Sequence[str], positive: bool) -> None:
    """Refuse from the labels alone, before any work."""
    if len(groupings) > MOST_GROUPINGS and (groupings.crossed or positive):
        raise _too_many(names, "some are crossed" if groupings.crossed else "`positive` is set")
    count = sum(groupings.counts[index] for index in groupings.crossed)
    if count > MOST_CROSSED_GROUPS:
        crossed = " and ".join(repr(names[index]) for index in groupings.crossed)
        raise ValueError(
            f"The crossed design is too large: beside {names[groupings.chain[0]]!r}, which may "
            f"have any number, {crossed} have {count:,} groups, and the limit is "
            f"{MOST_CROSSED_GROUPS:,}. If the groups are nested and reuse their labels, write "
            "(1|a/b). Otherwise use lme4 or bambi."
        )


def _too_many(names: Sequence[str], cause: str) -> ValueError:
    return ValueError(
        f"There are {len(names)} groupings ({', '.join(names)}), and {cause}. More than "
        f"{MOST_GROUPINGS} can be solved only if they are nested and balanced. Use bambi, or drop "
        "a grouping."
    )


def _require_proper(
    data: GroupedData, prior: StrataPrior, strata: Strata, names: Sequence[str]
) -> None:
    """Each variance needs residual variation to keep it from zero, and groups to bound it."""
    whitened, dof, mean_square = data.whitened, data.within_dof, data.within_mean_square()
    if prior.within[0] + dof / 2 <= 0 or not (prior.within[1] or mean_square):
        raise _improper("no variation is left inside the groups")
    for index, name in enumerate(names):
        rows = np.sqrt(data.groupings.sizes[index])[:, None] * data.means[index]
        # Directions of X that are constant in its groups take a degree of freedom each.
        constant = np.sum(np.linalg.svd(rows[:, :-1], compute_uv=False) > 1 - 1e-9)
        if prior.shapes[index] + (len(rows) - constant) / 2 <= 0:
            raise _improper(f"{name!r} has too few groups to learn their variance")
    if strata.positive:
        return
    for index, (rows, count) in data.full_contrasts(strata.spans).items():
        stratum = whitened.stratum(rows)
        is_open = not (prior.scales[index] or stratum.has_residual)
        if is_open and prior.shapes[index] + (count - stratum.rank) / 2 >= 0:
            raise _improper(
                f"too few groups of {names[index]!r} have the full {strata.spans[index]:g} rows, "
                "or the model fits their means exactly, so nothing keeps its component away from "
                "its lower bound"
            )


def _improper(cause: str) -> ImproperPosteriorError:
    return ImproperPosteriorError(
        f"The posterior is improper: {cause}. Use a proper prior, such as prior='weak'."
    )
