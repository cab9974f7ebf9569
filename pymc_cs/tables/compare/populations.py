"""``compare_populations``: the covariances of several populations of groups."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import listing, one_of, true_or_false
from pymc_cs.engine.cone import log_ratio_of_icc
from pymc_cs.engine.evidence import Evidence
from pymc_cs.engine.evidence.populations import WIDEST_RATIO, evidence_of_order, evidence_of_sharing
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.prior import WEAK_SHAPE, centred_prior
from pymc_cs.tables.compare.result import comparison, hypotheses, in_order
from pymc_cs.tables.compare.splitting import Populations, read_populations
from pymc_cs.tables.warn import warn

_SURELY = 0.99
_MOST_POPULATIONS = 10_000


def compare_populations(
    formula: Any,
    data: Any = None,
    groups: Any = None,
    *,
    populations: Any,
    order: Sequence[Any] | None = None,
    quantity: str = "icc",
    equal_iccs: bool | None = None,
    weight: float | Sequence[float] | None = None,
    prior_odds: Mapping[str, float] | Sequence[float] | None = None,
    d: int | None = None,
) -> pd.DataFrame:
    """Do populations of groups share a covariance, or an ICC? Or are their ICCs in a given order?

    Each population has separate coefficients, with the same flat prior under every hypothesis.
    Groups may have any sizes, and nothing is sampled.

    Parameters
    ----------
    formula, data, groups
        As for :func:`fit`, with the rows in memory.
    populations : str or array_like
        The column that names each row's population, or one label for each row. A group must lie
        in one population.
    order : list, optional
        Two or more populations, from the lowest ``quantity`` to the highest. That order is then
        compared with all the others.
    quantity : {"icc", "co-precision"}
        What ``order`` is about. The co-precision is the off-diagonal entry of the inverse of the
        d × d covariance, and has the opposite sign to the ICC.
    equal_iccs : bool, optional
        Whether to weigh ``"equal ICCs"`` too: one ICC, and a variance for each population. With
        ``order``, it is about the populations listed. By default it is weighed, except with a
        ``weight``, a list of two ``prior_odds`` or an order of co-precisions.
    weight : float or list of float, optional
        The prior's weight, as for :func:`compare_correlation`. A list shows the sensitivity.
    prior_odds : dict or list, optional
        The hypotheses' relative prior probabilities, by name (1 for any left out) or in the table's
        order. By default they are equal. With ``order``, equal ICCs have one half, and the k!
        orders of k populations share the rest evenly.
    d : int, optional
        The largest group size to allow for; by default, the largest in any population. Every
        population's correlation can go down to −1/(d − 1).

    Returns
    -------
    pandas.DataFrame
        The columns of :func:`compare_correlation`, for ``"common"`` and ``"separate"``, with Bayes
        factors against ``"separate"``. With ``order``: for ``"increasing"`` and ``"otherwise"``,
        against ``"otherwise"``. In both, ``"equal ICCs"`` is the last row.

    See Also
    --------
    icc_differences : how far the ICCs differ.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> arm = np.repeat(["control", "treated"], 50)
    >>> scores = rng.normal(size=(100, 4))
    >>> scores[50:] += rng.normal(size=(50, 1))
    >>> cs.compare_populations(scores, populations=arm)["posterior_prob"].idxmax()
    'separate'
    >>> table = cs.compare_populations(scores, populations=arm, order=["control", "treated"])
    >>> table["posterior_prob"].idxmax()
    'increasing'
    """
    one_of("quantity", quantity, ("icc", "co-precision"))
    if order is None and quantity != "icc":
        raise ValueError(f"`quantity`={quantity!r} says what `order` is about, so pass that too.")
    with_equal = _weighs_equal_iccs(equal_iccs, quantity, weight, prior_odds)
    split = read_populations(formula, data, groups, populations, d, _MOST_POPULATIONS)
    positions = None if order is None else _positions(order, split.labels)
    if quantity == "co-precision":
        _require_like_units(split)
    _warn_if_d_binds(split)

    def evidence_at(weight: float | None) -> Evidence:
        if positions is None:
            return evidence_of_sharing(split.data, split.d, weight or 1, with_equal)
        return evidence_of_order(split.data, positions, quantity, split.d, weight or 1, with_equal)

    names = ("common", "separate") if order is None else ("increasing", "otherwise")
    index = hypotheses(*names, *(["equal ICCs"] if with_equal else []))
    return comparison(index, names[1], evidence_at, weight, prior_odds)


def _weighs_equal_iccs(asked: Any, quantity: str, weight: Any, prior_odds: Any) -> bool:
    if asked is None:
        by_position = pd.api.types.is_list_like(prior_odds) and not hasattr(prior_odds, "items")
        is_pair = by_position and isinstance(prior_odds, Sized) and len(prior_odds) == 2
        return quantity == "icc" and weight is None and not is_pair
    if true_or_false("equal_iccs", asked) and quantity != "icc":
        raise ValueError(
            "`equal_iccs` is no alternative to an order of co-precisions, which depend on the "
            "variances too. Leave out one of `equal_iccs` and `quantity`."
        )
    return bool(asked)


def _positions(order: Any, labels: list) -> list[int]:
    named = in_order(order)
    if unknown := [label for label in named if label not in labels]:
        raise ValueError(
            f"`order` names {unknown[0]!r}, which is not a population. There are: "
            f"{listing(labels)}."
        )
    positions = [labels.index(label) for label in named]
    if len(positions) < 2 or len(set(positions)) < len(positions):
        raise ValueError(f"`order` must list two or more populations, once each; got {order!r}.")
    return positions


def _require_like_units(split: Populations) -> None:
    variances = np.array([data.within_mean_square() for data in split.data])
    if variances.max() > WIDEST_RATIO * variances.min():
        raise ValueError(
            f"Population '{split.labels[variances.argmax()]}' has more than {WIDEST_RATIO:g} times "
            f"the variance of '{split.labels[variances.argmin()]}'. Co-precisions can be compared "
            "only in the same units."
        )


def _warn_if_d_binds(split: Populations) -> None:
    """Warn of a population whose small groups have an ICC below what the shared d allows."""
    lowest = -1 / (split.d - 1)
    for label, data in zip(split.labels, split.data, strict=True):
        size = int(data.sizes.max())
        if size == split.d:
            continue
        alone = solve(data, centred_prior(data.within_mean_square(), WEAK_SHAPE), size)
        if alone.cdf(float(log_ratio_of_icc(lowest, size))) > _SURELY:
            warn(
                f"Population '{label}', in groups of up to {size}, seems to have an ICC below "
                f"{lowest:.4g}, the lowest that d={split.d} allows. The comparison holds it above "
                "that, and may mislead. Compare it with populations whose groups are as small."
            )
