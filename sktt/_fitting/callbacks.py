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


__all__ = ["CallbackSupportMixin", "Report", "reporting", "with_callbacks"]


#: Takes a function that makes the fitted attributes, and returns whether the fit is to stop.
Report = Callable[[Callable[[], dict[str, Any]]], bool]


@contextmanager
def reporting(
    estimator: Any, X: Any, y: Any, sample_weight: Any, task_name: str
) -> Iterator[Report]:
    """Yield a function to call after each task, with one that makes the fitted attributes."""
    if not hasattr(estimator, "set_callbacks"):
        yield lambda _: False
        return
    data = {
        "X": X,
        "y": y,
        "metadata": None if sample_weight is None else {"sample_weight": sample_weight},
    }
    # Despite its underscore, this is the documented entry point for estimators outside sklearn.
    context = estimator._init_callback_context(max_subtasks=None)
    context.call_on_fit_task_begin(estimator=estimator, **data)

    def report(attributes: Callable[[], dict[str, Any]]) -> bool:
        task = context.subcontext(task_name=task_name)
        task.call_on_fit_task_begin(estimator=estimator, **data)
        return bool(
            task.call_on_fit_task_end(
                estimator=estimator, reconstruction_attributes=attributes, **data
            )
        )

    yield report
    context.call_on_fit_task_end(estimator=estimator, reconstruction_attributes={}, **data)
