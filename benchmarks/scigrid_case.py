"""SciGRID Germany with emission rates and twenty candidate circuits.

The network is PyPSA's example `scigrid-de.nc` (CC BY 4.0). It has no emission rates and no costs
of lines, so those below are round stand-ins, not data.
"""

from pathlib import Path

import pandas as pd
import xarray as xr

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
