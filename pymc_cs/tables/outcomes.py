"""One design, applied to block after block of outcomes that may have gaps or be unusable."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cs.engine.data.rows import SummarisedRows
from pymc_cs.engine.line.many import ManyOutcomes
from pymc_cs.engine.prior import CSPrior
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.posterior.posterior import CSPosterior, solution_of
from pymc_cs.posterior.report import level_names
from pymc_cs.tables.fit import choose_prior
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.reader import FrameReader, require_one_grouping
from pymc_cs.tables.table import Table

OK = "ok"
VARIANCES = ("variance", "covariance", "within_variance")


@dataclass(frozen=True)
class Block:
    """For each outcome: its summary, the rows that it used, and ``OK`` or why it has none."""

    values: np.ndarray
    n_obs: np.ndarray
    status: np.ndarray


class SharedDesign:
    """The covariates, groups and prior of ``fit_many``, which summarise any block of outcomes."""

    def __init__(
        self,
        reader: FrameReader,
        columns: Columns,
        prior: str | CSPrior,
        d: int | None,
        levels: np.ndarray,
    ) -> None:
        require_one_grouping(reader.formula)
        self._reader, self._prior, self._d, self._levels = reader, prior, d, levels
        self._usable = columns.complete()
        self._columns = columns.take(self._usable)
        with advice.noting(lambda: advice.likely_causes(columns)):
            self._no_gaps = self._solver(Table(reader, columns, d))
        self.design = self._no_gaps[1].design
        self.terms = self.design.names

    @property
    def names(self) -> list[str]:
        return [
            *(f"icc_{level}" for level in level_names(self._levels)),
            "prob_positive",
            *VARIANCES,
            *(f"{kind}[{term}]" for kind in ("beta", "beta_sd") for term in self.terms),
        ]

    def _table(self, present: np.ndarray, response: np.ndarray | None = None) -> Table:
        return Table(self._reader, self._columns.take(present), self._d, response)

    def _posterior(self, table: Table) -> CSPosterior:
        return CSPosterior(Fitted.of(table, choose_prior(self._prior)))

    def _solver(self, table: Table) -> tuple[ManyOutcomes, Table]:
        unit = 1.0
        if not isinstance(self._prior, str):
            unit = np.sqrt(self._prior.within[1] or self._prior.between[1] or 1)
        rows = table.rows
        _give_residuals(table, unit)
        solution = solution_of(self._posterior(table))
        follows_units = self._prior in ("default", "weak", "uniform")
        return ManyOutcomes(rows, solution, follows_units, self._levels), table

    def summarise(self, outcomes: np.ndarray) -> Block:
        """The posterior summary of each column of ``outcomes``, which is rows × outcomes."""
        # One memory order, so that the rounding does not depend on the caller's container.
        outcomes = np.ascontiguousarray(outcomes, dtype=float)
        if not self._usable.all():
            outcomes = outcomes[self._usable]
        missing = np.isnan(outcomes)
        n_obs = len(outcomes) - missing.sum(axis=0)
        status = np.full(len(n_obs), OK, dtype=object)
        lowest, highest = np.fmin.reduce(outcomes), np.fmax.reduce(outcomes)
        infinite = np.isinf(lowest) | np.isinf(highest)
        flags = {"constant": lowest == highest, "infinite": infinite, "empty": n_obs == 0}
        for flag, chosen in flags.items():
            status[chosen] = flag
        block = Block(np.full((len(n_obs), len(self.names)), np.nan), n_obs, status)

        sound = ~np.any(list(flags.values()), axis=0)
        whole = sound & (n_obs == len(outcomes))
        by_gaps: dict[bytes, list[int]] = {}
        for index in np.flatnonzero(sound & ~whole).tolist():
            by_gaps.setdefault(np.packbits(missing[:, index]).tobytes(), []).append(index)
        for chosen in (np.flatnonzero(whole), *map(np.array, by_gaps.values())):
            if len(chosen):
                self._fill(block, chosen, outcomes, ~missing[:, chosen[0]])
        return block

    def _fill(
        self, block: Block, chosen: np.ndarray, outcomes: np.ndarray, present: np.ndarray
    ) -> None:
        """Write into ``block`` the summaries of the ``chosen`` outcomes, which share their gaps."""
        if len(chosen) < outcomes.shape[1] or not present.all():
            outcomes = outcomes[np.ix_(present, chosen)]
        try:
            many, table = self._no_gaps if present.all() else self._solver(self._table(present))
        except ValueError as error:
            block.status[chosen] = str(error)
            return
        terms, has_offset = table.terms, bool(table.design.offsets)
        values = many.summarise(outcomes - np.c_[table.offset] if has_offset else outcomes)
        for index in np.flatnonzero(np.isnan(values[:, 0])):
            try:
                values[index] = self._fit_alone(present, np.ascontiguousarray(outcomes[:, index]))
            except ValueError as error:
                block.status[chosen[index]] = str(error)
        # Where the gaps remove a factor's level, the coefficients mean something else.
        width = values.shape[1] - (0 if terms == self.terms else 2 * len(terms))
        block.values[chosen, :width] = values[:, :width]

    def _fit_alone(self, present: np.ndarray, response: np.ndarray) -> np.ndarray:
        posterior = self._posterior(self._table(present, response))
        table = posterior.summary(self._levels[-1] - self._levels[0])
        coefficients = table.iloc[: len(posterior.terms)]
        parts = [table.loc["icc"].iloc[2:], table["mean"][list(VARIANCES)]]
        return np.concatenate([*parts, coefficients["mean"], coefficients["sd"]])


def _give_residuals(table: Table, unit: float) -> None:
    """Give the table stand-in rows, with a residual in every stratum where an outcome can have one.

    They follow from the design alone, so solving them raises only what any outcome would.
    """
    statistics = table.rows.statistics
    within, means = statistics.within.copy(), statistics.means.copy()
    within[-1, -1] = unit * np.sqrt(statistics.n_rows)
    table.rows = SummarisedRows(replace(statistics, within=within))
    data = table.whitened()
    largest = np.flatnonzero(data.sizes == data.sizes.max())
    stratum = data.stratum(data.between[largest])
    seen = slice(stratum.rank)
    basis = data.between[largest] @ stratum.rotation[:, seen] / np.sqrt(stratum.strength[seen])
    # Unless the covariates fit every one of these groups, they miss the one of least leverage.
    means[largest[np.sum(basis**2, axis=1).argmin()], -1] = unit
    table.rows = SummarisedRows(replace(statistics, within=within, means=means))
