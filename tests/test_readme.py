import doctest
import re
import textwrap
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("agg")


def test_readme_code_runs_and_predicts_well():
    text, namespace = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, namespace)
    assert (
        namespace["model"].score(namespace["X_new"], namespace["domino"](namespace["X_new"]))
        > 0.9999
    )


def test_the_first_page_of_the_manual_runs():
    text, namespace = (Path(__file__).parents[1] / "doc/index.rst").read_text(encoding="utf-8"), {}
    exec(textwrap.dedent(text.split(".. code-block:: python")[1].split(".. image::")[0]), namespace)
    assert namespace["model"].score(namespace["X_new"], namespace["new"].target) > 0.99


@pytest.mark.parametrize("page", ["arrays", "simulators", "tables", "sampling", "questions"])
def test_each_task_page_shows_what_its_example_prints(page):
    path = Path(__file__).parents[1] / "doc" / f"{page}.rst"
    n_failed, n_run = doctest.testfile(str(path), module_relative=False, encoding="utf-8")
    assert n_run and not n_failed
