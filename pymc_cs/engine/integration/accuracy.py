"""Importance sampling until it is accurate: more points, then better proposals, then moves."""

import gc
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.importance import ImportanceSampler, Sample, standard_errors
from pymc_cs.engine.integration.moves import MovingSampler

#: The most Monte Carlo standard error of a quantile, over the width of its 95% interval.
QUANTILE_ERROR = 0.015
LEVELS = np.array([0.025, 0.5, 0.975])
#: In more dimensions than this, no sample is large enough to fit a mixture to.
MOST_FOR_MIXTURES = 45
# Sampling stops when an estimate of the error is low, which may be luck.
_MARGIN = 0.9
_MANY_NUMBERS = 2**24
_RIVALS = "; some outlying groups may have large effects, or else large sds of their own"

#: How each point of a sample moves some results, in units of their limits of error.
Influences = Callable[[Sample], Iterable[np.ndarray]]


class _Attempt(NamedTuple):
    """It is given up at ``most_points``, or once its sample passes one of the other limits.

    The *shortfall* is how many times as many points its errors call for.
    """

    n_components: int
    least_share: float
    heaviest_tail: float
    most_points: int
    moves: bool = False
    most_shortfall: float = np.inf


_ATTEMPTS = [
    _Attempt(1, 0.4, 0.25, 2**16, most_shortfall=4),
    _Attempt(4, 0.1, 0.5, 2**17),
    _Attempt(6, 0.05, 0.55, 2**17),
    _Attempt(8, 0.02, 0.6, 2**19),
    _Attempt(8, 0, 1, 2**18, moves=True),
]
_WITHOUT_MIXTURES = [_Attempt(1, 0.2, 0.5, 2**18), _Attempt(1, 0, 1, 2**17, moves=True)]
Sampler = ImportanceSampler | MovingSampler


def accurate_sample(
    sampler: ImportanceSampler, influences: Influences, step: int
) -> tuple[Sampler, Sample]:
    """The last sample that ``influences`` saw, of a multiple of ``step`` points, and its source.

    It raises ``UnresolvedError`` if every attempt leaves some error above its limit.
    """
    sample, attempts = None, _ATTEMPTS
    if sampler.k > MOST_FOR_MIXTURES:
        attempts = _WITHOUT_MIXTURES
    elif sampler.is_nearly_normal:  # where more points help sooner than a mixture does
        attempts = [_WITHOUT_MIXTURES[0], *_ATTEMPTS[1:]]
    for attempt in attempts:
        if sample is not None:
            # These weights are those of the proposal with the least sum of squared errors.
            squares = sum(np.sum(part**2, axis=0) for part in influences(sample))
            emphasis = 0 if attempt.moves else np.log(squares) / 2
            emphasised = replace(sample, log_weights=sample.log_weights + emphasis)
            sampler.refit(emphasised, attempt.n_components)
        source = MovingSampler(sampler) if attempt.moves else sampler
        sample, is_accurate = _grown(source, influences, step, attempt)
        if is_accurate:
            return source, sample
    assert sample is not None
    cause = _RIVALS if sampler.has_regions else ""
    raise UnresolvedError(
        f"its error is {_error_over_limit(sample, influences):.2g} times the limit, with "
        f"{len(sample.points):,} points that are worth {sample.effective_size:,.0f}{cause}"
    )


def _grown(
    sampler: Sampler, influences: Influences, step: int, attempt: _Attempt
) -> tuple[Sample, bool]:
    """A sample that is accurate or not worth growing, and which of the two."""
    sample = sampler.sample(0, step)
    while True:
        error, size = _error_over_limit(sample, influences) / _MARGIN, len(sample.points)
        # No one point may hold a fifth of a tail.
        shortfall = max(error**2, softmax(sample.log_weights).max() / 0.005)
        # Heavy weights mean a region that has too few points to show its error.
        is_heavy = sample.tail_shape > attempt.heaviest_tail
        if shortfall <= 1 and not is_heavy:
            return sample, True
        is_poor = shortfall > 2 and sample.effective_size < attempt.least_share * size
        is_poor |= shortfall > attempt.most_shortfall
        # The next proposal is fitted to this sample, which must be large enough for that.
        can_refit = size >= 64 * attempt.n_components * sampler.k
        if size >= attempt.most_points or ((is_poor or is_heavy) and can_refit):
            return sample, False
        more = step * int(np.ceil(size * np.clip(0.7 * (shortfall - 1), 0.1, 1) / step))
        width = 4 * sample.extras.shape[1] + 10 * sampler.k
        require_memory((size + more) * width, "Sampling the variances", "Use fewer terms.")
        if (size + more) * width > _MANY_NUMBERS:
            gc.collect()  # else earlier fits keep their samples, through reference cycles
        sample = sample.followed_by(sampler.sample(size, more))


def _error_over_limit(sample: Sample, influences: Influences) -> float:
    weights = softmax(sample.log_weights)
    errors = [standard_errors(weights, part, sample.n_batches) for part in influences(sample)]
    return float(np.nan_to_num(np.concatenate(errors), nan=1e3).max())
