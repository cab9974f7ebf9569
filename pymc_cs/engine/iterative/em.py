"""Maximum likelihood by expectation–maximisation over the absent members."""

from dataclasses import dataclass

import numpy as np

from pymc_cs.engine.iterative.completion import CompletedGroups

# Where the likelihood may be unbounded, a larger |log(between / within)| counts as the boundary.
_EDGE = 16.0


@dataclass(frozen=True)
class EMResult:
    """Where EM stopped, and the log-likelihood after each iteration."""

    rotated_beta: np.ndarray
    between: float
    within: float
    history: np.ndarray
    converged: bool
    at_edge: bool
    unbounded: bool


class _Step:
    """One EM step on the vector (rotated_beta / unit, log between, log within)."""

    def __init__(self, groups: CompletedGroups) -> None:
        self.groups = groups
        self.unit = groups.data.residual_norm

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return point[:-2] * self.unit, np.exp(point[-2:-1]), np.exp(point[-1:])

    def log_likelihood(self, point: np.ndarray) -> float:
        rotated_beta, between, within = self.unpack(point)
        return self.groups.log_likelihood(rotated_beta, between[0], within[0])

    def __call__(self, point: np.ndarray) -> np.ndarray:
        groups, d = self.groups, self.groups.d
        rotated_beta, between, within = self.unpack(point)
        absent_mean, variance = groups.absent_mean(rotated_beta, between, within)
        full_means, squares_w = groups.filled(absent_mean)
        rotated_beta, _ = groups.rotated_beta_given(full_means, between, within)
        squares_b = groups.between_squares(rotated_beta, full_means)
        squares_b += groups.n_absent**2 @ variance / d
        squares_w += groups.within_squares(rotated_beta) + groups.absent_dof * within
        squares_w += (groups.sizes * groups.n_absent) @ variance / d
        variances = np.append(squares_b, squares_w / (d - 1)) / groups.n_groups
        # Group means that X fits exactly would put `between` at zero in a single step.
        variances = np.maximum(variances, 1e-40 * variances.max())
        return np.append(rotated_beta / self.unit, np.log(variances))


def run_em(
    groups: CompletedGroups, max_iterations: int = 5000, tolerance: float = 1e-10
) -> EMResult:
    """Run EM from ordinary least squares until an iteration gains less than ``tolerance``."""
    data, step = groups.data, _Step(groups)
    full = data.sizes == groups.d
    open_below = not data.stratum(data.between[full]).has_residual
    open_above = not data.within_stratum.has_residual
    point = np.zeros(data.n_coefficients + 2)
    point[-2:] = np.log(data.residual_norm**2 / data.n_rows)
    history = [step.log_likelihood(point)]
    converged = at_edge = False
    while not (converged or at_edge) and len(history) <= max_iterations:
        candidate, value = _accelerated(step, point)
        converged = value - history[-1] < tolerance
        if value >= history[-1]:
            point = candidate
            history.append(value)
        log_ratio = point[-2] - point[-1]
        at_edge = (open_below and log_ratio < -_EDGE) or (open_above and log_ratio > _EDGE)
    if converged and open_below and not at_edge:
        # With no full group the likelihood levels off towards the edge, and EM stalls short of it.
        nearer = point.copy()
        nearer[-2] -= 0.01
        at_edge = step.log_likelihood(nearer) >= history[-1]
    rotated_beta, between, within = step.unpack(point)
    return EMResult(
        rotated_beta,
        float(between[0]),
        float(within[0]),
        np.array(history),
        converged=bool(converged and not at_edge),
        at_edge=bool(at_edge),
        unbounded=bool((open_below and full.any()) or open_above),
    )


def _accelerated(step: _Step, point: np.ndarray) -> tuple[np.ndarray, float]:
    """The next point and its log-likelihood: two EM steps, extrapolated (SQUAREM) if that gains.

    Plain EM crawls when most of each group is absent, as it is beside one large group.
    """
    first = step(point)
    second = step(first)
    value = step.log_likelihood(second)
    change, bend = first - point, second - 2 * first + point
    length = np.linalg.norm(change) / max(float(np.linalg.norm(bend)), 1e-300)
    # A long leap could cross the valley between an interior maximum and an unbounded edge.
    length = min(length, 0.25 / max(float(np.abs(change).max()), 1e-300))
    while length > 1:
        leap = step(point + 2 * length * change + length**2 * bend)
        leap_value = step.log_likelihood(leap)
        if leap_value > value:
            return leap, leap_value
        length /= 4
    return second, value
