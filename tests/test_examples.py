"""Every example, and every block of Python in the README and the docs, runs."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

from skvs._estimator._base import TabularEstimator

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed
    assert all((tmp_path / name).stat().st_size for name in re.findall(r"\w+\.png", printed))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda path: path.stem,
)
@pytest.mark.slow
def test_code_in_the_docs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, fitted, adopt = {}, [], TabularEstimator._adopt

    def record(estimator, *state):
        adopt(estimator, *state)
        fitted.append(estimator)

    monkeypatch.setattr(TabularEstimator, "_adopt", record)
    exec("\n".join(BLOCK.findall(page.read_text("utf-8"))), names)
    pyplot.close("all")
    assert fitted, "the page fits no model"
    assert not re.search(r"\b(nan|inf)\b", capsys.readouterr().out)
    arrays = (value for value in names.values() if isinstance(value, np.ndarray))
    assert all(np.isfinite(array).all() for array in arrays if array.dtype.kind == "f")
