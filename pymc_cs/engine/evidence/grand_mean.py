"""The evidence for each covariance structure when the mean is N(γ·1, g·Σ), with γ flat."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import betaln

from pymc_cs.engine.evidence.effect_size import over_effect_sizes
from pymc_cs.engine.evidence.structures import (
    Scatter,
    StructurePrior,
    contrasts_of,
    log_gamma_integral,
    log_mean,
    log_wishart_integral,
)
from pymc_cs.engine.integration.line import LineDensity, Panels
from pymc_cs.engine.normal import LOG_2PI


def evidence_of_pairs(data: Scatter, average: np.ndarray, weight: float) -> np.ndarray:
    """Structures × (equal, free). ``data`` is the scatter about the average, and g is 1/weight."""
    prior = StructurePrior.of(data, weight)
    return np.column_stack([_given(data, average, prior, g) for g in (0, 1 / weight)])


def default_evidence_of_pairs(data: Scatter, average: np.ndarray) -> np.ndarray:
    """The same under the default priors of the covariance and of g.

    The covariance's prior is centred on all that each g leaves unexplained. Centred on what free
    means leave, its weight would count as further subjects who speak against equal ones.
    """
    n, squares = data.count + 1, np.sum(contrasts_of(average) ** 2)

    def given(effect_size: float) -> np.ndarray:
        within = (data.within + squares / (1 / n + effect_size)) / n / (data.d - 1)
        prior = StructurePrior.default(data.d, data.between / data.count, within)
        return _given(data, average, prior, effect_size)

    free = over_effect_sizes(lambda sizes: np.array([given(g) for g in sizes]), data.d - 1)
    return np.column_stack([given(0), free])


def _given(data: Scatter, average: np.ndarray, prior: StructurePrior, g: float) -> np.ndarray:
    """Z is taken at B + S + pull·(average − γ)(average − γ)ᵀ, and integrated over γ."""
    n, d = data.count + 1, data.d
    pull = 1 / (1 / n + g)
    offsets = contrasts_of(average)
    total = prior.scatter + data
    shape_all, shape_one, shape_w = prior.shapes(total.count + 1)
    within = total.within + pull * (offsets @ offsets)
    trace = total.between + within
    restricted = [
        log_gamma_integral(shape_all, trace) + _log_student_integral(shape_all, trace / pull / d),
        log_gamma_integral(shape_one, total.diagonal).sum()
        + _log_product_integral(shape_one, average, total.diagonal / pull),
        log_gamma_integral(shape_one, total.between)
        + log_gamma_integral(shape_w, within)
        + _log_student_integral(shape_one, total.between / pull / d),
    ]
    unstructured = [
        _log_unstructured(part + data, offsets, pull)
        - log_wishart_integral(part.count / 2, part.triangle)
        for part in prior.wisharts
    ]
    logs = np.append(restricted - prior.log_integrals(prior.scatter), log_mean(unstructured))
    return logs + d / 2 * np.log(pull / n) - n * d / 2 * LOG_2PI


def _log_unstructured(total: Scatter, offsets: np.ndarray, pull: float) -> float:
    shape = (total.count + 1) / 2
    whitened = solve_triangular(total.triangle[:-1, :-1], offsets, trans="T")
    inflation = 1 + pull * (whitened @ whitened)
    return (
        log_wishart_integral(shape, total.triangle)
        - shape * np.log(inflation)
        + _log_student_integral(shape, inflation * total.triangle[-1, -1] ** 2 / pull / total.d)
    )


def _log_student_integral(power: float, spread: float) -> float:
    """log ∫ (1 + γ²/spread)^(−power) dγ."""
    return np.log(spread) / 2 + betaln(0.5, power - 0.5)


def _log_product_integral(power: float, centres: np.ndarray, spreads: np.ndarray) -> float:
    """log ∫ Π (1 + (γ − centre)²/spread)^(−power) dγ, which may have a mode at every centre."""
    unit = np.sqrt(spreads.min())
    centres, spreads = (centres - centres.min()) / unit, spreads / unit**2

    def log_density(points: np.ndarray) -> np.ndarray:
        return -power * np.log1p((points[:, None] - centres) ** 2 / spreads).sum(axis=1)

    # The tails fall at least as γ⁻⁶, so nothing is left at 4,096 times the whole extent.
    reach = (centres.max() + np.sqrt(spreads.max())) * 4.0 ** np.arange(7)
    edges = np.unique(np.concatenate([-reach, centres, centres.max() + reach]))
    panels = Panels.tabulate(log_density, edges[:-1], edges[1:])
    line = LineDensity(log_density, (np.inf, np.inf), (edges[0], edges[-1]), panels)
    return float(line.log_mass[0] + np.log(unit))
