"""The data-augmentation Gibbs sampler: fill each group up to d, then update as if balanced."""

import numpy as np
from tqdm import trange

from pymc_cs.engine.iterative.completion import CompletedGroups
from pymc_cs.engine.iterative.em import run_em
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.solutions.solution import Draws


def gibbs(
    solution: LineSolution,
    draws: int,
    chains: int,
    tune: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> Draws:
    """Run the chains side by side, and return their draws one chain after another."""
    data, d = solution.data, solution.d
    groups = CompletedGroups(data, d)
    (shape_b, scale_b), (shape_w, scale_w) = solution.prior.between, solution.prior.within
    shape_b += groups.n_groups / 2
    shape_w += (data.n_rows - groups.n_groups + groups.n_absent.sum()) / 2
    absent_dof, prior = groups.absent_dof, solution.ratio_prior

    rotated_beta, between, within = (
        np.tile(value, (chains, 1)) for value in _start(groups, solution)
    )
    kept = np.empty((chains, draws, data.n_coefficients + 2))
    for iteration in trange(-tune, draws, desc="Gibbs", disable=not progressbar):
        absent_mean, variance = groups.absent_mean(rotated_beta, between, within)
        absent_mean += np.sqrt(variance) * rng.standard_normal(absent_mean.shape)
        full_means, squares_w = groups.filled(absent_mean)
        squares_w += 2 * within * rng.standard_gamma(absent_dof / 2, within.shape)

        rotated_beta, precision = groups.rotated_beta_given(full_means, between, within)
        rotated_beta += rng.standard_normal(rotated_beta.shape) / np.sqrt(precision)

        squares_b = groups.between_squares(rotated_beta, full_means)
        squares_w += groups.within_squares(rotated_beta)
        # A prior at the mean size is not conjugate, and its scale enters by a Metropolis step.
        conjugate_scale = scale_b if prior.is_conjugate else 0.0
        gammas = [rng.standard_gamma(shape, within.shape) for shape in (shape_b, shape_w)]
        proposed = np.array([conjugate_scale + squares_b / 2, scale_w + squares_w / 2]) / gammas
        if not prior.is_conjugate:
            gain = _log_weight(solution, *proposed) - _log_weight(solution, between, within)
            proposed = np.where(
                -rng.exponential(size=gain.shape) < gain, proposed, [between, within]
            )
        between, within = proposed
        if iteration >= 0:
            kept[:, iteration] = np.hstack([rotated_beta, between, within])
    flat = kept.reshape(chains * draws, -1)
    return Draws.of_strata(groups.coefficients(flat[:, :-2]), flat[:, -2], flat[:, -1])


def _log_weight(solution: LineSolution, between: np.ndarray, within: np.ndarray) -> np.ndarray:
    """The log ratio of the prior to the proposal's, which is conjugate with no between scale."""
    prior, log_ratio = solution.ratio_prior, np.log(between / within)
    scale = prior.scale(log_ratio) - solution.prior.within[1]
    return prior.log_kernel(log_ratio) + solution.prior.between[0] * log_ratio - scale / within


def _start(groups: CompletedGroups, solution: LineSolution) -> tuple[np.ndarray, float, float]:
    """EM's estimate, or least squares with no correlation where EM has none inside the cone."""
    if groups.data.residual_norm > 0:
        estimate = run_em(groups, max_iterations=200, tolerance=1e-4)
        if not estimate.at_edge:
            return estimate.rotated_beta, estimate.between, estimate.within
    variance = float(solution.scale(np.zeros(1))[0] / solution.shape)
    return np.zeros(groups.data.n_coefficients), variance, variance
