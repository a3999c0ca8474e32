"""Report a fit to scikit-learn's callbacks, such as its progress bars.

scikit-learn sees a fit as a tree of *tasks*, and calls each callback when one begins and ends. Here
the tree has two levels: the whole fit, and below it one task for each rank or stage. When such a
task ends, a callback may ask for the model as it then stands, and may stop the fit.

Callbacks came with scikit-learn 1.9. With an older version, all that is here does nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in for the mixin that gives an estimator the method `set_callbacks`."""

    def with_callbacks(method: Any) -> Any:
        """Stand in for the decorator that sets callbacks up before `fit` and tears them down."""
        return method


__all__ = [
    "NO_CALLBACKS",
    "CallbackReporter",
    "CallbackSupportMixin",
    "reporting_to_callbacks",
    "with_callbacks",
]


@dataclass(frozen=True)
class CallbackReporter:
    """Tells the callbacks of an estimator about the tasks within one fit."""

    #: scikit-learn's callback context of the whole fit, or None if there is nobody to tell.
    context: Any
    #: What the callbacks call each task, such as "rank" or "stage".
    task_name: str
    #: The keyword arguments that every hook of a callback gets: the estimator and its data.
    hook_arguments: dict[str, Any]

    def end_task(self, make_attributes: Callable[[], dict[str, Any]]) -> bool:
        """Report that one more task is done, and return whether a callback asks to stop the fit.

        `make_attributes` returns the fitted attributes that the estimator would have if the fit
        ended now. That can be costly, so it is called only if a callback asks for the model.
        """
        if self.context is None:
            return False
        # Solvers only say when a task is over, so its beginning is reported just before its end.
        task = self.context.subcontext(task_name=self.task_name)
        task.call_on_fit_task_begin(**self.hook_arguments)
        should_stop = task.call_on_fit_task_end(
            reconstruction_attributes=make_attributes, **self.hook_arguments
        )
        return bool(should_stop)


#: The reporter for a fit that no callback hears of, and which is therefore never stopped.
NO_CALLBACKS = CallbackReporter(context=None, task_name="", hook_arguments={})


@contextmanager
def reporting_to_callbacks(
    estimator: Any, X: Any, y: Any, sample_weight: Any, task_name: str
) -> Iterator[CallbackReporter]:
    """Report the block as one fit of `estimator`, and yield the reporter for the tasks within it.

    X, y and `sample_weight` are the arguments of `fit`, which the callbacks get to see. The
    estimator must have its fitted attributes by the time that the block ends.
    """
    if not hasattr(estimator, "set_callbacks"):
        yield NO_CALLBACKS
        return
    metadata = None if sample_weight is None else {"sample_weight": sample_weight}
    hook_arguments = {"estimator": estimator, "X": X, "y": y, "metadata": metadata}
    # Despite its underscore, this is the documented entry point for estimators outside sklearn.
    context = estimator._init_callback_context(max_subtasks=None)
    context.call_on_fit_task_begin(**hook_arguments)
    yield CallbackReporter(context, task_name, hook_arguments)
    context.call_on_fit_task_end(reconstruction_attributes={}, **hook_arguments)
