"""How many threads the kernels get, and keeping BLAS out of their way."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

from sktt._kernels import dispatch

_forked = _has_used_threads = False
_lock = threading.Lock()
_users = 0
_blas_threads: list[int] = []
_requested: ContextVar[int | None] = ContextVar("n_threads", default=1)
# Within `serial_blas`, `available` is what OpenMP offered this thread before.
_outside = threading.local()


def _before_fork() -> None:
    global _has_used_threads
    _has_used_threads = _has_used_threads or not dispatch.prepare_fork()


def _after_fork() -> None:
    global _forked, _lock
    _forked, _lock = _has_used_threads, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)


@cache
def _most_threads() -> int:
    return 4 * (os.cpu_count() or 1)


@cache
def _usable_cores() -> int:
    return joblib.cpu_count(only_physical_cores=True)


def thread_count(requested: int | None) -> int:
    """Resolve an ``n_threads`` parameter; negative values count back from all cores."""
    global _has_used_threads
    count = _resolved(requested)
    _has_used_threads = _has_used_threads or count > 1
    return count


def _resolved(requested: int | None) -> int:
    # GNU OpenMP's thread pool does not survive a fork: a child that used it would hang.
    if _forked or not dispatch.OPENMP_VERSION:
        return 1
    if requested is not None and requested > 0:
        return min(int(requested), _most_threads())
    # joblib's workers get their share of the cores through OMP_NUM_THREADS.
    available = getattr(_outside, "available", None) or dispatch.openmp_threads()
    if "OMP_NUM_THREADS" not in os.environ:
        available = min(available, _usable_cores())
    return available if requested is None else max(1, available + 1 + int(requested))


@cache
def _blas() -> list[Any]:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: Any, count: int) -> None:
    # From 3.8 on, threadpoolctl ignores all Python threads but the first that has set a limit, so
    # that they do not fight over it. Here they share one count of users instead.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, whose idle threads would otherwise spin against OpenMP's.

    The limit is global to the process, so it is lifted when the last concurrent user leaves.
    """
    global _users, _blas_threads
    # A BLAS that is built on OpenMP is limited through OpenMP's own setting, which is per thread.
    outer, before = getattr(_outside, "available", None), dispatch.openmp_threads()
    _outside.available = outer or before
    with _lock:
        if not _users:
            _blas_threads = [library.get_num_threads() for library in _blas()]
            for library in _blas():
                _set_threads(library, 1)
        _users += 1
    dispatch.set_openmp_threads(1)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            for library, count in zip(() if _users else _blas(), _blas_threads):
                _set_threads(library, count)
        dispatch.set_openmp_threads(before)
        _outside.available = outer


@contextmanager
def threads_limited_to(n_threads: int | None) -> Iterator[None]:
    """`serial_blas`, within which an estimator's ``n_threads`` gives the `allowed_threads`."""
    token = _requested.set(n_threads)
    try:
        with serial_blas():
            yield
    finally:
        _requested.reset(token)


def allowed_threads() -> int:
    return thread_count(_requested.get())
