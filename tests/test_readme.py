import re
from pathlib import Path

import matplotlib

matplotlib.use("agg")


def test_readme_code_runs_and_predicts_well():
    text, namespace = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, namespace)
    assert (
        namespace["model"].score(namespace["X_new"], namespace["domino"](namespace["X_new"]))
        > 0.9999
    )
