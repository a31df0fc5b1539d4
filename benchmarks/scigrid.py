"""Planning twenty candidate circuits on SciGRID Germany. Target: at most 5 minutes and 4 GB.

The network is PyPSA's example `scigrid-de.nc` (CC BY 4.0). It has no emission rates and no costs
of lines, so those below are round stand-ins, not data.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import xarray as xr
from _harness import peak_memory

import gridplan as gp

EMISSION_RATES = {  # t/MWh of electricity
    "Brown Coal": 1.10,
    "Hard Coal": 0.85,
    "Oil": 0.75,
    "Gas": 0.40,
    "Multiple": 0.50,
    "Other": 0.50,
    "Waste": 0.50,
}
CIRCUIT_COST = 60.0  # EUR per MW and km, each year
CARBON_PRICE, DAMAGE_COST = 25.0, 100.0  # EUR/t


def scigrid(path: Path) -> tuple[xr.Dataset, pd.DataFrame]:
    """The case, whose one day stands for a year, and the table of upgrades."""
    case = gp.read(path)
    rates = case["unit_carrier"].to_series().map(EMISSION_RATES).fillna(0.0)
    case = case.assign(emission_rate=rates.to_xarray(), period_weight=365.0)

    # Congestion is hours at the limit in today's market, with the mean loading to break ties.
    today = gp.clear(case, gp.Market(carbon_price=CARBON_PRICE)).data
    loading = (abs(today["flow"]) / today["line_capacity"]).where(case["line_component"] == "Line")
    congestion = ((loading > 0.999).sum("period") + loading.mean("period")).squeeze("year")
    lines = case.sel(line=congestion.to_series().nlargest(20).index)
    costs = CIRCUIT_COST * lines["line_capacity"] * lines["line_length"]
    return case, costs.to_series().rename("annual_cost").reset_index().assign(kind="circuit")


def planning(path: Path) -> None:
    case, upgrades = scigrid(path)
    case, market = gp.add_upgrades(case, upgrades), gp.Market(carbon_price=CARBON_PRICE)
    print(f"with nothing built: {gp.clear(case, market, damage_cost=DAMAGE_COST)!r}")
    started = time.perf_counter()
    print(gp.plan_welfare(case, market, damage_cost=DAMAGE_COST, progress=True))
    _usage(started)


def command_line(path: Path) -> None:
    case, upgrades = scigrid(path)
    with tempfile.TemporaryDirectory() as folder:
        case.to_netcdf(f"{folder}/case.nc")
        upgrades.to_csv(f"{folder}/upgrades.csv", index=False)
        command = "-m gridplan plan welfare case.nc --upgrades upgrades.csv"
        prices = f"--carbon-price {CARBON_PRICE} --damage-cost {DAMAGE_COST}"
        started = time.perf_counter()
        subprocess.run([sys.executable, *command.split(), *prices.split()], cwd=folder, check=True)
    _usage(started)


def _usage(started: float) -> None:
    print(f"{time.perf_counter() - started:.0f} s, peak memory {peak_memory():.2f} GB")


if __name__ == "__main__":
    jobs = {"plan": planning, "cli": command_line}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("network", type=Path, help="the path of scigrid-de.nc")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    jobs[arguments.job](arguments.network)
