"""Time and memory of deriving a large follower's optimality conditions as linopy blocks.

python benchmarks/conditions.py

The sizes take turns and the quickest run counts, since a shared machine's speed drifts. Peak memory
comes from a process of its own for each size and method.
"""

import gc
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from _harness import peak_memory

import gridplan as gp

NODES = 50
METHODS = ("big-m", "sos1", "strong-duality")
SIZES = (10_000, 100_000, 1_000_000)
MOST_SECONDS, MOST_GIGABYTES, MOST_GROWTH = 2.0, 1.0, 12.0


def market(constraints: int) -> gp.Bilevel:
    """A ring of nodes with rising costs, ramp limits and lines that the leader may double."""
    rng, m = np.random.default_rng(0), gp.Bilevel()
    nodes = pd.RangeIndex(NODES, name="node")
    coords = [pd.RangeIndex(constraints // (4 * NODES), name="hour"), nodes]
    demand, costs = (
        xr.DataArray(rng.uniform(10, 50, [len(c) for c in coords]), coords) for _ in "ab"
    )
    built = m.leader.add_variables(coords=[nodes], binary=True, name="built")
    follower = m.add_follower("market")
    supply = follower.add_variables(0, 100, coords, name="supply")
    flow = follower.add_variables(coords=coords, name="flow")
    follower.add_constraints(supply + flow.roll(node=1) - flow == demand, name="balance")
    follower.add_constraints(flow - 10 * built <= 10, name="forward")
    follower.add_constraints(flow + 10 * built >= -10, name="backward")
    follower.add_constraints(supply - supply.roll(hour=1) <= 40, name="ramp")
    follower.add_objective((0.1 * supply * supply + costs * supply).sum())
    m.leader.add_objective((costs * supply).sum() + 500 * built.sum())
    return m


def seconds(model: gp.Bilevel, method: str) -> tuple[float, float]:
    """On the clock, and on the processor outside the kernel."""
    gc.collect()  # A linopy model refers to itself, so the last one may linger.
    started, used = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_utime
    model.reformulate(method)
    return time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_utime - used


def print_peak(constraints: int, method: str) -> None:
    market(constraints).reformulate(method)
    print(peak_memory())


def main() -> None:
    # A child inherits its parent's peak, so these come first.
    peaks = {
        (method, size): float(
            subprocess.check_output([sys.executable, __file__, str(size), method])
        )
        for method in METHODS
        for size in SIZES
    }
    models = [market(size) for size in SIZES]
    for method in METHODS:
        times = np.min([[seconds(model, method) for model in models] for _ in range(3)], axis=0)
        for k, size in enumerate(SIZES):
            taken, peak, growth = times[k, 0], peaks[method, size], times[k] / times[k - 1]
            line = f"{method:15} {size:9,} constraints {taken:6.2f} s {peak:5.2f} GB"
            if k:
                line += f"  {growth[0]:4.1f} times as long ({growth[1]:.1f} outside the kernel)"
            heavy = size <= 100_000 and (taken > MOST_SECONDS or peak > MOST_GIGABYTES)
            print(line + ("  MISSED" if heavy or growth[0] > MOST_GROWTH else ""))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_peak(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
