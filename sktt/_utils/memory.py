"""Keeping within memory: work is done in batches, or refused before any of it is allocated."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def control_group_limits(root: Path = Path("/")) -> list[int]:
    """Those of this process's group and of all above it, as SLURM, systemd and containers set."""
    groups = {"": "/", "memory": "/"}
    with suppress(ValueError, OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), path))
    limits = []
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        group = Path(groups[controller].lstrip("/"))
        for folder in group, *group.parents:
            with suppress(ValueError, OSError):
                limits.append(
                    int((root / "sys/fs/cgroup" / controller / folder / name).read_text())
                )
    return limits


@cache
def total_memory() -> int:
    """Bytes that this process could have at most."""
    limits = [1 << 40]
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    return min(limits + control_group_limits())


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than there is; often a sign of a wrong argument."""


def require_memory(n_bytes: int, what: str, mend: str) -> None:
    if n_bytes > total_memory():
        amount = f"about {n_bytes / 1e9:.3g}" if n_bytes < 10**30 else "more than 1e21"
        raise TooLargeError(
            f"{what} needs {amount} GB of memory, and there are "
            f"{total_memory() / 1e9:.3g} GB. {mend}"
        )


def row_batches(n_rows: int, size: int) -> list[slice]:
    """Like scikit-learn's `gen_batches`, whose checks take a fifth of the time to predict a row."""
    return [slice(first, min(first + size, n_rows)) for first in range(0, n_rows, size)]
