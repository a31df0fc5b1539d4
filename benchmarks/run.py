"""All benchmarks, with one command.

    models   each planner's study: time, memory, objective, gap, time in solvers, and the ratio to
             its paper's own formulation
    pypsa    clearing and central planning beside PyPSA. It needs --networks
    growth   ten times the periods, scenarios, samples and nodes
    limits   every planner and method under a time limit. Target: kept to within 10% or 2 s
    details  the other scripts in this folder, which take about three hours

Each line is measured in a process of its own, after a small call that loads the modules. With
--quick, the papers' formulations stop after 15 s, and the large cases and the details are left out.
"""

import argparse
import json
import logging
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from _harness import measure, peak_memory

import gridplan as gp

HERE, cases = Path(__file__).parent, gp.cases
Call = Callable[..., gp.Plan]


def welfare() -> Call:
    market = gp.Market(competition="cournot", carbon_price=25)
    return partial(gp.plan_welfare, cases.three_node(), market, damage_cost=50)


def tariffs(samples: int = 50) -> Call:
    case, market = cases.garver_wind(), gp.Market(security=gp.Wasserstein(0.05, 0.05))
    if samples != case.sizes["sample"]:
        case = gp.add_forecast_errors(case, cases.garver_wind_errors(samples))
    return partial(gp.plan_welfare, case, market, tariffs=gp.Tariffs(), gap=1e-4)


def adequacy(nodes: int = 20, scenarios: int = 50, periods: int = 24) -> Call:
    return partial(gp.plan_adequacy, cases.random_adequacy(nodes, scenarios, periods), lole=3)


def merchant(name: str, **options: Any) -> Call:
    case, market = cases.local_markets(name, **options), gp.Market(imbalance_price=30)
    return partial(gp.plan_merchant, case, market, gap=1e-4)


