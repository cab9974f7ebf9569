"""The prior: independent inverse gammas on the two eigenvalues of the covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln

from pymc_cs._arguments.checks import positive_number, whole_number
from pymc_cs.engine.cone import eigenvalues, require_in_cone

WEAK_SHAPE = 0.1


def scale_multipliers(d: Any) -> tuple[Any, Any]:
    """The eigenvalues of the cone's matrix per unit of each of the two generating variables.

    ``CSCovariance`` and ``CSPrecision`` map two positive variables into the cone, and these
    multipliers turn their ``lam`` into the scales (or rates) of the eigenvalues.
    """
    return d, d / (d - 1)


@dataclass(frozen=True)
class CSPrior:
    """Independent inverse-gamma priors on the two eigenvalues of the covariance.

    With variance σ1 and covariance σ2 in groups of d, the eigenvalues are
    between = σ1 + (d − 1)·σ2 and within = σ1 − σ2. Each has density ∝ x^(−shape−1)·exp(−scale/x).

    Parameters
    ----------
    between, within : (float, float)
        The (shape, scale) of each. A scale of 0, or a shape of 0 or less, makes the prior improper.
    d : int, optional
        The group size that ``between`` is for. A prior that has one brings it to ``fit`` and
        refuses another, under which the same numbers would be a different belief.

    Examples
    --------
    >>> prior = cs.CSPrior(between=(2, 5000), within=(2, 2500))
    >>> prior.covariance_params(d=5)
    {'d': 5, 'alpha': (2.0, 2.0), 'lam': (1000.0, 2000.0)}
    """

    between: tuple[float, float]
    within: tuple[float, float]
    d: int | None = None

    def __post_init__(self) -> None:
        if self.d is not None:
            object.__setattr__(self, "d", whole_number("d", self.d, 2))
        for name in ("between", "within"):
            given = getattr(self, name)
            try:
                shape, scale = np.asarray(given, dtype=float).tolist()
                valid = bool(np.isfinite(shape) and 0 <= scale < np.inf)
            except (TypeError, ValueError):
                valid = False
            if not valid:
                raise ValueError(
                    f"`{name}` must be a pair (shape, scale) of finite numbers whose scale is not "
                    f"negative; got {given!r}."
                )
            object.__setattr__(self, name, (shape, scale))

    @classmethod
    def from_belief(cls, variance: float, icc: float, d: int, weight: float = 1.0) -> "CSPrior":
        """The prior that is worth ``weight`` earlier groups of d with this variance and ICC.

        Examples
        --------
        >>> cs.CSPrior.from_belief(variance=10, icc=0.5, d=5, weight=2)
        CSPrior(between=(1.0, 30.0), within=(4.0, 20.0), d=5)
        """
        d = whole_number("d", d, 2)
        variance, weight = positive_number("variance", variance), positive_number("weight", weight)
        require_in_cone("(variance, variance * icc)", (variance, variance * icc), d)
        between, within = eigenvalues(variance, variance * icc, d)
        shape_b, shape_w = weight / 2, weight * (d - 1) / 2
        return cls((shape_b, shape_b * between), (shape_w, shape_w * within), d)

    @property
    def proper(self) -> bool:
        """Whether the density integrates to one."""
        return min(*self.between, *self.within) > 0

    def covariance_params(self, d: int | None = None) -> dict[str, Any]:
        """The keyword arguments that make ``CSCovariance`` this distribution."""
        d = whole_number("d", agreed_size(self, d), 2)
        multiplier_b, multiplier_w = scale_multipliers(d)
        return self._params(d, (self.between[1] / multiplier_b, self.within[1] / multiplier_w))

    def precision_params(self, d: int | None = None, half: bool = False) -> dict[str, Any]:
        """The keyword arguments that make ``CSPrecision`` the distribution of Σ⁻¹, or of ½Σ⁻¹."""
        d = whole_number("d", agreed_size(self, d), 2)
        multiplier_b, multiplier_w = scale_multipliers(d)
        multiple = 2 if half else 1
        lam = (multiple * self.between[1] * multiplier_b, multiple * self.within[1] * multiplier_w)
        return self._params(d, lam)

    def _params(self, d: int, lam: tuple[float, float]) -> dict[str, Any]:
        if not self.proper:
            raise ValueError(f"{self} is improper: every shape and scale must be positive here.")
        return {"d": d, "alpha": (self.between[0], self.within[0]), "lam": lam}


@dataclass(frozen=True)
class MeanSizePrior(CSPrior):
    """``between`` is for a group of the mean size, and the prior is restricted to the valid range.

    Without a ``d`` it takes both sizes from whatever data it is fitted to. ``mean_size`` has one
    for each of several groupings, and is None where every group is full, as in a ``CSPrior``.
    """

    mean_size: float | tuple[float, ...] | None = field(default=None, compare=False)

    def for_groups(self, sizes: Sequence[np.ndarray], spans: Sequence[float]) -> "MeanSizePrior":
        """The prior for groupings whose groups have these sizes, and may have up to ``spans``."""
        if self.d is not None:
            return self
        means = tuple(int(each.sum()) / len(each) for each in sizes)
        if means == tuple(spans):
            return replace(self, mean_size=None)
        return replace(self, mean_size=means if len(means) > 1 else means[0])

    def at_largest_size(self) -> CSPrior:
        """The same numbers in the paper's prior."""
        return CSPrior(self.between, self.within, self.d)

    def _params(self, d: int, lam: tuple[float, float]) -> dict[str, Any]:
        params = super()._params(d, lam)
        if isinstance(self.mean_size, float) and self.mean_size < d:
            params["mean_size"] = self.mean_size
        return params


