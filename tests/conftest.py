import gc
import logging
import os
import signal
from pathlib import Path

import pytest

# Test workers fill the cores already, and idle threads of linear algebra only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

NETWORKS = Path(os.environ.get("GRIDPLAN_NETWORKS", Path(__file__).parents[2] / "shared/networks"))

logging.getLogger("pypsa").setLevel(logging.ERROR)
logging.getLogger("linopy").setLevel(logging.ERROR)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the further seeds and sizes")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        further = [item for item in items if item.get_closest_marker("thorough")]
        config.hook.pytest_deselected(items=further)
        items[:] = [item for item in items if not item.get_closest_marker("thorough")]
    # The collector would otherwise walk through all the libraries again and again.
    gc.freeze()
    gc.set_threshold(20_000)


def further(*values):
    """Parameters that run only with --thorough."""
    return [pytest.param(value, marks=pytest.mark.thorough) for value in values]


def seeds(quick, thorough):
    return [*range(quick), *further(*range(quick, thorough))]


@pytest.fixture
def networks():
    """The folder of PyPSA's example networks, which are not part of this repository."""
    folder = NETWORKS / "pypsa"
    if not folder.is_dir():
        pytest.skip(f"PyPSA's example networks are not in {folder}")
    return folder


@pytest.fixture
def gurobi():
    """The package, if it is installed and its licence has not run out."""
    gurobipy = pytest.importorskip("gurobipy")
    try:
        gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError as error:
        pytest.skip(f"Gurobi has no licence: {error}")
    return gurobipy


@pytest.fixture
def keyboard():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
