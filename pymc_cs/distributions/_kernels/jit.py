"""The decorator that compiles a kernel and keeps it on disk."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba notices an edit to a function's own file but not to the files of the functions that it
# calls, and PyTensor notices neither. Both caches are therefore keyed on this whole directory.
SOURCE_DIGEST = zlib.crc32(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
)


def kernel(function: Function) -> Function:
    """Compile on first use, with IEEE arithmetic whatever the calling graph's settings."""
    function.__qualname__ += f"_{SOURCE_DIGEST:08x}"
    compiled = numba.njit(function, fastmath=False, error_model="numpy", no_cfunc_wrapper=True)
    # With nowhere to write, numba raises; compiling in every process is the better outcome.
    with suppress(RuntimeError):
        compiled.enable_caching()
    return compiled
