"""The limit on the memory that one call may take, checked before any of it is taken."""

import os
import sys
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 16e9
# Anything smaller is not worth asking the system about.
_SMALL = 5e7
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(n_numbers: float, what: str, remedy: str) -> None:
    """Raise a ``ValueError`` if there is no room for this many doubles at once.

    ``n_numbers`` is the peak, with temporary copies. ``what`` is the subject of "would take".
    """
    needed = 8 * n_numbers
    if needed > _SMALL and needed > (limit := min(MOST_BYTES, _bytes_left())):
        cause = "" if limit == MOST_BYTES else ", which is all that this process has left"
        raise ValueError(
            f"{what} would take about {needed / 10**9:,.1f} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB{cause}. {remedy}"
        )


def _bytes_left() -> float:
    """The least that the machine, a container and ``ulimit -v`` leave to this process."""
    if sys.platform == "win32":
        return MOST_BYTES
    import resource

    page, mapped, resident = resource.getpagesize(), 0, 0
    with suppress(OSError):  # only Linux has it
        pages = Path("/proc/self/statm").read_text().split()
        mapped, resident = page * int(pages[0]), page * int(pages[1])
    left = [page * os.sysconf("SC_PHYS_PAGES") - resident]
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        left.append(cap - mapped)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # absent, or "max"
            left.append(int(Path(path).read_text()) - resident)
    return max(min(left), 0)
