"""The examples in the README and in the manual run, and give what they say."""

import doctest
import re
import textwrap
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("agg")

CHECKOUT = Path(__file__).parents[1]


def test_readme_code_runs_and_predicts_well():
    text = (CHECKOUT / "README.md").read_text(encoding="utf-8")
    variables = {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, variables)
    X_new = variables["X_new"]
    assert variables["model"].score(X_new, variables["domino"](X_new)) > 0.9999


def test_the_first_page_of_the_manual_runs():
    text = (CHECKOUT / "doc" / "index.rst").read_text(encoding="utf-8")
    block = re.search(r"\.\. code-block:: python(.*?)\.\. image::", text, re.DOTALL)[1]
    variables = {}
    exec(textwrap.dedent(block), variables)
    assert variables["model"].score(variables["X_new"], variables["new"].target) > 0.99


@pytest.mark.parametrize("page", ["arrays", "simulators", "tables", "sampling", "questions"])
def test_each_task_page_shows_what_its_example_prints(page):
    path = CHECKOUT / "doc" / f"{page}.rst"
    n_failed, n_run = doctest.testfile(str(path), module_relative=False, encoding="utf-8")
    assert n_run and not n_failed
