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
from sktt._adaptive_sampling.inputs import Inputs
from sktt._adaptive_sampling.log import open_log

pytestmark = pytest.mark.filterwarnings("ignore::sktt.PoorFitWarning", "ignore:The function failed")
FIXTURE = Path(__file__).parents[1] / "fixtures" / "logs" / "format_2.csv"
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


def never(_):
    raise KeyboardInterrupt("a run was repeated")


def runs_in(path):
    with open_log(path, Inputs.of(SPACE)) as log:
        return log.contents.runs


def saved_again(encoding, separator, decimal_sign, quoting, line_end, order, digits):
    def cell(text):
        try:
            return f"{float(text):.{digits}G}".replace(".", decimal_sign)
        except ValueError:
            return text.upper() if text == "True" else text

    rows, text = csv.reader(FIXTURE.read_text("utf-8").splitlines()), io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=line_end)
    writer.writerows([cell(row[at]) for at in order] for row in rows)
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
    form=st.tuples(
        st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman"]),
        st.sampled_from(",;\t|"),
        st.sampled_from(".,"),
        st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        st.sampled_from(["\n", "\r\n", "\r"]),
        st.permutations(range(7)),
        st.sampled_from([4, 6, 15, 17]),
    )
)
def test_a_log_saved_in_any_form_is_read_and_continued(form, tmp_path):
    (log := tmp_path / "runs.csv").write_bytes(before := saved_again(*form))
    original = runs_in(shutil.copy(FIXTURE, tmp_path / "original.csv"))
    new = np.array([0.123456789, 1e-5, 2, 4]), np.array([1 / 3, -2e-9]), ""
    with open_log(log, Inputs.of(SPACE)) as opened:
        opened.append([new], [r"$\alpha$", 100])
        step = 1 if opened.contents.layout.output_names[1] == 100 else -1
    assert log.read_bytes().startswith(before)
    for run, (point, values, failure, *_) in zip(runs_in(log), [*original, new], strict=True):
        assert (np.abs(run.point - point) <= run.tolerances).all()
        assert_allclose(run.values[::step], values, rtol=10.0 ** (1 - min(form[-1], 15)))
        assert run.failure == failure


def test_a_log_cut_at_any_byte_loses_nothing_and_invents_nothing(tmp_path):
    whole = FIXTURE.read_bytes()
    original, log = runs_in(shutil.copy(FIXTURE, tmp_path / "original.csv")), tmp_path / "runs.csv"
    for length in range(len(whole)):
        log.write_bytes(whole[:length])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = runs_in(log)
        assert log.read_bytes() == whole[:length]
        assert len(found) >= whole[:length].count(b"\n") - 1
        for run, expected in zip(found, original):
            assert_allclose(np.append(*run[:2]), np.append(*expected[:2]), rtol=1e-12)
        if caught:
            torn = whole[:length].rsplit(b"\n")[-1]
            assert (tmp_path / "runs.csv.torn").read_bytes().endswith(torn + b"\n")
        else:
            assert len(found) == max(whole[: length - 1].count(b"\n"), 0) * bool(length)


def plane(table):
    return np.sin(9 * table["a"]) * table["b"]


@pytest.mark.parametrize("digits", [6, 15])
def test_rounded_points_are_not_run_again(digits, tmp_path):
    log, calls = tmp_path / "runs.csv", []
    approximate(plane, PLANE, max_evals=40, log=log)
    pd.read_csv(log).to_csv(log, float_format=f"%.{digits}g", lineterminator="\r")
    before = pd.read_csv(log)
    result = approximate(lambda t: calls.append(t["a"]) or plane(t), PLANE, max_evals=70, log=log)
    assert len(np.concatenate(calls)) == 30 == len(pd.read_csv(log)) - 40
    assert np.abs(np.subtract.outer(np.concatenate(calls), before.a.values)).min() > 2e-6
    test = dict(zip("ab", np.random.default_rng(0).random((2, 999))))
    error = np.std(result.model.predict(test) - plane(test)) / plane(test).std()
    assert result.error > error / 10


def test_last_rows_and_damaged_ones(tmp_path):
    log = tmp_path / "runs.csv"
    approximate(plane, PLANE, max_evals=12, log=log)
    whole = log.read_bytes()
    log.write_bytes(whole[:-1])
    approximate(plane, PLANE, max_evals=16, log=log)
    assert log.read_bytes().startswith(whole) and len(pd.read_csv(log)) == 16
    log.write_bytes(whole + b"0.25,0.")
    with pytest.warns(DataWarning, match="set aside in runs.csv.torn"):
        approximate(plane, PLANE, max_evals=16, log=log)
    assert len(pd.read_csv(log)) == 16
    assert (tmp_path / "runs.csv.torn").read_bytes() == b"0.25,0.\n"
    for row, cause in (
        ("0.5,half,,1", "'half'.*not a number"),
        ("0.5,0.5", "2 cells"),
        ("7,0,,1", "outside"),
    ):
        log.write_bytes(damaged := whole + row.encode() + b"\n")
        with pytest.raises(ValueError, match=f"Line 14 .*{cause}"):
            approximate(never, PLANE, max_evals=16, log=log)
        assert log.read_bytes() == damaged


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
    def meddling(table):
        if log.stat().st_size and ";" not in log.read_text():
            pd.read_csv(log).iloc[:, ::-1].to_csv(log, sep=";", decimal=",", index=False)
        return plane(table)

    approximate(meddling, PLANE, max_evals=20, log=(log := tmp_path / "runs.csv"))
    table = pd.read_csv(log, sep=";", decimal=",")
    assert len(table) == 20
    assert_allclose(table.y, plane(table))
