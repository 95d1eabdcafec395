"""Saved models do not move when every tuned number in the code does."""

import ast
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skvs

from ...saved_models import SAVED, saved_and_found

PACKAGE = Path(skvs.__file__).parent
# These were saved without their noise, or without the pilot that chooses a derivative's window.
# They estimate that when asked, so only the mean of the fit is their own.
WITHOUT_NOISE = {"format_2-given", "format_3-given", "format_3-given_groups"}
WITHOUT_PILOT = {"format_2-curve_slope"}
# Its columns go together. Their fits on each other are made when an effect is asked for.
RELATED_COLUMNS = {"format_5-codes"}
SCRIPT = """
import pickle, sys
import skvs
from tests.saved_models import SAVED, fitted_models, saved_and_found

assert skvs.__file__.startswith(sys.argv[1])
found = {name: saved_and_found(path)[1] for name, path in SAVED.items()}
_, model, queries = next(fitted_models())
with open(sys.argv[1] + "/found", "wb") as file:
    pickle.dump((found, model.predict(queries)), file)
"""


class Retuner(ast.NodeTransformer):
    def visit_Constant(self, node):
        if type(node.value) is float:
            return ast.Constant(0.9 * node.value)
        is_count = type(node.value) is int and node.value > 3
        return ast.Constant(node.value * 9 // 10) if is_count else node


def retuned(source):
    """Change the constants that are not `Final`, and the defaults of the records' fields."""
    tree = ast.parse(source)
    classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
    fields = [node for own in classes for node in own.body if isinstance(node, ast.AnnAssign)]
    for node in fields + [node for node in tree.body if isinstance(node, ast.Assign)]:
        Retuner().visit(node)
    return ast.unparse(tree)


@pytest.fixture(scope="module")
def after_retuning(tmp_path_factory):
    folder = tmp_path_factory.mktemp("retuned")
    for path in PACKAGE.rglob("*.py"):
        copy, source = folder / path.relative_to(PACKAGE.parent), path.read_text("utf-8")
        copy.parent.mkdir(parents=True, exist_ok=True)
        is_private = path.parent != PACKAGE
        copy.write_text(retuned(source) if is_private else source, "utf-8")
    places = os.pathsep.join([str(folder), str(Path(__file__).parents[3])])
    command = [sys.executable, "-c", SCRIPT, str(folder)]
    subprocess.run(command, cwd=folder, env={**os.environ, "PYTHONPATH": places}, check=True)
    return pickle.loads((folder / "found").read_bytes())


@pytest.mark.slow
def test_saved_models_do_not_move_but_a_new_fit_does(after_retuning):
    moved, new_fit = after_retuning
    for name in SAVED.keys() - WITHOUT_PILOT:
        for output, value in saved_and_found(SAVED[name])[1].items():
            found = moved[name][output]
            if name in WITHOUT_NOISE:
                if output != "mean_and_std":
                    continue
                found, value = found[0], value[0]
            is_refitted = name in RELATED_COLUMNS and output == "effect"
            allowed = 0.01 * np.diff(value).max() if is_refitted else 1e-8
            assert_allclose(found, value, rtol=1e-6, atol=allowed, err_msg=f"{name}: {output}")
    first = SAVED["format_3-local_linear"]
    assert np.abs(new_fit - saved_and_found(first)[0]["mean_and_std"][0]).max() > 1e-3
