"""A compound-symmetric precision as a marginal and a conditional distribution."""

from dataclasses import dataclass
from typing import Any

from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.convolved_gamma import ConvolvedGamma
from pymc_cs.distributions.kummer_beta import KummerBeta
from pymc_cs.distributions.parameters import as_float_tensor
from pymc_cs.distributions.precision import CSPrecision, CSPrecisionRV
from pymc_cs.models.reading.variables import parameters
from pymc_cs.posterior.posterior import CSPosterior


@dataclass(frozen=True)
class Factorization:
    """The joint distribution of a precision's (diagonal, off-diagonal), one entry at a time.

    Given a ``name``, each method adds a variable to the enclosing model; without one it returns the
    bare distribution, as ``.dist`` does. Other keywords go to the distribution.
    """

    _d: TensorVariable
    _alpha: TensorVariable
    _lam: TensorVariable

    def marginal(self, name: str | None = None, **kwargs: Any) -> TensorVariable:
        """The diagonal entry: a :class:`ConvolvedGamma`."""
        alpha, lam = self._alpha, self._lam
        params = (alpha[..., 1], lam[..., 1], alpha[..., 0], lam[..., 1] - lam[..., 0])
        return _build(ConvolvedGamma, name, params, kwargs)

    def conditional(self, diagonal: Any, name: str | None = None, **kwargs: Any) -> TensorVariable:
        """The off-diagonal entry, given the diagonal: a shifted and scaled :class:`KummerBeta`."""
        alpha, lam, diagonal = self._alpha, self._lam, as_float_tensor(diagonal)
        params = (alpha[..., 0], alpha[..., 1], (lam[..., 0] - lam[..., 1]) * diagonal)
        lowest = -diagonal / (self._d - 1)
        return _build(
            KummerBeta, name, params, {"loc": lowest, "scale": diagonal - lowest, **kwargs}
        )


def _build(family: Any, name: str | None, params: tuple, kwargs: dict[str, Any]) -> TensorVariable:
    return family.dist(*params, **kwargs) if name is None else family(name, *params, **kwargs)


def factorize(precision: Any, *, half: bool = False) -> Factorization:
    """Split a precision's distribution into the diagonal's marginal and the other's conditional.

    Parameters
    ----------
    precision : CSPrecision variable or CSPosterior
        A ``CSPrecision``, in a model or from ``.dist``; or a closed-form posterior.
    half : bool
        For a posterior: describe ½Σ⁻¹ in place of Σ⁻¹. Σ is the covariance that the prior
        describes, so the default matches a ``CSPrecision`` variable however the model used it.

    Examples
    --------
    >>> factors = cs.factorize(cs.CSPrecision.dist(d=5, alpha=(2, 3), lam=(1, 2)))
    >>> with pm.Model():
    ...     diagonal = factors.marginal("diagonal")
    ...     off_diagonal = factors.conditional(diagonal, "off_diagonal")
    """
    if isinstance(precision, CSPosterior):
        precision = CSPrecision.dist(**precision.as_prior().precision_params(precision.d, half))
    elif not isinstance(getattr(getattr(precision, "owner", None), "op", None), CSPrecisionRV):
        raise ValueError(
            "`precision` must be a CSPrecision variable or a CSPosterior, and have no "
            f"`mean_size`; got {precision!r}."
        )
    elif half:
        raise ValueError(
            "`half` is for a posterior; a CSPrecision variable is factorised as it is."
        )
    return Factorization(*parameters(precision))
