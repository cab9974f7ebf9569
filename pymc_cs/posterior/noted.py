"""A data frame that prints what its reader must know beneath it."""

from collections.abc import Sequence
from html import escape
from typing import Any

import pandas as pd


class NotedFrame(pd.DataFrame):
    """A ``DataFrame`` that shows the lines of ``attrs["notes"]`` under its rows."""

    @property
    def _constructor(self) -> type["NotedFrame"]:
        return NotedFrame

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", ())])

    def _repr_html_(self) -> str | None:
        table, notes = super()._repr_html_(), map(escape, self.attrs.get("notes", ()))
        return table and f"{table}<p>{'<br>'.join(notes)}</p>"


def with_notes(table: pd.DataFrame, facts: dict[str, Any], notes: Sequence[str]) -> pd.DataFrame:
    """The table with these ``attrs``. It is a plain frame if there is nothing to note."""
    if notes:
        table, facts = NotedFrame(table), facts | {"notes": list(notes)}
    table.attrs = dict(facts)
    return table
