"""Linear functions of the coefficients: mixtures of Student t's, with no Monte Carlo error."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import betaln, ndtr, stdtr, stdtrit

from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.quantities import Marginals
from pymc_cs.engine.solutions.solution import Mixture, Solution, mean_per_unit_scale
from pymc_cs.engine.summaries.inversion import invert

#: For the chosen quantities, each is N(centre, spread / Gamma(shape)): quantities × points, twice.
Given = Callable[[Mixture, np.ndarray], tuple[np.ndarray, np.ndarray]]

# Two mixtures that agree to this share of a quantity's width leave the finer one exact.
_AGREEMENT = 1e-6
_MANY_DOF = 50


def linear_marginals(
    solution: Solution,
    matrix: np.ndarray,
    levels: np.ndarray,
    offsets: np.ndarray | float = 0.0,
) -> Marginals:
    """The posterior of each row of matrix·β + offsets. Moments that do not exist are not finite."""
    shifts = np.broadcast_to(offsets, len(matrix))

    def given(mixture: Mixture, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres, spreads = mixture.projected(matrix[chosen])
        return centres + shifts[chosen, None], spreads

    mixtures = solution.mixtures(len(matrix))
    found = student_marginals(mixtures, given, len(matrix), solution.shape, levels)
    if (moments := solution.heavy_moments(matrix)) is None:
        return found
    return found._replace(mean=moments[0] + shifts, sd=np.sqrt(moments[1]))


def student_marginals(
    mixtures: Iterable[Mixture], given: Given, count: int, shape: float, levels: np.ndarray
) -> Marginals:
    """Of ``count`` quantities. Each goes on to finer mixtures until two of them agree on it."""
    table = np.full((count, len(levels) + 3), np.nan)
    waiting = np.arange(count)
    for mixture in mixtures:
        unsettled = np.zeros(count, dtype=bool)
        may_pool = mixture.is_sample and len(mixture.weights) > 2048
        for block in blocks(len(waiting), len(mixture.weights), 2**23):
            centres, spreads = given(mixture, waiting[block])
            for part in blocks(len(centres), len(mixture.weights), 1 if may_pool else 2**14):
                chosen, parts = (
                    waiting[block][part],
                    (mixture.weights, centres[part], spreads[part]),
                )
                before, parts = table[chosen], _pooled(*parts, shape) if may_pool else parts
                table[chosen], width = _summaries(*parts, shape, levels, before[:, 2:-1])
                with np.errstate(invalid="ignore"):
                    moved = np.abs(table[chosen] - before)
                moved[:, :-1] /= width
                unsettled[chosen] = ~np.all(moved <= _AGREEMENT, axis=1)
        if not len(waiting := np.flatnonzero(unsettled)):
            break
    return Marginals(table[:, 0], table[:, 1], table[:, 2:-1], table[:, -1])


def _pooled(
    weights: np.ndarray, centres: np.ndarray, spreads: np.ndarray, shape: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One quantity's mixture, with nearly equal parts merged into one of the same two moments."""
    (centre,), (spread,) = centres, spreads
    if not spread.all() or shape <= 1:
        return weights, centres, spreads
    mean = centre @ weights
    # Parts are merged if their sds are within 4%, and their centres within a fifth of that sd.
    sizes = np.floor(np.log(spread) / 0.08)
    places = np.floor(5 * (centre - mean) * np.exp(-0.04 * sizes) * np.sqrt(shape))
    sizes, places = sizes - sizes.min(), places - places.min()
    if (sizes.max() + 1) * (places.max() + 1) > 2**18:
        return weights, centres, spreads
    cells = (sizes * (places.max() + 1) + places).astype(int)
    terms = weights, weights * (centre - mean), weights * (centre - mean) ** 2, weights * spread
    total, *sums = np.array([np.bincount(cells, term) for term in terms])
    shift, square, spread = np.array(sums)[:, total > 0] / total[total > 0]
    spread += np.maximum(square - shift**2, 0) * (shape - 1)
    return total[total > 0], (mean + shift)[None], spread[None]


def _summaries(
    weights: np.ndarray,
    centres: np.ndarray,
    spreads: np.ndarray,
    shape: float,
    levels: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of ``Marginals``, and each quantity's typical width."""
    heaviest = np.argmax(weights)
    widths, origin = np.sqrt(spreads / shape), centres[:, heaviest, None]
    unit = np.maximum(widths[:, heaviest, None], np.finfo(float).tiny ** 0.25)
    if not widths[:, heaviest].all():
        unit = np.maximum(unit, widths @ weights[:, None])
    shifts, widths = (centres - origin) / unit, np.maximum(widths / unit, 1e-100)
    mean = shifts @ weights[:, None]
    variance_of_centres = (shifts - mean) ** 2 @ weights[:, None]
    mean_square_width = widths**2 @ weights[:, None]
    sd = np.sqrt(variance_of_centres + mean_square_width * shape * mean_per_unit_scale(shape))
    sd[~spreads.any(axis=1) & (variance_of_centres[:, 0] == 0)] = 0

    def cdf(point: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        quantity = wanted // len(levels)
        width = widths.take(quantity, axis=0)
        below, density = student(
            (point[:, None] - shifts.take(quantity, axis=0)) / width, 2 * shape
        )
        return below @ weights, density / width @ weights

    quantiles = start
    if len(levels):
        standard = stdtrit(2 * shape, levels)
        guess = mean + np.sqrt(variance_of_centres + (widths @ weights[:, None]) ** 2) * standard
        start = np.where(np.isnan(start), guess, (start - origin) / unit)
        conditional = shifts[:, None] + widths[:, None] * standard[:, None]
        quantiles = origin + unit * invert(cdf, conditional, start, levels)
    scores = np.clip(centres / unit, -1e150 * widths, 1e150 * widths) / widths
    positive = np.minimum(student(scores, 2 * shape)[0] @ weights[:, None], 1)
    return np.hstack([origin + unit * mean, unit * sd, quantiles, positive]), unit


def student(points: np.ndarray, dof: float) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function and the density of Student's t."""
    logs = np.log1p(points**2 / dof)
    constant = -betaln(0.5, dof / 2) - np.log(dof) / 2
    density = np.exp(np.maximum(constant - (dof + 1) / 2 * logs, -600))
    if dof < _MANY_DOF:
        return stdtr(dof, points), density
    # Hill's (1970) series for the normal score: ten times as quick, and good to 1e-11.
    square, small = np.minimum((dof - 0.5) * logs, 400), 1 / (48 * (dof - 0.5) ** 2)
    third = ((0.4 * square + 3.3) * square + 24) * square + 85.5
    stretch = 1 + small * (square + 3 - third / (0.8 * square**2 + 100 + 1 / small))
    return ndtr(np.copysign(np.sqrt(square) * stretch, points)), density
