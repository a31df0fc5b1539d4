"""The thirty three-node runs: time and accuracy. Target: at most 0.7 s each, in a warm process."""

import argparse
import statistics
import time
from pathlib import Path

import pandas as pd

import gridplan as gp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto")
    method = parser.parse_args().method
    optima = pd.read_csv(Path(__file__).parents[1] / "data" / "three_node" / "optima.csv")
    case = gp.cases.three_node()
    gp.plan_welfare(case, damage_cost=1)
    seconds, right = [], 0
    for row in optima.itertuples():
        market = gp.Market(competition=row.competition, carbon_price=row.carbon_price)
        started = time.perf_counter()
        plan = gp.plan_welfare(case, market, damage_cost=row.damage_cost, method=method)
        seconds.append(time.perf_counter() - started)
        lines = " ".join(f"{size:g}" for size in plan.data["line_capacity"].values[0])
        error = plan.welfare - row.welfare
        right += plan.status == "optimal" and lines == row.line_capacity and abs(error) < 0.1
        print(f"{row[1:4]!s:24} {plan.status:9} {lines:15} {error:+.2f} EUR {seconds[-1]:6.2f} s")
    print(
        f"{right} of {len(optima)} proven and exact. Median {statistics.median(seconds):.2f} s, "
        f"slowest {max(seconds):.2f} s, all {sum(seconds):.1f} s."
    )
    raise SystemExit(right != len(optima))


if __name__ == "__main__":
    main()
