"""Imports point down the layers, and only `kernels` touches a kernel's private parts."""

import ast
import re
from pathlib import Path

import pytest

import skvs

PACKAGE = Path(skvs.__file__).parent
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")
LAYERS = (
    "displays simulation regressors feasibility datasets _estimator _noise _table _model _rules "
    "_estimates _trend design weights kernels _data _theory exceptions "
    "_progress _threads _lazy _arrays"
)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    layers, parts = LAYERS.split(), path.relative_to(PACKAGE).with_suffix("").parts
    below, source = layers[layers.index(parts[0]) :], path.read_text("utf-8")
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            assert (node.module or node.names[0].name).split(".")[0] in below
        elif isinstance(node, ast.ImportFrom) and not node.level:
            assert not node.module.startswith("skvs")
    assert parts[0] == "kernels" or not re.search(r"kernel\)?\._[a-z]", source)
