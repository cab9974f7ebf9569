"""The errors that callers may want to tell apart."""

from collections.abc import Sequence


class NotConjugateError(ValueError):
    """The model has no posterior of the kind that was asked for."""


class ImproperPosteriorError(ValueError):
    """The posterior does not integrate to one, so it has no draws and no summaries."""


class CollinearColumns(Exception):
    """Some columns of the design are linearly dependent. Callers put names to ``columns``."""

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns)
        self.columns = list(columns)


class UnresolvedError(ValueError):
    """An integral did not pass its own checks, so it has no value that could be trusted."""
