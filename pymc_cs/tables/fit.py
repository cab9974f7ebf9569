"""``fit``: the exact posterior for a table."""

from collections.abc import Callable
from typing import Any

from pymc_cs._arguments.checks import true_or_false
from pymc_cs.engine.prior import (
    REFERENCE,
    WEAK_SHAPE,
    CSPrior,
    MeanSizePrior,
    Prior,
    SlopesPrior,
    UniformPrior,
    agreed_size,
    centred_prior,
)
from pymc_cs.posterior.fitted import Fitted, Scaled
from pymc_cs.posterior.posterior import CSPosterior
from pymc_cs.tables.sources import read_source


def fit(
    formula: Any,
    data: Any = None,
    groups: Any = None,
    *,
    prior: str | CSPrior = "default",
    d: int | None = None,
    positive: bool = False,
    weights: Any = None,
    residual_by: str | None = None,
    progressbar: bool = True,
) -> CSPosterior:
    """The posterior of a Gaussian mixed model, written as in lme4 or mmrm.

    Groups may have any sizes, and be nested or crossed. The coefficients have flat priors. With
    random intercepts in up to three groupings the result is exact, and a correlation may be
    negative. With slopes, weights, more groupings or most structures over visits, the variances
    are sampled to a stated accuracy. Nothing is compiled, and PyMC is not imported.

    Parameters
    ----------
    formula : str or array_like
        A formula such as ``"y ~ x"``, ``"y ~ x + (1|g)"``, ``"y ~ (1|a/b)"`` or
        ``"y ~ x + (x|a) + (x||b)"``. It may give the residuals a structure over visits:
        ``us(visit|id)``, or likewise ``cs``, ``csh``, ``ar1``, ``ar1h``, ``toep`` or ``toeph``.
        Or the response itself: groups × members with NaN for the absent, a list of groups, or a
        vector that ``groups`` labels.
    data : data frame or array_like, optional
        For a formula: a pandas, Polars, PyArrow or Dask frame, or a dict of columns. For a vector:
        a matrix of covariates, to which an intercept is added unless a column is constant.
    groups : str, list of str or array_like, optional
        The column, or combination of columns, that names each row's group; or the labels.
    prior : {"default", "weak", "uniform", "reference"} or CSPrior
        ``"default"`` is proper, follows the data's units, and is for a group of the mean size.
        ``"weak"`` is the same for the largest size; for unequal groups its intervals are too
        narrow. ``"uniform"``, for one grouping, is flat in the ICC. ``"reference"`` reproduces the
        classical F test and interval for equal groups, but is usually refused for unequal ones,
        where its posterior is improper. With several groupings, a prior's ``between`` is that of
        each one's stratum variance. Slopes, ``weights``, ``residual_by`` and structures over
        visits take the default.
    d : int, optional
        For one grouping, the largest group size to allow for; by default the prior's or, if it has
        none, the largest seen. The correlation can go down to −1/(d − 1).
    positive : bool
        Restrict every component to be at least zero, which is the random-intercept model. Crossed
        groupings always are, and so is a model with slopes, ``weights`` or ``residual_by``.
    weights : str or array_like, optional
        A column, or a positive number for each row. As in lme4, a row's residual variance is
        divided by its weight. They are not counts, or survey weights.
    residual_by : str, optional
        A column, each of whose levels has a residual variance of its own.
    progressbar : bool
        Show progress, if the fit takes more than a moment.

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
    positive, d = true_or_false("positive", positive), agreed_size(prior, d)
    if not isinstance(prior, SlopesPrior):
        choose_prior(prior)  # a misspelt name is refused before any data are read
    source = read_source(formula, data, groups, d, several=True, residuals=(weights, residual_by))
    numbers = _for_slopes(prior) if source.rows.slopes else choose_prior(prior)
    name = prior if isinstance(prior, str) else None
    return CSPosterior(Fitted.of(source, numbers, name, positive=positive, progressbar=progressbar))


def choose_prior(prior: Any) -> Prior | Callable[[Scaled], Prior]:
    """A prior's numbers or, where they follow the data's units, the function that finds them."""
    if isinstance(prior, CSPrior | UniformPrior):
        return prior
    if isinstance(prior, SlopesPrior):
        raise ValueError("`prior` is that of a model with slopes or weights, and this has neither.")
    if not isinstance(prior, str) or prior not in _NAMED:
        raise ValueError(
            f"`prior` must be {', '.join(map(repr, _NAMED))} or a CSPrior; got {prior!r}."
        )
    return _NAMED[prior]


def _for_slopes(prior: Any) -> Prior | Callable[[Scaled], Prior]:
    if isinstance(prior, SlopesPrior):
        return prior
    if prior not in ("default", "weak"):
        raise ValueError(
            f"prior={prior!r} is for random intercepts. A model with slopes, `weights`, "
            "`residual_by` or a structure over visits takes the default; for other priors, write "
            "it in PyMC."
        )
    return lambda data: SlopesPrior(_weak_prior(data).within)


def _weak_prior(data: Scaled) -> CSPrior:
    if not (mean_square := data.within_mean_square()):
        raise ValueError(
            "The default prior takes its scale from what the covariates and all the groups leave "
            "unexplained, and they fit every row exactly. Pass a scale of your own, as in "
            "prior=cs.CSPrior(between=(1, variance), within=(1, variance))."
        )
    return centred_prior(mean_square, WEAK_SHAPE)


def _default_prior(data: Scaled) -> MeanSizePrior:
    weak = _weak_prior(data)
    return MeanSizePrior(weak.between, weak.within)


def _uniform_prior(data: Scaled) -> UniformPrior:
    return UniformPrior(_weak_prior(data).within)


_NAMED: dict[str, Prior | Callable[[Scaled], Prior]] = {
    "default": _default_prior,
    "weak": _weak_prior,
    "uniform": _uniform_prior,
    "reference": REFERENCE,
}
