"""``fit``: the exact posterior for a table."""

from collections.abc import Callable
from typing import Any

from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.prior import REFERENCE, WEAK_SHAPE, CSPrior, agreed_size, centred_prior
from pymc_cs.posterior.posterior import CSPosterior, posterior_of
from pymc_cs.tables.sources import read_source


def fit(
    formula: Any,
    data: Any = None,
    groups: Any = None,
    *,
    prior: str | CSPrior = "weak",
    d: int | None = None,
) -> CSPosterior:
    """The exact posterior of a linear model whose errors are correlated within groups.

    Groups may have any sizes, the coefficients have flat priors, and the correlation may be
    negative. Nothing is sampled or compiled, and PyMC is not imported.

    Parameters
    ----------
    formula : str or array_like
        A formula such as ``"y ~ x"`` or ``"y ~ x + (1|g)"``. Or the response itself: groups ×
        members with NaN for the absent, a list of groups, or a vector that ``groups`` labels.
    data : data frame or array_like, optional
        For a formula: a pandas, Polars, PyArrow or Dask frame, or a dict of columns. For a vector:
        a matrix of covariates, to which an intercept is added unless a column is constant.
    groups : str, list of str or array_like, optional
        The column, or combination of columns, that names each row's group; or the labels.
    prior : {"weak", "reference"} or CSPrior
        ``"weak"`` is proper, follows the data's units, and favours neither sign of the
        correlation. ``"reference"`` reproduces the classical F test and interval for equal groups,
        but is usually refused for unequal ones, where its posterior is improper.
    d : int, optional
        The largest group size to allow for; by default the prior's or, if it has none, the largest
        seen. The correlation can go down to −1/(d − 1).

    Raises
    ------
    ValueError
        For data that cannot be fitted, naming the cause. Rows with a missing value are dropped,
        with a warning.
    ImproperPosteriorError
        If an improper prior leaves the posterior improper.

    Examples
    --------
    >>> post = cs.fit("Yield ~ 1 + (1|Batch)", cs.datasets.dyestuff2())
    >>> round(post.prob_positive(), 3)
    0.275
    >>> cs.fit([[3.1, 2.4], [5.0, 4.2, 4.9], [1.0, 1.8, 2.2, 0.7]]).method
    'quadrature'
    """
    numbers = choose_prior(prior)
    source = read_source(formula, data, groups, agreed_size(prior, d))
    return posterior_of(source, numbers, prior if isinstance(prior, str) else None)


def choose_prior(prior: Any) -> CSPrior | Callable[[Whitened], CSPrior]:
    """A prior's numbers or, where they follow the data's units, the function that finds them."""
    if isinstance(prior, CSPrior):
        return prior
    if not isinstance(prior, str) or prior not in ("weak", "reference"):
        raise ValueError(f"`prior` must be 'weak', 'reference' or a CSPrior; got {prior!r}.")
    return REFERENCE if prior == "reference" else _weak_prior


def _weak_prior(data: Whitened) -> CSPrior:
    return centred_prior(data.within_mean_square(), WEAK_SHAPE)
