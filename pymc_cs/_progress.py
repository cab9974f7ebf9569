"""The progress of work that is usually too quick to need a bar."""

from tqdm import tqdm


class SlowProgress:
    """A progress bar that is made only once it hears of work, and shown only if that is slow."""

    def __init__(self, title: str, unit: str, is_wanted: bool, total: int | None = None) -> None:
        self._options = {"desc": title, "unit": unit, "disable": not is_wanted, "total": total}
        self._bar: tqdm | None = None

    def __call__(self, count: int, at_least_left: int = 0) -> None:
        if self._bar is None:
            self._bar = tqdm(delay=2, **self._options)
        if at_least_left:
            self._bar.total = max(self._bar.total or 0, self._bar.n + at_least_left)
        self._bar.update(count)

    def __enter__(self) -> "SlowProgress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.total and self._bar.n  # it was an estimate
            self._bar.close()
