"""Time and memory of deriving a large follower's optimality conditions as linopy blocks.

python benchmarks/conditions.py

Each size and method runs in a process of its own, so that its peak memory is its own.
"""

import gc
import resource
import statistics
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import gridplan as gp

NODES = 50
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


def measure(constraints: int, method: str) -> None:
    warnings.simplefilter("ignore")
    model, seconds = market(constraints), []
    for _ in range(3):
        gc.collect()  # A linopy model refers to itself, so the last one may linger.
        started = time.perf_counter()
        model.reformulate(method)
        seconds.append(time.perf_counter() - started)
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(statistics.median(seconds), kilobytes / (1e9 if sys.platform == "darwin" else 1e6))


def main() -> None:
    met = True
    for method in ("big-m", "sos1", "strong-duality"):
        before = np.nan
        for size in SIZES:
            output = subprocess.check_output([sys.executable, __file__, str(size), method])
            seconds, gigabytes = map(float, output.split())
            growth, before = seconds / before, seconds
            line = f"{method:15} {size:9,} constraints {seconds:6.2f} s {gigabytes:5.2f} GB"
            print(line + (f"  {growth:.1f} times as long" if growth > 0 else ""))
            met &= not growth > MOST_GROWTH
            met &= size > 100_000 or (seconds <= MOST_SECONDS and gigabytes <= MOST_GIGABYTES)
    print("All targets are met." if met else "A target is missed.")


if __name__ == "__main__":
    measure(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
