"""`gridplan --help` in under 0.5 s, and a MATPOWER file of 10,000 buses read in under 3 s."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import gridplan as gp

BUSES, BRANCHES, GENERATORS = 10_000, 13_000, 2500


def median(run: Callable[[], object]) -> float:
    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def matpower_text() -> str:
    """Made up, with the sizes of the synthetic ACTIVSg10k grid. Half of the costs are piecewise."""
    rng = np.random.default_rng(0)
    starts = np.r_[1:BUSES, rng.integers(1, BUSES - 9, BRANCHES - BUSES + 1)]
    ends = starts + np.r_[np.ones(BUSES - 1), rng.integers(2, 9, BRANCHES - BUSES + 1)]
    costs = (2, 0, 0, 3, 0.01, 20.5, 100, 0, 0, 0), (1, 0, 0, 3, 0, 0, 50, 900.5, 200, 5000)
    tables = {
        "bus": [
            (k, 1, 30 * rng.random(), 5, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9)
            for k in range(1, BUSES + 1)
        ],
        "gen": [
            (4 * k + 1, 0, 0, 50, -50, 1, 100, 1, 200, 10, *[0] * 11) for k in range(GENERATORS)
        ],
        "branch": [
            (*pair, 0.001, rng.uniform(0.01, 0.1), 0, 500, 0, 0, 0, 0, 1, -30, 30)
            for pair in zip(starts, ends, strict=True)
        ],
        "gencost": [costs[k % 2] for k in range(GENERATORS)],
    }
    text = "function mpc = large\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in tables.items():
        lines = ("\t".join(f"{cell:.8g}" for cell in row) + "; % a row\n" for row in rows)
        text += f"mpc.{name} = [\n{''.join(lines)}];\n"
    return text


def in_a_new_process(*arguments: str) -> float:
    command = [sys.executable, "-m", "gridplan", *arguments]
    return median(lambda: subprocess.run(command, check=True, capture_output=True))


if __name__ == "__main__":
    print(f"gridplan --help: {in_a_new_process('--help'):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "large.m")).write_text(matpower_text())
        print(f"gp.read: {median(lambda: gp.read(path)):.2f} s")
        print(f"gridplan check, with all imports: {in_a_new_process('check', str(path)):.2f} s")
