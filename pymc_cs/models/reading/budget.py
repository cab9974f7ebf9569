"""The time that one model may take before it is left to NUTS, and the progress shown meanwhile."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pymc_cs._progress import SlowProgress
from pymc_cs.models.reading.variables import NotUnderstood

#: Of the processor's time, which other programs do not use up.
MOST_SECONDS = 60.0
_work: ContextVar[tuple[float, SlowProgress] | None] = ContextVar("work", default=None)


@contextmanager
def budget(progressbar: bool) -> Iterator[None]:
    with SlowProgress("Integrating", " points", progressbar) as progress:
        token = _work.set((time.thread_time() + MOST_SECONDS, progress))
        try:
            yield
        finally:
            _work.reset(token)


def require_time(n_points: int = 0) -> None:
    """Inside a ``budget``: count these points as done, and stop if the time is up."""
    if (work := _work.get()) is None:
        return
    deadline, progress = work
    if n_points:
        progress(n_points)
    if time.thread_time() > deadline:
        raise NotUnderstood(
            f"The model was not solved within {MOST_SECONDS:g} seconds, so NUTS is likely to be "
            "quicker."
        )
