"""Imports point down the layers, routes keep to themselves, and so do kernels."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import skvs

PACKAGE = Path(skvs.__file__).parent
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")
ROUTES = "_curve", "_table", "_product", "_cells"
LAYERS = (
    "displays effects _effects intervals calibrated classifier generalized _linked simulation "
    "regressors feasibility datasets _estimator _saving _cells _product _table _curve _rules "
    "_model _noise _fields _trend _families _distributions design weights kernels _data _theory "
    "exceptions _messages _lazy _arrays _threads"
)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    layers, parts = LAYERS.split(), path.relative_to(PACKAGE).with_suffix("").parts
    below, source = layers[layers.index(parts[0]) :], path.read_text("utf-8")
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            layer, _, module = (node.module or node.names[0].name).partition(".")
            assert layer in below and not (module and layer in ROUTES)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            assert not node.module.startswith("skvs")
    assert parts[0] == "kernels" or not re.search(r"kernel\)?\._[a-z]", source)


def test_no_module_imports_itself_in_a_circle():
    imports = {}
    for path in MODULES:
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        siblings = (node for node in nodes if isinstance(node, ast.ImportFrom) and node.level == 1)
        imports[path] = {
            path.with_name(f"{node.module or node.names[0].name}.py") for node in siblings
        }
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(MODULES)


def test_only_the_chooser_and_the_saved_formats_name_a_route():
    routes = re.compile(r"\b(Curve|Table|Product|Level|Cell)(Problem|Fit)\b")
    for path in MODULES:
        source, is_inside = path.read_text("utf-8"), path.parent.name in (*ROUTES, "_saving")
        assert is_inside or path.name == "_setup.py" or not routes.search(source), path
        assert not re.search(rf"isinstance\(.*{routes.pattern}", source), path
