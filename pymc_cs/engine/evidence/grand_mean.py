"""The evidence for each covariance structure when the mean is N(γ·1, g·Σ), with γ flat."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import betaln

from pymc_cs.engine.evidence import Evidence
from pymc_cs.engine.evidence.effect_size import over_effect_sizes
from pymc_cs.engine.evidence.structures import CrossProducts, StructurePrior, contrasts_of
from pymc_cs.engine.integration.line import LineDensity, Panels
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.outcomes.wishart import InverseWishart


def evidence_of_pairs(data: CrossProducts, average: np.ndarray, weight: float | None) -> Evidence:
    """The evidence for each structure with equal means, then free ones, whose g is 1/weight.

    ``data`` is about ``average``, the conditions' means.
    """
    if weight is None:
        return Evidence(_under_default_priors(data, average).ravel())
    prior = StructurePrior.of(data, weight)
    return Evidence(np.ravel([_at_g(data, average, prior, g) for g in (0, 1 / weight)], "F"))


def _under_default_priors(data: CrossProducts, average: np.ndarray) -> np.ndarray:
    """The log evidence, as structures × (equal, free), with g integrated out.

    The covariance's prior is centred on all that each g leaves unexplained. Centred on what free
    means leave, its weight would count as further subjects who speak against equal ones.
    """
    n, squares = data.count + 1, np.sum(contrasts_of(average) ** 2)

    def evidence_at(effect_size: float) -> np.ndarray:
        within = (data.within + squares / (1 / n + effect_size)) / n / (data.d - 1)
        prior = StructurePrior.default(data.d, data.between / data.count, within)
        return _at_g(data, average, prior, effect_size)

    free = over_effect_sizes(lambda sizes: np.array([evidence_at(g) for g in sizes]), data.d - 1)
    return np.column_stack([evidence_at(0), free])


def _at_g(data: CrossProducts, average: np.ndarray, prior: StructurePrior, g: float) -> np.ndarray:
    """Each structure's log evidence at one g.

    Z is taken at B + S + precision·(average − γ)(average − γ)ᵀ, and integrated over γ.
    """
    n, d = data.count + 1, data.d
    precision = 1 / (1 / n + g)
    offsets = contrasts_of(average)
    total = prior.pseudo_data + data
    shape_all, shape_one, _ = prior.shapes(total.count + 1)
    of_mean = precision * (offsets @ offsets)
    trace = total.between + total.within + of_mean
    over_mean = [
        _log_student_integral(shape_all, trace / precision / d),
        _log_product_integral(shape_one, average, total.diagonal / precision),
        _log_student_integral(shape_one, total.between / precision / d),
    ]
    wisharts = [part.updated(n, data.cholesky) for part in prior.wisharts]
    unstructured = [_log_unstructured(part, offsets, precision) for part in wisharts]
    logs = prior.log_ratios(prior.log_integrals(total, of_mean) + over_mean, unstructured)
    return logs + d / 2 * np.log(precision / n) - n * d / 2 * LOG_2PI


def _log_unstructured(total: InverseWishart, offsets: np.ndarray, precision: float) -> float:
    """log Z of an unstructured covariance, integrated over γ."""
    shape, cholesky = total.dof / 2, total.cholesky
    whitened = solve_triangular(cholesky[:-1, :-1], offsets, trans="T")
    inflation = 1 + precision * (whitened @ whitened)
    spread = inflation * cholesky[-1, -1] ** 2 / precision / len(cholesky)
    over_mean = _log_student_integral(shape, spread)
    return total.log_kernel_integral() - shape * np.log(inflation) + over_mean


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
