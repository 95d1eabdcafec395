"""Imports point down the layers, routes keep to themselves, and so do kernels and the paper."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skvs

PACKAGE = Path(skvs.__file__).parent
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")
LAYERS = (
    "displays effects _effects intervals calibrated classifier generalized _linked simulation "
    "regressors feasibility datasets _estimator _estimator.saving _routes _routes.cells "
    "_routes.product _routes.table _routes.curve _model.rules _model _statistics _statistics.noise "
    "_statistics.fields _statistics.trend _statistics.families _statistics.distributions design "
    "weights kernels _data exceptions _utils _paper"
)


def dotted(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def layer_of(module):
    return max((name for name in LAYERS.split() if f"{module}.".startswith(f"{name}.")), key=len)


def imports_of(path):
    package = f"skvs.{dotted(path)}".rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            name = "." * node.level + (node.module or node.names[0].name)
            yield resolve_name(name, package).removeprefix("skvs.")
        elif isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("skvs")


@pytest.mark.parametrize("path", MODULES, ids=dotted)
def test_imports_point_down(path):
    layers, own = LAYERS.split(), layer_of(dotted(path))
    for module in imports_of(path):
        layer = layer_of(module)
        assert layers.index(layer) >= layers.index(own), module
        assert layer in (own, module) or not layer.startswith("_routes"), module
    assert own == "kernels" or not re.search(r"kernel\)?\._[a-z]", path.read_text("utf-8"))


def test_no_module_imports_itself_in_a_circle():
    imports = {dotted(path): set(imports_of(path)) for path in MODULES}
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= imports.keys()


def test_the_top_has_few_private_entries():
    assert len(list(PACKAGE.glob("_[a-z]*"))) <= 9


def test_only_the_chooser_and_the_saved_formats_name_a_route():
    routes = re.compile(r"\b(Curve|Table|Product|Level|Cell)(Problem|Fit)\b")
    for path in MODULES:
        source = path.read_text("utf-8")
        is_inside = dotted(path).startswith(("_routes", "_estimator.saving"))
        assert is_inside or path.name == "_setup.py" or not routes.search(source), path
        assert not re.search(rf"isinstance\(.*{routes.pattern}", source), path
