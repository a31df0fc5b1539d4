"""The docs run and are current, and the code keeps to its layout."""

import ast
import json
import re
import runpy
from pathlib import Path

import pytest
import xarray as xr
from matplotlib import pyplot

import gridplan as gp
from gridplan.case._schema import SCHEMA
from gridplan.results._dataset import DESCRIPTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = ["cli", "planners", "market", "results", "io", "cases", "case", "bilevel", "solvers"]


def code_of(path):
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    return ["".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "path",
    [path for path in [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))] if code_of(path)],
    ids=lambda path: path.name,
)
def test_the_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    monkeypatch.setattr(pyplot, "show", lambda: pyplot.close("all"))
    exec("\n".join(code_of(path)), names)
    assert names["gp"] is gp
    if path.name == "README.md":
        assert list(names["plan"].built["count"]) == [1]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_tables_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert path.read_text("utf-8") == text, "Run python docs/generate.py"


def test_no_variable_is_hidden_by_a_method_of_xarray():
    assert not {*SCHEMA, *DESCRIPTIONS} & set(dir(xr.Dataset))


def test_every_public_name_loads():
    assert all(getattr(gp, name) is not None for name in gp.__all__)


def test_imports_point_down():
    for path in (ROOT / "gridplan").glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        allowed = {*LAYERS[LAYERS.index(layer) :], "_errors"}
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gridplan"):
                assert node.module.split(".")[1] in allowed, f"{path} imports {node.module}"
