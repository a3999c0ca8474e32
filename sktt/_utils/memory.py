"""Keep within memory: do work in batches, or refuse it before any of it is allocated.

A failed allocation cannot be relied on for that. Linux often grants more memory than it has, and
kills the process without a message once that memory is used.
"""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

# The memory that is assumed where the system does not tell, as on Windows. It is 1 TiB, so that
# only absurd requests are refused there.
_ASSUMED_MEMORY = 2**40
_BYTES_PER_GB = 1e9
# A message states no larger size than this, in bytes. The size of a dense tensor is an exact
# integer, which may be too large to convert to a float.
_MAX_STATED_BYTES = 10**30
# For each version of Linux's control groups, the controller that limits memory and the name of the
# file with that limit. Version 2 has one hierarchy for all controllers, whose name is empty.
_LIMIT_FILE_OF_CONTROLLER = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def row_batches(n_rows: int, size: int) -> list[slice]:
    """Return slices that cut `n_rows` rows into batches of `size`. The last may be shorter.

    scikit-learn's `gen_batches` does the same, but its checks of the arguments would take a fifth
    of the time to predict one row.
    """
    return [slice(first, min(first + size, n_rows)) for first in range(0, n_rows, size)]


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than there is.

    That is often the sign of a wrong argument, so it can be caught as a `ValueError` too.
    """


def require_memory(n_bytes: int, subject: str, remedy: str) -> None:
    """Raise `TooLargeError` if `n_bytes` exceeds all the memory that this process could have.

    The message begins with `subject`, such as "The dense tensor". It ends with `remedy`, a whole
    sentence that tells the user what to do.
    """
    if n_bytes <= total_memory():
        return
    if n_bytes < _MAX_STATED_BYTES:
        needed_gb = f"about {n_bytes / _BYTES_PER_GB:.3g}"
    else:
        needed_gb = "more than 1e21"
    total_gb = total_memory() / _BYTES_PER_GB
    raise TooLargeError(
        f"{subject} needs {needed_gb} GB of memory, and there are {total_gb:.3g} GB. {remedy}"
    )


@cache
def total_memory() -> int:
    """Return how many bytes this process could have at most, no matter how many are in use now."""
    return min([_physical_memory(), *control_group_limits()])


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def control_group_limits(root: Path = Path("/")) -> list[int]:
    """Return the memory limits, in bytes, of this process's control group and of all above it.

    Control groups are the means by which SLURM, systemd and containers limit a process on Linux.
    They are nested folders, and the limit of each applies to all within it. On other systems the
    list is empty. `root` is the root of the file system, which tests replace.
    """
    group_of_controller = _own_control_groups(root)
    limits = []
    for controller, file_name in _LIMIT_FILE_OF_CONTROLLER.items():
        hierarchy = root / "sys/fs/cgroup" / controller
        own_group = group_of_controller.get(controller, Path())
        for group in (own_group, *own_group.parents):
            # A group without a limit has no such file, or one that says "max".
            with suppress(ValueError, OSError):
                limits.append(int((hierarchy / group / file_name).read_text()))
    return limits


def _own_control_groups(root: Path) -> dict[str, Path]:
    """Return this process's group for each controller, as a path within that one's hierarchy."""
    group_of_controller = {}
    with suppress(ValueError, OSError):
        # A line is "4:memory:/slurm/job_7" in version 1, and "0::/slurm/job_7" in version 2.
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", maxsplit=2)
            for controller in controllers.split(","):
                group_of_controller[controller] = Path(group.lstrip("/"))
    return group_of_controller
