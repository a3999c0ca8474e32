"""The log is the user's data: it survives being saved again, and being cut."""

import csv
import io
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sktt import DataWarning, approximate
from sktt._adaptive_sampling.input_space import InputSpace
from sktt._adaptive_sampling.log import open_log
from sktt._adaptive_sampling.log_rows import Run

pytestmark = pytest.mark.filterwarnings("ignore::sktt.PoorFitWarning", "ignore:The function failed")

# A released log of 24 runs of `simulator` on SPACE, whose names and labels are awkward on purpose.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "logs" / "format_2.csv"
N_FIXTURE_COLUMNS = 7
SPACE = {
    "a": (0, 1),
    "größe": stats.norm(0, 1e-4),
    "kind": ["=A1", "plain; too", "ü", True, 0.1 + 0.2],
    "count": stats.poisson(3),
}
PLANE = {"a": (0, 1), "b": (0, 1)}


def simulator(table):
    values = np.where(table["a"] < 0.9, np.sin(table["a"]) + table["count"], np.nan)
    return {r"$\alpha$": values, 100: values * table["größe"]}


def plane(table):
    return np.sin(9 * table["a"]) * table["b"]


def never(_):
    """Stand in for a function whose runs are all in the log. An Exception would be caught."""
    raise KeyboardInterrupt("a run was repeated")


def runs_in(path):
    with open_log(path, InputSpace.from_description(SPACE)) as log:
        return log.contents.runs


def runs_in_fixture(tmp_path):
    """Read a copy, since opening a log locks it for writing."""
    return runs_in(shutil.copy(FIXTURE, tmp_path / "original.csv"))


def saved_again(encoding, separator, decimal_sign, quoting, line_end, column_order, digits):
    """Return the bytes of the fixture as a spreadsheet with these settings would save it."""

    def convert(cell):
        try:
            return f"{float(cell):.{digits}G}".replace(".", decimal_sign)
        except ValueError:
            return "TRUE" if cell == "True" else cell

    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=line_end)
    for row in csv.reader(FIXTURE.read_text("utf-8").splitlines()):
        writer.writerow([convert(row[column]) for column in column_order])
    return text.getvalue().encode(encoding)


def test_a_log_of_format_2_resumes(tmp_path):
    log = shutil.copy(FIXTURE, tmp_path / "runs.csv")
    result = approximate(never, SPACE, max_evals=24, log=log)
    assert log.read_bytes() == FIXTURE.read_bytes()
    assert len(result.y) + len(result.failed["a"]) == 24
    assert_allclose(result.y, np.transpose(list(simulator(result.X).values())))
    for name in r"$\alpha$", 100:
        result.model.argmax(output=name)


@settings(max_examples=60)
@given(
    form=st.fixed_dictionaries(
        {
            "encoding": st.sampled_from(
                ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman"]
            ),
            "separator": st.sampled_from(",;\t|"),
            "decimal_sign": st.sampled_from(".,"),
            "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
            "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
            "column_order": st.permutations(range(N_FIXTURE_COLUMNS)),
            "digits": st.sampled_from([4, 6, 15, 17]),
        }
    )
)
def test_a_log_saved_in_any_form_is_read_and_continued(form, tmp_path):
    log = tmp_path / "runs.csv"
    saved = saved_again(**form)
    log.write_bytes(saved)
    output_names = [r"$\alpha$", 100]
    new_run = Run(np.array([0.123456789, 1e-5, 2, 4]), np.array([1 / 3, -2e-9]), failure="")
    with open_log(log, InputSpace.from_description(SPACE)) as opened:
        opened.append([new_run], output_names)
        logged_names = opened.contents.layout.output_names
    assert log.read_bytes().startswith(saved)

    output_order = [logged_names.index(name) for name in output_names]
    rounding_error = 10.0 ** (1 - min(form["digits"], 15))
    expected_runs = [*runs_in_fixture(tmp_path), new_run]
    for run, expected in zip(runs_in(log), expected_runs, strict=True):
        assert (np.abs(run.point - expected.point) <= run.tolerances).all()
        assert_allclose(run.values[output_order], expected.values, rtol=rounding_error)
        assert run.failure == expected.failure


