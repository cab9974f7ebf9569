"""``CSPosterior``: an exact posterior, and everything that users ask of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import equal_tails, one_of, positive_number
from pymc_cs._compat import inference_data
from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.errors import CollinearColumns, NotConjugateError
from pymc_cs.exact.prior import CSPrior
from pymc_cs.exact.solutions.closed_form import ClosedForm
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.solutions.solve import solve
from pymc_cs.posterior import datasets, predicting, report
from pymc_cs.posterior.contrasts import Contrasts
from pymc_cs.posterior.drawing import draw
from pymc_cs.posterior.source import Source


@dataclass(frozen=True, eq=False, repr=False)
class CSPosterior(Contrasts):
    """The exact posterior of a linear model with compound-symmetric errors.

    It comes from :func:`fit` or :func:`recognize`, and is immutable. Only :meth:`sample` is random;
    every other number is a formula or a one-dimensional integral.

    Examples
    --------
    >>> post = cs.fit("Yield ~ 1", cs.datasets.dyestuff(), groups="Batch", prior="reference")
    >>> post.method, post.n_obs, post.n_groups
    ('conjugate', 30, 6)
    >>> np.round(post.icc_interval(), 3)
    array([0.084, 0.848])
    """

    _solution: Solution
    _source: Source
    _prior_name: str | None

    @property
    def method(self) -> str:
        """``"conjugate"`` for the closed form, or ``"quadrature"`` for the integral."""
        return self._solution.method

    @property
    def n_obs(self) -> int:
        """The number of observations used."""
        return int(self._source.sizes.sum())

    @property
    def n_groups(self) -> int:
        """The number of groups that they fall into."""
        return len(self._source.sizes)

    @property
    def n_dropped(self) -> int:
        """The number of rows of the table that were left out for a missing value."""
        return self._source.n_dropped

    @property
    def d(self) -> int:
        """The largest group size allowed for. The ICC lies between −1/(d − 1) and 1."""
        return self._solution.d

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return self._source.terms

    @property
    def prior(self) -> CSPrior:
        """The prior of the covariance, as numbers."""
        return self._solution.prior

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood; NaN if the prior of the covariance is improper.

        A flat coefficient counts with density 1, so compare only fits that share their terms.
        """
        return self._solution.log_evidence + self._source.log_constant

    def prob_positive(self) -> float:
        """The posterior probability that the within-group correlation is positive."""
        return self._solution.prob_positive()

    def icc_interval(self, prob: float = 0.95) -> tuple[float, float]:
        """The equal-tailed credible interval of the intraclass correlation."""
        low, _, high = self._solution.icc_quantiles(equal_tails(prob))
        return float(low), float(high)

    def summary(self, prob: float = 0.95, *, group_size: float | None = None) -> pd.DataFrame:
        """The coefficients, the variances, the ICC and the reliability of a group's mean.

        Parameters
        ----------
        prob : float
            The mass of the equal-tailed intervals.
        group_size : float, optional
            The number of members whose mean the reliability is for; by default, the mean size.

        Returns
        -------
        pandas.DataFrame
            The mean, sd, three quantiles and P(> 0) of each. With very few groups a moment may not
            exist, and is infinite or NaN. ``attrs`` holds the prior, the method and the counts.
        """
        size = (
            self._typical_size if group_size is None else positive_number("group_size", group_size)
        )
        if size > self.d:
            raise ValueError(f"`group_size`={size:g} exceeds d={self.d}. Fit with a larger `d`.")
        table = report.summary(self._solution, self.terms, equal_tails(prob), size)
        table.attrs = {
            "method": self.method,
            "prior": report.describe_prior(self.prior, self._prior_name),
            "n_obs": self.n_obs,
            "n_groups": self.n_groups,
            "n_dropped": self.n_dropped,
            "group_size": size,
        }
        return table

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        random_seed: Any = None,
        *,
        log_likelihood: bool = False,
        method: str = "exact",
        tune: int = 1000,
        progressbar: bool = True,
    ) -> Any:
        """Draws of ``beta``, ``variance``, ``covariance``, ``within_variance`` and ``icc``.

        ``sigma`` repeats the variance and the covariance as the pair that :meth:`to_model` has, so
        that PyMC can predict from these draws.

        Parameters
        ----------
        draws, chains : int
        random_seed : int or numpy.random.Generator, optional
        log_likelihood : bool
            Add each group's log-likelihood, as ``y``, so that ``az.loo`` leaves out whole groups.
        method : {"exact", "gibbs"}
            Independent draws, or the data-augmentation sampler.
        tune, progressbar
            For the Gibbs sampler: the draws to discard, and whether to show progress.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The type that ``pm.sample`` returns.
        """
        started = time.perf_counter()
        one_of("method", method, ("exact", "gibbs"))
        sampled = draw(self._solution, method, draws, chains, random_seed, tune, progressbar)
        groups = datasets.posterior_groups(self._source, sampled, int(chains), log_likelihood)
        groups["posterior"].attrs |= {
            "cs_method": self.method if method == "exact" else method,
            "cs_seconds": time.perf_counter() - started,
        }
        return inference_data(groups)

    def predict(
        self,
        new_data: Any = None,
        *,
        kind: str = "mean",
        prob: float | None = 0.95,
        groups: Any = None,
    ) -> pd.DataFrame:
        """Predict each row of a table, on its own.

        A row whose group was fitted is a new member of that group, and borrows from it. A row with
        another label, or with none, belongs to a new group.

        Parameters
        ----------
        new_data : data frame, optional
            The covariates and, if any, the group. By default, the rows that were fitted.
        kind : {"mean", "observation"}
            The mean at these covariates (the group's own if it is known, and otherwise the
            population's), or one more observation, with its noise.
        prob : float or None
            The mass of the equal-tailed interval. None gives only the means, much faster.
        groups : array_like, optional
            The rows' labels, where the groups were not given as columns.

        Returns
        -------
        pandas.DataFrame
            ``mean``, three quantiles and ``known_group``, in the input's order. A row with a
            missing covariate is NaN.

        Raises
        ------
        ValueError
            For an observation in a group that already has d members, if the correlation may well
            be too negative for a larger group to exist.
        """
        observation = one_of("kind", kind, ("mean", "observation")) == "observation"
        rows = self._source.new_rows(new_data, groups)
        return predicting.predictions(
            self._solution, self._source, rows, observation, _levels(prob)
        )

    def group_means(self, prob: float | None = 0.95) -> pd.DataFrame:
        """Each group's size, observed mean and shrunken mean, at the group's mean covariates."""
        self._source.require_table("shrunken means")
        return predicting.group_means(self._solution, self._source, _levels(prob))

    def update(self, new_data: Any, *, groups: Any = None) -> "CSPosterior":
        """The posterior given these data too: what one fit of everything gives under ``prior``.

        ``new_data`` is in the form first fitted. Rows with a known label join their group; the rows
        of a groups × members array are new groups. ``groups`` is as in :meth:`predict`.
        """
        return posterior_of(self._source.extended(new_data, groups), self.prior, self._prior_name)

    def as_prior(self) -> CSPrior:
        """The covariance's posterior as a prior of the same family. It needs the closed form."""
        if not isinstance(self._solution, ClosedForm):
            raise NotConjugateError(
                "With unequal groups, or a covariate that varies both within and between them, the "
                "posterior is not in the prior's family. `update` adds more data exactly."
            )
        return self._solution.updated

    def to_model(self) -> Any:
        """The PyMC model with this posterior: ``sigma``, a flat ``beta`` and the observed ``y``."""
        from pymc_cs.posterior.building import build_model  # the only method that loads PyMC

        return build_model(self._source, self.prior)

    @property
    def _typical_size(self) -> float:
        return self.n_obs / self.n_groups if self.n_groups else float(self.d)

    def _facts(self) -> dict[str, str]:
        return report.facts(self._solution, self._source, self._prior_name, self._typical_size)

    def __repr__(self) -> str:
        return report.as_text(self._facts(), self.summary())

    def _repr_html_(self) -> str:
        return report.as_html(self._facts(), self.summary())


def _levels(prob: float | None) -> np.ndarray:
    return np.zeros(0) if prob is None else equal_tails(prob)


def whiten(source: Source) -> Whitened:
    """The source's statistics, ready for the engine, or an error in the source's own words."""
    try:
        data = Whitened(source.statistics)
    except CollinearColumns as error:
        raise source.collinear_error([source.terms[index] for index in error.columns]) from None
    source.require_informative(data)
    return data


def posterior_of(
    source: Source, prior: CSPrior | Callable[[Whitened], CSPrior], prior_name: str | None
) -> CSPosterior:
    """Solve a source. A prior that takes its scale from the data is given as a function."""
    data = whiten(source)
    numbers = prior if isinstance(prior, CSPrior) else prior(data)
    return CSPosterior(solve(data, numbers, source.d), source, prior_name)


def solution_of(posterior: CSPosterior) -> Solution:
    """The engine's object, for the rest of the package."""
    return posterior._solution
