import logging
import os
import signal
from pathlib import Path

import pytest

# Test workers fill the cores already, and idle threads of linear algebra only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

SHARED = Path(__file__).parents[2] / "shared"

logging.getLogger("pypsa").setLevel(logging.ERROR)
logging.getLogger("linopy").setLevel(logging.ERROR)


@pytest.fixture
def networks():
    """The folder of PyPSA's example networks, which are not part of this repository."""
    folder = SHARED / "networks" / "pypsa"
    if not folder.is_dir():
        pytest.skip("PyPSA's example networks are not in ../shared/networks/pypsa")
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
