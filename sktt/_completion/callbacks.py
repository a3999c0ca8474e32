"""scikit-learn's callbacks, such as its progress bars, which came with version 1.9."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        pass

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackSupportMixin", "reporting", "with_callbacks"]


@contextmanager
def reporting(estimator: Any) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each rank. Their number is not known in advance."""
    if not hasattr(estimator, "set_callbacks"):
        yield lambda: None
        return
    # Despite its underscore, this is the documented entry point for estimators outside sklearn.
    context = estimator._init_callback_context(max_subtasks=None)
    context.call_on_fit_task_begin(estimator=estimator)

    def report() -> None:
        task = context.subcontext(task_name="rank")
        task.call_on_fit_task_begin(estimator=estimator)
        task.call_on_fit_task_end(estimator=estimator)

    yield report
    context.call_on_fit_task_end(estimator=estimator)
