"""How many threads the kernels get, and keeping BLAS out of their way.

Every fit and prediction runs within `serial_blas`, so that only the kernels' own OpenMP threads are
at work. Their number comes from an estimator's ``n_threads``, in one of two ways. Code that has the
parameter at hand calls `thread_count` with it. Code deep below a regressor calls `allowed_threads`,
which looks up what the regressor has passed to `threads_limited_to`.
"""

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

# More threads than cores gain nothing, but a few more do no harm and let tests vary their number.
# The limit keeps a mistaken n_threads=100_000 from exhausting the operating system's threads.
_MAX_THREADS_PER_CPU = 4

# The ``n_threads`` of the innermost `threads_limited_to`. Outside of any, there is one thread.
_requested_threads: ContextVar[int | None] = ContextVar("n_threads", default=1)
# Within `serial_blas`, the attribute `n_threads` is what OpenMP offered this Python thread before
# it was held to one. Outside, it is None or missing.
_openmp_offer = threading.local()


class _ForkGuard:
    """Keeps a forked child process away from OpenMP if it could hang there.

    A fork copies GNU OpenMP's record of its pool of threads, but not the threads, and a parallel
    loop in the child would wait for them for ever.
    """

    def __init__(self) -> None:
        # Whether the children that this process forks from now on have to do without threads.
        self.is_unsafe_to_fork = False
        # Whether this process is such a child.
        self.must_stay_serial = False

    def before_fork(self) -> None:
        """Try to dismiss a pool that another library has started, and note if that fails."""
        if not self.is_unsafe_to_fork:
            self.is_unsafe_to_fork = not dispatch.prepare_fork()

    def after_fork_in_child(self) -> None:
        """Hold this child to one thread if its parent may have had a pool at the fork."""
        self.must_stay_serial = self.is_unsafe_to_fork


class _SharedBlasLimit:
    """Holds every BLAS library to one thread, for as long as any Python thread needs that.

    A library's number of threads is global to the process. So the first holder sets the limit, and
    the last one to leave restores what the first has found.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_holders = 0
        self._original_counts: list[int] = []

    def acquire(self) -> None:
        with self._lock:
            if self._n_holders == 0:
                libraries = _blas_libraries()
                self._original_counts = [library.get_num_threads() for library in libraries]
                for library in libraries:
                    _set_blas_threads(library, 1)
            self._n_holders += 1

    def release(self) -> None:
        with self._lock:
            self._n_holders -= 1
            if self._n_holders == 0:
                for library, count in zip(_blas_libraries(), self._original_counts):
                    _set_blas_threads(library, count)

    def after_fork_in_child(self) -> None:
        """Replace the lock, which may be held by a thread that the fork has not copied.

        The holders stay counted. If such a thread was one, BLAS stays on one thread in the child.
        """
        self._lock = threading.Lock()


_fork_guard = _ForkGuard()
_blas_limit = _SharedBlasLimit()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_fork_guard.before_fork, after_in_child=_fork_guard.after_fork_in_child
    )
    os.register_at_fork(after_in_child=_blas_limit.after_fork_in_child)


def thread_count(n_threads: int | None) -> int:
    """Return the number of threads that an estimator's ``n_threads`` stands for, at least 1.

    None stands for all that are available. A negative number counts back from there, as in joblib,
    so that -1 is all and -2 is all but one. 0 has no meaning, and `check_n_threads` rejects it.
    """
    if _fork_guard.must_stay_serial or not dispatch.OPENMP_VERSION:
        return 1

    if n_threads is None:
        count = _available_threads()
    elif n_threads > 0:
        count = min(int(n_threads), _max_threads())
    else:
        count = max(1, _available_threads() + 1 + int(n_threads))

    if count > 1:
        # Any Python thread may now get a pool, and a fork can dismiss only its own thread's.
        _fork_guard.is_unsafe_to_fork = True
    return count


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, because its idle threads would otherwise spin against OpenMP's.

    This may be nested, and used by several Python threads at once.
    """
    # A BLAS that is built on OpenMP is limited through OpenMP's own setting, which each Python
    # thread has for itself. `_available_threads` goes by that setting too, so it is remembered.
    openmp_setting = dispatch.openmp_threads()
    outer_offer = getattr(_openmp_offer, "n_threads", None)
    if outer_offer is None:
        _openmp_offer.n_threads = openmp_setting
    _blas_limit.acquire()
    dispatch.set_openmp_threads(1)
    try:
        yield
    finally:
        _blas_limit.release()
        dispatch.set_openmp_threads(openmp_setting)
        _openmp_offer.n_threads = outer_offer


@contextmanager
def threads_limited_to(n_threads: int | None) -> Iterator[None]:
    """Hold BLAS to one thread, and let `allowed_threads` go by this ``n_threads`` meanwhile."""
    token = _requested_threads.set(n_threads)
    try:
        with serial_blas():
            yield
    finally:
        _requested_threads.reset(token)


def allowed_threads() -> int:
    """Return the number of threads that the innermost `threads_limited_to` allows, or else 1."""
    return thread_count(_requested_threads.get())


def _available_threads() -> int:
    """Return the number of threads that a kernel gets if the estimator sets no limit."""
    offered = getattr(_openmp_offer, "n_threads", None)
    if offered is None:
        offered = dispatch.openmp_threads()
    # Users set this variable, and joblib sets it to give each of its workers a share of the cores.
    if "OMP_NUM_THREADS" in os.environ:
        return offered
    return min(offered, _n_physical_cores())


@cache
def _max_threads() -> int:
    return _MAX_THREADS_PER_CPU * (os.cpu_count() or 1)


@cache
def _n_physical_cores() -> int:
    """Count the cores without hyper-threads, and within any limit that a container sets."""
    return joblib.cpu_count(only_physical_cores=True)


@cache
def _blas_libraries() -> list[Any]:
    """Return threadpoolctl's controller for each BLAS in the process. Finding them is slow."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(library: Any, count: int) -> None:
    # From 3.8 on, threadpoolctl ignores all Python threads but the first that has set a limit, so
    # that they do not fight over it. `_SharedBlasLimit` sees to that, and needs the plain setter.
    set_num_threads = getattr(library, "_real_set_num_threads", library.set_num_threads)
    set_num_threads(count)
