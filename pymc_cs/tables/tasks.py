"""Dask tasks that are safe to run in threads."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import wraps
from typing import Any

import dask


def task_for_each(function: Callable, parts: Iterable, *arguments: Any) -> list:
    """The delayed ``function(part, *arguments)``, each on its own copy of the arguments.

    Threads must not share a pandas index: it builds its hash table on first use, without a lock.
    """

    @wraps(function)
    def on_copies(part: Any, shared: tuple) -> Any:
        return function(part, *deepcopy(shared))

    shared = dask.delayed(arguments, traverse=False)
    return [dask.delayed(on_copies)(part, shared) for part in parts]