def accommodation(name: str, periods: int = 24) -> Call:
    case = cases.accommodation(name).isel(period=np.arange(periods) % 24)
    case = case.assign_coords(period=np.arange(periods))
    # No two days are alike.
    case["node_load"] = case["node_load"] * (1 - 1e-3 * (case["period"] // 24))
    return partial(gp.plan_accommodation, case, weight=1e4, gap=1e-4)


def ring(planner: Call, nodes: int = 30, periods: int = 24) -> Call:
    """A DC ring with chords and a plant at every other node. Three lines may get a circuit."""
    rng, names = np.random.default_rng(0), np.arange(nodes)
    ends = np.r_[np.c_[names, names + 1], np.c_[names, names + 5][::2]] % nodes
    lines = pd.DataFrame(ends, columns=["from_node", "to_node"]).assign(capacity=60, reactance=0.1)
    plants = {"node": names[::2], "capacity": 300, "marginal_cost": rng.uniform(10, 60, nodes // 2)}
    load = pd.DataFrame(rng.uniform(40, 100, (periods, nodes)))
    units = pd.DataFrame(plants).assign(emission_rate=rng.random(nodes // 2))
    case = gp.build_case(
        nodes=names,
        lines=lines,
        units=units,
        periods=load.index,
        load=load,
        voll=1000,
        period_weight=8760 / periods,
    )
    upgrades = pd.DataFrame({"line": [0, 7, 14], "kind": "circuit", "annual_cost": 1e6})
    return partial(planner, gp.add_upgrades(case, upgrades), damage_cost=50)


def years_of_ieee24() -> Call:
    case = cases.ieee24().drop_vars("year").assign_coords(year=range(1, 6))
    growth = xr.DataArray(np.linspace(0.8, 1, 5), dims="year")
    return partial(
        gp.plan_central, case.assign(node_load=growth * case["node_load"], discount_rate=0.1)
    )


# Each with the method that is its paper's own formulation, and whether it is large.
MODELS: dict[str, tuple[Callable[[], Call], str, bool]] = {
    "welfare, three nodes": (welfare, "strong-duality", False),
    "tariffs, Garver": (tariffs, "big-m", False),
    "adequacy, N20-S50-T24": (adequacy, "investment-floor", False),
    **{
        f"merchant, {name}": (partial(merchant, name), "strong-duality", name == "T118D33")
        for name in ("T2D33", "T6D33", "T118D33")
    },
    **{
        f"accommodation, {name}": (partial(accommodation, name), "conic", name == "ieee118")
        for name in ("garver", "ieee118")
    },
}
# Each takes the factor.
GROWTH: dict[str, Callable[[int], Call]] = {
    "clear, 24 periods": lambda k: ring(gp.clear, periods=24 * k),
    "clear, 30 nodes": lambda k: ring(gp.clear, nodes=30 * k),
    "central, 24 periods": lambda k: ring(gp.plan_central, periods=24 * k),
    "central, 30 nodes": lambda k: ring(gp.plan_central, nodes=30 * k),
    "welfare, 24 periods": lambda k: ring(gp.plan_welfare, periods=24 * k),
    "welfare, 30 nodes": lambda k: ring(gp.plan_welfare, nodes=30 * k),
    "tariffs, 50 samples": lambda k: tariffs(50 * k),
    "adequacy, 10 scenarios": lambda k: adequacy(10, 10 * k),
    "adequacy, 12 periods": lambda k: adequacy(10, 10, 12 * k),
    "adequacy, 4 nodes": lambda k: adequacy(4 * k, 10),
    "merchant, 3 years": lambda k: merchant("T2D33", years=3 * k),
    "accommodation, 24 periods": lambda k: accommodation("garver", 24 * k),
}
CONDITIONS = ("big-m", "sos1", "strong-duality")
LIMITS: dict[str, tuple[Callable[[], Call], tuple[str, ...]]] = {
    "clear": (partial(ring, gp.clear, 300, 720), ("auto",)),
    "central": (years_of_ieee24, ("auto", "search", "benders")),
    "welfare": (partial(ring, gp.plan_welfare, 300, 96), ("auto", *CONDITIONS)),
    "tariffs": (lambda: partial(tariffs(), tariffs=gp.Tariffs(0), gap=1e-6), ("auto", *CONDITIONS)),
    "adequacy": (partial(adequacy, 20, 50, 48), ("auto", "planning-voll", "investment-floor")),
    "exact adequacy": (partial(adequacy, 10, 5, 12), CONDITIONS),
    "merchant": (partial(merchant, "T118D33"), ("auto", "strong-duality")),
    "accommodation": (partial(accommodation, "ieee118"), ("auto", "conic")),
}
LIMIT = 6.0
DETAILS = """three_node.py
three_node.py --method strong-duality
chance_constraints.py speed, tables, kkt, schemes, ieee118
adequacy.py small, weeks, large, scaling
merchant.py speed, phases, prices
accommodation.py speed, frontier
conditions.py
workbench.py"""


def in_child(table: str, name: str, options: dict[str, Any]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    if table == "pypsa":
        call = on_network(name, **options)
    else:
        make = (
            partial(GROWTH[name], options.pop("factor"))
            if table == "growth"
            else {"models": MODELS, "limits": LIMITS}[table][name][0]
        )
        call = partial(make(), progress=False, **options)
    gp.plan_welfare(cases.three_node(), damage_cost=1)

    def outcome() -> dict[str, Any]:
        try:
            plan = call()
        except gp.SolverError as error:
            return {"status": "no plan" if "time limit" in str(error) else str(error)}
        return {name: getattr(plan, name, None) for name in ("status", "objective", "gap")}

    timing = measure(outcome)
    figures = {"seconds": timing.seconds, "GB": peak_memory(), **timing.result}
    return figures | {"in solver": timing.in_solver, "cores": timing.cores}


def on_network(path: str, planner: str | None) -> Callable[[], Any]:
    """From the loaded network to labelled results. Without a planner it is PyPSA that solves."""
    import pypsa

    network = pypsa.Network(path)
    if planner is None:
        return partial(
            network.optimize,
            include_objective_constant=False,
            io_api="direct",
            log_to_console=False,
        )
    return lambda: getattr(gp, planner)(gp.from_pypsa(network), progress=False)


def measured(table: str, name: str, **options: Any) -> dict[str, Any]:
    command = [sys.executable, __file__, "--child", json.dumps([table, name, options])]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def show(name: str, figures: dict[str, Any]) -> None:
    cells = (
        f"{key} {value:,.0f}"
        if key == "objective"
        else f"{key} {value:.3g}"
        if isinstance(value, float)
        else f"{key} {value}"
        for key, value in figures.items()
        if value is not None
    )
    print(f"{name}: {', '.join(cells)}", flush=True)


def models(arguments: argparse.Namespace) -> None:
    for name, (_, method, large) in MODELS.items():
        if not (large and arguments.quick) and arguments.only in name:
            show(name, ours := measured("models", name))
            theirs = measured("models", name, method=method, time_limit=arguments.cap)
            show(f"  by {method}", theirs | {"times as long": theirs["seconds"] / ours["seconds"]})


def pypsa(arguments: argparse.Namespace) -> None:
    if arguments.networks is None:
        print("left out: give --networks, a folder with PyPSA's examples")
        return
    for name, planner in (
        ("scigrid-de", "clear"),
        ("model-energy", "plan_central"),
        ("stochastic-network", "plan_central"),
    ):
        path, count = str(arguments.networks / f"{name}.nc"), 1 if arguments.quick else 3
        runs = [
            [measured("pypsa", path, planner=own) for own in (planner, None)] for _ in range(count)
        ]
        ours, theirs = (
            pd.DataFrame(side)[["seconds", "GB"]].median() for side in zip(*runs, strict=True)
        )
        show(
            f"{planner}, {name}",
            {**ours, **theirs.add_prefix("PyPSA "), **(ours / theirs).add_suffix(" ratio")},
        )


def growth(arguments: argparse.Namespace) -> None:
    for name in (name for name in GROWTH if arguments.only in name):
        if not (arguments.quick and name.startswith(("adequacy", "central"))) or "scen" in name:
            small, large = (measured("growth", name, factor=factor) for factor in (1, 10))
            ratio = large["seconds"] / small["seconds"]
            show(
                name,
                {
                    "seconds": small["seconds"],
                    "tenfold": large["seconds"],
                    "GB": large["GB"],
                    "status": large["status"],
                    "times as long": ratio,
                },
            )


def limits(arguments: argparse.Namespace) -> None:
    for name, (_, methods) in LIMITS.items():
        for method in methods[: 1 if arguments.quick else None] if arguments.only in name else ():
            found = measured("limits", name, method=method, time_limit=LIMIT)
            kept = found["seconds"] <= LIMIT + max(2, LIMIT / 10)
            show(
                f"{name} by {method}",
                {
                    "limit": LIMIT,
                    "seconds": found["seconds"],
                    "status": found["status"],
                    "kept": kept,
                },
            )


def details(arguments: argparse.Namespace) -> None:
    commands = DETAILS.splitlines()
    if arguments.networks is not None:
        commands += [
            f"scigrid.py plan {arguments.networks}/scigrid-de.nc",
            f"against_pypsa.py {arguments.networks}",
        ]
    for command in commands:
        script, _, runs = command.partition(" ")
        for run in runs.split(", "):
            print(f"\n$ {script} {run}", flush=True)
            subprocess.run([sys.executable, HERE / script, *run.split(maxsplit=1)], check=False)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (models, pypsa, growth, limits, details)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="the default is all")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--networks", type=Path, help="a folder with PyPSA's example networks")
    parser.add_argument(
        "--cap", type=float, help="seconds for a paper's formulation, by default 600"
    )
    parser.add_argument("--only", default="", help="only the lines that have this in their name")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    arguments.cap = arguments.cap or (15 if arguments.quick else 600)
    if arguments.child:
        print(json.dumps(in_child(*json.loads(arguments.child))))
    elif unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    else:
        for part in arguments.parts or list(parts)[: -1 if arguments.quick else None]:
            print(f"\n== {part}", flush=True)
            parts[part](arguments)
