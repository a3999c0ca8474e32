"""Issuing, holding and silencing warnings."""

import inspect
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from joblib import Parallel, delayed

import sktt
from sktt._utils.warnings import held_warnings, silenced_warnings, warn


@pytest.fixture
def issued():
    """Record every warning that reaches the user."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        yield records


def messages(records):
    return [str(record.message) for record in records]


def caller_in(module_name):
    """Return a function ``call(function, *arguments)`` that seems to be part of this module."""
    namespace = {"__name__": module_name}
    source = "def call(function, *arguments): function(*arguments)"
    exec(compile(source, f"{module_name}.py", "exec"), namespace)
    return namespace["call"]


def test_a_warning_points_past_sktt_and_scikit_learn_at_the_users_line(issued):
    pipeline = caller_in("sklearn.pipeline")
    estimator = caller_in("sktt._completion.estimator")
    next_line = inspect.currentframe().f_lineno + 1
    pipeline(estimator, warn, "Look here.")
    [record] = issued
    assert (record.filename, record.lineno) == (__file__, next_line)
    assert record.category is UserWarning


def test_a_warning_points_past_the_joblib_loop_of_a_search(issued):
    Parallel()([delayed(warn)("Look here.")])
    assert issued[0].filename == __file__


def test_a_module_whose_name_only_begins_like_sktts_is_the_users(issued):
    caller_in("sktt_study")(warn, "Look here.")
    assert issued[0].filename == "sktt_study.py"


def test_held_warnings_are_issued_on_request_in_order_and_with_their_categories(issued):
    with held_warnings() as held:
        warn("first", sktt.PoorFitWarning)
        warn("second", sktt.OutlierWarning)
    assert not issued
    held.issue()
    assert messages(issued) == ["first", "second"]
    assert [record.category for record in issued] == [sktt.PoorFitWarning, sktt.OutlierWarning]


def test_an_inner_block_hands_on_only_what_it_issues(issued):
    with held_warnings() as outer:
        with silenced_warnings():
            warn("dropped")
        with held_warnings() as inner:
            warn("inner")
        warn("outer")
        inner.issue()
    assert not issued
    outer.issue()
    assert messages(issued) == ["outer", "inner"]


def test_silence_ends_with_its_block_even_after_an_error(issued):
    with pytest.raises(ZeroDivisionError), silenced_warnings():
        warn("dropped")
        raise ZeroDivisionError
    warn("heard")
    assert messages(issued) == ["heard"]


def test_silence_covers_neither_other_threads_nor_other_libraries(issued):
    with ThreadPoolExecutor(1) as other_thread:
        other_thread.submit(int).result()  # The thread starts here, and so inherits no silence.
        with silenced_warnings():
            other_thread.submit(warn, "other thread").result()
            warnings.warn("other library", stacklevel=1)
    assert messages(issued) == ["other thread", "other library"]


def test_a_filter_for_data_warnings_covers_all_about_the_table_but_not_a_poor_fit(issued):
    warnings.simplefilter("ignore", sktt.DataWarning)
    for name in sktt.__all__:
        if name.endswith("Warning"):
            warn(name, getattr(sktt, name))
    assert messages(issued) == ["PoorFitWarning"]


@pytest.mark.parametrize("name", [name for name in sktt.__all__ if name.endswith("Warning")])
def test_categories_are_pickled_under_their_public_names(name):
    category = getattr(sktt, name)
    pickled = pickle.dumps(category)
    assert b"_utils" not in pickled
    assert pickle.loads(pickled) is category
