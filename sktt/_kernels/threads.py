"""How many threads the kernels get, and keeping BLAS out of their way."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

from sktt._kernels import dispatch

_forked = False
_lock = threading.Lock()
_users = 0
_limiter: Any = None


def _after_fork() -> None:
    global _forked, _lock
    _forked, _lock = True, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _usable_cores() -> int:
    return joblib.cpu_count(only_physical_cores=True)


def thread_count(requested: int | None) -> int:
    """Resolve an ``n_threads`` parameter; negative values count back from all cores."""
    # GNU OpenMP's thread pool does not survive a fork: a child that used it would hang.
    if _forked or not dispatch.OPENMP_VERSION:
        return 1
    if requested is not None and requested > 0:
        return min(int(requested), 4 * (os.cpu_count() or 1))
    # joblib's workers get their share of the cores through OMP_NUM_THREADS.
    available = dispatch.openmp_threads()
    if "OMP_NUM_THREADS" not in os.environ:
        available = min(available, _usable_cores())
    return available if requested is None else max(1, available + 1 + int(requested))


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


def _disown_limits() -> None:
    """threadpoolctl ignores other threads until the one that set a limit has left a context."""
    with _blas().limit(limits=None):
        pass


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, whose idle threads would otherwise spin against OpenMP's.

    The limit is global to the process, so it is lifted when the last concurrent user leaves.
    """
    global _users, _limiter
    with _lock:
        if not _users:
            _limiter = _blas().limit(limits=1)
            _disown_limits()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limiter.restore_original_limits()
                _disown_limits()