def test_a_log_cut_at_any_byte_loses_nothing_and_invents_nothing(tmp_path):
    whole = FIXTURE.read_bytes()
    expected_runs = runs_in_fixture(tmp_path)
    log = tmp_path / "runs.csv"
    for length in range(len(whole)):
        cut = whole[:length]
        log.write_bytes(cut)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            runs = runs_in(log)
        assert log.read_bytes() == cut

        n_finished_rows = cut.count(b"\n") - 1
        assert len(runs) >= n_finished_rows
        for run, expected in zip(runs, expected_runs):
            assert_allclose(run.point, expected.point, rtol=1e-12)
            assert_allclose(run.values, expected.values, rtol=1e-12)
        if caught:
            torn_line = cut.split(b"\n")[-1]
            assert (tmp_path / "runs.csv.torn").read_bytes().endswith(torn_line + b"\n")
        else:
            n_rows_begun = cut.removesuffix(b"\n").count(b"\n")
            assert len(runs) == n_rows_begun


@pytest.mark.parametrize("digits", [6, 15])
def test_rounded_points_are_not_run_again(digits, tmp_path):
    log = tmp_path / "runs.csv"
    approximate(plane, PLANE, max_evals=40, log=log)
    pd.read_csv(log).to_csv(log, float_format=f"%.{digits}g", lineterminator="\r")
    logged_a = pd.read_csv(log)["a"].to_numpy()
    new_a = []

    def recorded_plane(table):
        new_a.extend(table["a"])
        return plane(table)

    result = approximate(recorded_plane, PLANE, max_evals=70, log=log)
    assert len(new_a) == 30
    assert len(pd.read_csv(log)) == 70
    assert np.abs(np.subtract.outer(new_a, logged_a)).min() > 2e-6

    # If a held-out point had a rounded twin among the training samples, the error would look tiny.
    a, b = np.random.default_rng(0).random((2, 999))
    test = {"a": a, "b": b}
    true_error = np.std(result.model.predict(test) - plane(test)) / plane(test).std()
    assert result.error > true_error / 10


@pytest.fixture
def short_log(tmp_path):
    """The path of a log with 12 runs of `plane`."""
    log = tmp_path / "runs.csv"
    approximate(plane, PLANE, max_evals=12, log=log)
    return log


def test_a_last_row_that_lacks_only_its_line_end_counts(short_log):
    whole = short_log.read_bytes()
    short_log.write_bytes(whole.removesuffix(b"\n"))
    approximate(plane, PLANE, max_evals=16, log=short_log)
    assert short_log.read_bytes().startswith(whole)
    assert len(pd.read_csv(short_log)) == 16


def test_a_torn_last_row_is_set_aside(short_log):
    short_log.write_bytes(short_log.read_bytes() + b"0.25,0.")
    with pytest.warns(DataWarning, match="set aside in runs.csv.torn") as caught:
        approximate(plane, PLANE, max_evals=16, log=short_log)
    assert {warning.filename for warning in caught} == {__file__}
    assert len(pd.read_csv(short_log)) == 16
    assert short_log.with_name("runs.csv.torn").read_bytes() == b"0.25,0.\n"


@pytest.mark.parametrize(
    "row, cause",
    [(b"0.5,half,,1", "'half'.*not a number"), (b"0.5,0.5", "2 cells"), (b"7,0,,1", "outside")],
)
def test_a_damaged_row_is_named_and_left_alone(row, cause, short_log):
    damaged = short_log.read_bytes() + row + b"\n"
    short_log.write_bytes(damaged)
    with pytest.raises(ValueError, match=f"Line 14 .*{cause}"):
        approximate(never, PLANE, max_evals=16, log=short_log)
    assert short_log.read_bytes() == damaged


def test_the_path_is_fixed_and_used_by_one_call_at_a_time(tmp_path, monkeypatch):
    def wandering(table):
        os.chdir(tmp_path / "elsewhere")
        with pytest.raises(ValueError, match="in use by another call"):
            approximate(never, PLANE, max_evals=12, log=tmp_path / "runs.csv")
        return plane(table)

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    approximate(wandering, PLANE, max_evals=12, log="runs.csv")
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 12


def test_a_log_that_is_saved_during_the_call_goes_on_in_its_new_form(tmp_path):
    log = tmp_path / "runs.csv"

    def meddling(table):
        if log.stat().st_size and ";" not in log.read_text():
            pd.read_csv(log).iloc[:, ::-1].to_csv(log, sep=";", decimal=",", index=False)
        return plane(table)

    approximate(meddling, PLANE, max_evals=20, log=log)
    table = pd.read_csv(log, sep=";", decimal=",")
    assert len(table) == 20
    assert_allclose(table.y, plane(table))
