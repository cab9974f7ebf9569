"""Marginal likelihoods ("evidence") of competing hypotheses, from which Bayes factors follow."""

from typing import NamedTuple

import numpy as np


class Evidence(NamedTuple):
    """Each hypothesis's log evidence, and its log prior odds unless the user gives some."""

    log_evidence: np.ndarray
    log_odds: np.ndarray | float = 0.0