@dataclass(frozen=True)
class UniformPrior:
    """The ICC is uniform on its range, and the within variance an independent inverse gamma."""

    within: tuple[float, float]
    # In the terms of `CSPrior`, it is this times a density of log t.
    between: ClassVar[tuple[float, float]] = (0.0, 0.0)
    d: ClassVar[None] = None
    proper: ClassVar[bool] = True


@dataclass(frozen=True)
class SlopesPrior:
    """An inverse gamma for each residual variance. The effects' prior has no numbers to choose."""

    within: tuple[float, float]
    between: ClassVar[tuple[float, float]] = (0.0, 0.0)
    d: ClassVar[None] = None
    proper: ClassVar[bool] = True


Prior = CSPrior | UniformPrior | SlopesPrior
REFERENCE = CSPrior((0, 0), (0, 0))


def agreed_size(prior: object, d: int | None) -> int | None:
    """The d that was passed or, failing that, the prior's own."""
    if not isinstance(prior, CSPrior) or prior.d is None:
        return d
    if d not in (None, prior.d):
        raise ValueError(
            f"`d`={d!r}, but the prior is for d={prior.d}, and would mean something else at "
            f"another size. Build it with d={d!r}."
        )
    return prior.d


def prior_of_covariance(d: int, alpha: np.ndarray, lam: np.ndarray) -> CSPrior:
    """The inverse of :meth:`CSPrior.covariance_params`."""
    scales = lam * scale_multipliers(d)
    return CSPrior((alpha[0], scales[0]), (alpha[1], scales[1]), d)


def prior_of_precision(d: int, alpha: np.ndarray, lam: np.ndarray) -> CSPrior:
    """The inverse of :meth:`CSPrior.precision_params`."""
    scales = lam / scale_multipliers(d)
    return CSPrior((alpha[0], scales[0]), (alpha[1], scales[1]), d)


def centred_prior(variance: float, shape: float) -> CSPrior:
    """The same prior on both eigenvalues, so that either sign of the ICC is as likely."""
    return CSPrior((shape, shape * variance), (shape, shape * variance))


def log_inverse_gamma_integral(shapes: np.ndarray, scales: np.ndarray) -> float:
    """The log integral of a product of kernels x^(−shape−1)·exp(−scale/x)."""
    return float(np.sum(gammaln(shapes) - shapes * np.log(scales)))


def log_kernel_integral(prior: CSPrior) -> float:
    """The log of the integral of a proper prior's unnormalised density."""
    return log_inverse_gamma_integral(*np.transpose([prior.between, prior.within]))
