"""Planning with tariffs under a chance constraint.

    tables   reliability and investment for six risks by three radii, as in Tables III and IV
    speed    ten seeds at four years. Target: proven to 1e-4 in a median of 10 s, within 1 GB
    kkt      the paper's program on two seeds. Target: at least 50 times as long as the default
    schemes  that program under each of three schemes, at a size that it can finish
    ieee118  10 corridors and 200 samples. Target: a verified plan with a gap in 5 minutes

The wind farms and corridors on the 118 buses are stand-ins, not data.
"""

import argparse
import statistics
import time

import numpy as np
import pandas as pd
import xarray as xr
from _harness import main

import gridplan as gp

RISKS, RADII = (0.3, 0.2, 0.1, 0.05, 0.025, 0.01), (0.1, 0.2, 0.3)
FARMS = {"10": 400.0, "32": 300.0, "61": 300.0, "88": 300.0, "103": 200.0}  # MW by bus
CIRCUIT_COST = 3000.0  # per MW, each year


def timed(case: xr.Dataset, scheme: str = "sla", **options: object) -> tuple[gp.Plan, float]:
    market = gp.Market(security=gp.Wasserstein(0.05, 0.05, scheme))
    started = time.perf_counter()
    plan = gp.plan_welfare(case, market, tariffs=gp.Tariffs(), gap=1e-4, progress=False, **options)
    seconds = time.perf_counter() - started
    print(
        f"{scheme} by {plan.options['method']}: {seconds:.1f} s, {plan.status}, "
        f"welfare {plan.welfare:,.0f}, gap {plan.gap:.2g}, {len(plan.built)} built",
        flush=True,
    )
    return plan, seconds


def tables(_: argparse.Namespace) -> None:
    case, test = gp.cases.garver_wind(), gp.cases.garver_wind_errors()
    reliability, investment = {}, {}
    for risk, radius in ((risk, radius) for risk in RISKS for radius in RADII):
        market = gp.Market(security=gp.Wasserstein(risk, radius))
        plan = gp.plan_welfare(case, market, tariffs=gp.Tariffs(), progress=False)
        assert plan.status == "optimal"
        shares = plan.reliability(test).values.ravel()
        key = f"{100 * (1 - risk):g}", radius
        reliability[key] = ", ".join(f"{100 * s:.1f}{'*' * int(s < 1 - risk)}" for s in shares)
        cells = []
        for line in ("2-3", "3-5", "2-6", "4-6"):
            rows = plan.built.query("asset == @line", local_dict={"line": line}).itertuples()
            sizes = [f"{row.capacity:g}" + f"({row.year})" * (row.year > 1) for row in rows]
            cells.append("+".join(sizes) or "0")
        investment[key] = f"{', '.join(cells)}: {plan.investment_cost / 1e6:.1f}"
    print("Reliability in % by year; * is below the aim. MW by corridor (year): million.")
    for cells in (reliability, investment):
        print(pd.Series(cells).unstack(sort=False).to_string())


def speed(_: argparse.Namespace) -> None:
    seconds = [timed(gp.cases.garver_wind(seed=seed))[1] for seed in range(10)]
    print(f"median {statistics.median(seconds):.1f} s, slowest {max(seconds):.1f} s")


def kkt(arguments: argparse.Namespace) -> None:
    for seed in range(2):
        case = gp.cases.garver_wind(seed=seed)
        fast, slow = timed(case)[1], timed(case, method="big-m", time_limit=arguments.cap)[1]
        print(f"seed {seed}: {slow / fast:.0f} times as long")


def schemes(arguments: argparse.Namespace) -> None:
    case = gp.cases.garver_wind(years=1).isel(sample=slice(10))
    for scheme in ("sla", "la", "cvar"):
        timed(gp.cases.garver_wind(), scheme)
        timed(case, scheme, method="big-m", time_limit=arguments.cap)


def ieee118_case() -> xr.Dataset:
    """A second circuit is offered on the ten lines that are most loaded with the wind in place."""
    farms = pd.DataFrame({"node": list(FARMS), "capacity": list(FARMS.values())})
    farms = farms.assign(unit="wind " + farms["node"], availability=0.5, curtailment_cost=60.0)
    case = gp.add_units(gp.cases.ieee118(), farms).assign(period_weight=8760.0)
    errors = np.random.default_rng(0).normal(0, 0.12 * farms["capacity"], (200, len(farms)))
    case = gp.add_forecast_errors(case, pd.DataFrame(errors, columns=farms["unit"]))
    today = gp.clear(case).data
    loading = (abs(today["flow"]) / today["line_capacity"]).squeeze().to_series()
    costs = CIRCUIT_COST * case["line_capacity"].to_series()[loading.nlargest(10).index]
    return gp.add_upgrades(case, costs.rename("annual_cost").reset_index().assign(kind="circuit"))


def ieee118(arguments: argparse.Namespace) -> None:
    plan, _ = timed(ieee118_case(), time_limit=min(arguments.cap, 300))
    print(plan.built.to_string(index=False))


if __name__ == "__main__":
    main(__doc__, tables, speed, kkt, schemes, ieee118)
