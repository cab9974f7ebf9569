"""The table that every comparison returns, and the two arguments that they all take."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from pymc_cs.engine.evidence import Evidence

# Beyond these, rounding in the prior's normalising constant reaches the digits that are shown.
_LIGHTEST, _HEAVIEST = 1e-6, 1e6


def hypotheses(*names: str) -> pd.Index:
    return pd.Index(names, name="hypothesis")


def comparison(
    index: pd.Index,
    against: Hashable,
    evidence_at: Callable[[float | None], Evidence],
    weight: Any,
    prior_odds: Any,
) -> pd.DataFrame:
    """One row for each hypothesis; and for each weight, if ``weight`` is a sequence.

    A weight of None asks ``evidence_at`` for the comparison's default prior.
    """
    is_single = not pd.api.types.is_list_like(weight)
    weights: Sequence[float | None] = (
        [None] if weight is None else _weights([weight] if is_single else list(weight))
    )
    log_odds = None if prior_odds is None else _log_odds(prior_odds, index.tolist())
    tables = [_table(index, against, evidence_at(value), log_odds) for value in weights]
    table = tables[0] if is_single else pd.concat(tables, keys=weights, names=["weight"])
    table.attrs = {"against": against}
    return table


def _table(
    index: pd.Index, against: Hashable, evidence: Evidence, log_odds: np.ndarray | None
) -> pd.DataFrame:
    log_factor = evidence.log_evidence - evidence.log_evidence[index.tolist().index(against)]
    log_prior = log_softmax(
        np.zeros(len(index)) + (evidence.log_odds if log_odds is None else log_odds)
    )
    with np.errstate(over="ignore", under="ignore"):
        columns = {
            "log_evidence": evidence.log_evidence,
            "log_bayes_factor": log_factor,
            "bayes_factor": np.exp(log_factor),
            "prior_prob": np.exp(log_prior),
            "posterior_prob": np.exp(log_softmax(log_prior + log_factor)),
        }
    return pd.DataFrame(columns, index)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def in_order(labels: Any) -> list:
    """The labels as a list; an empty one for what has no order, such as a set or a dict."""
    is_list = pd.api.types.is_list_like(labels, allow_sets=False)
    return list(labels) if is_list and not isinstance(labels, Mapping) else []


def _weights(values: list) -> list[float]:
    for value in values:
        if not is_number(value) or not _LIGHTEST <= value <= _HEAVIEST:
            raise ValueError(
                f"`weight` must be a number from {_LIGHTEST:g} to {_HEAVIEST:g}, or a list of "
                f"them; got {value!r}."
            )
    if not values or len(set(values)) < len(values):
        raise ValueError(f"`weight` must list one or more distinct numbers; got {values!r}.")
    return [float(value) for value in values]


def _log_odds(prior_odds: Any, names: list) -> np.ndarray:
    listed = ", ".join(map(repr, names))
    if isinstance(prior_odds, Mapping | pd.Series):
        given = dict(prior_odds.items())
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"`prior_odds` names {unknown[0]!r}. The hypotheses are: {listed}.")
        odds = [given.get(name, 1) for name in names]
    else:
        odds = in_order(prior_odds)
    if len(odds) != len(names):
        raise ValueError(
            f"`prior_odds` must be a dict, or list one number for each of {listed}; got "
            f"{prior_odds!r}."
        )
    if not all(is_number(value) and 0 <= value < np.inf for value in odds) or not any(odds):
        raise ValueError(
            f"`prior_odds` must be finite numbers, none negative and not all 0; got {prior_odds!r}."
        )
    with np.errstate(divide="ignore"):
        return np.log(np.array(odds, dtype=float))
