"""Garver's six buses with bids and wind: Appendix H of Xia, Zhou, Savelli and Morstyn (2025).

The paper does not give its bids, forecast and errors. ``docs/studies.md`` lists the stand-ins.
"""

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import known_keywords, require_count
from gridplan.case._building import build_case
from gridplan.case._forecast_errors import add_forecast_errors
from gridplan.case._upgrades import add_upgrades
from gridplan.cases._data import table

_PER_NODE, _GROWTH, _DISCOUNT_RATE, _CURTAILMENT_COST = 5, 1.05, 0.05, 60.0
# As shares of the installed wind.
_FORECAST, _DEVIATION = 0.5, 0.12
_TRAINING_SAMPLES = 50
# Each seed has independent streams.
_PARTICIPANTS, _TRAINING, _TEST = range(3)


@known_keywords
def garver_wind(years: int = 4, seed: int = 0) -> xr.Dataset:
    """Five bidders and five sellers at a node, two wind farms, and 50 samples of their errors.

    The seed draws the offers, the capacities and the samples.
    """
    errors = _errors(_TRAINING_SAMPLES, years, seed, _TRAINING)
    units, lines = _units(np.random.default_rng([seed, _PARTICIPANTS])), table("garver/corridors")
    lines = lines.loc[lines["existing"] > 0, ["from_node", "to_node", "capacity", "reactance"]]
    growth = xr.DataArray(_GROWTH ** np.arange(years), [errors["year"]])
    case = build_case(
        nodes=range(1, 7),
        lines=lines.assign(
            line=lines["from_node"].astype(str) + "-" + lines["to_node"].astype(str)
        ),
        units=units,
        years=errors.get_index("year"),
        periods={1: {"weight": 8760}},
        discount_rate=_DISCOUNT_RATE,
    )
    capacity = case["unit_capacity"] * growth.where(case["bid"].notnull(), 1)
    case = case.assign(unit_capacity=capacity.transpose("year", "unit"))
    return add_forecast_errors(add_upgrades(case, table("garver_wind/upgrades")), errors)


@known_keywords
def garver_wind_errors(samples: int = 4000, years: int = 4, seed: int = 0) -> xr.DataArray:
    """Test samples for `plan.reliability`, drawn independently of any case's own."""
    require_count("samples", samples)
    return _errors(samples, years, seed, _TEST)


def _errors(samples: int, years: int, seed: int, stream: int) -> xr.DataArray:
    """Normal and independent, but cut off where output would leave the farm's range."""
    require_count("years", years)
    require_count("seed", seed, least=0)
    farms = _farms()
    drawn = np.random.default_rng([seed, stream]).normal(
        0, _DEVIATION, (years, samples, len(farms))
    )
    errors = drawn.clip(-_FORECAST, 1 - _FORECAST) * farms["capacity"].to_numpy()
    coords = {"year": range(1, years + 1), "sample": range(samples), "unit": farms["unit"].tolist()}
    return xr.DataArray(errors, coords, list(coords)).transpose("sample", ...)


def _farms() -> pd.DataFrame:
    farms = table("garver_wind/supply").query("wind > 0")
    names = "wind " + farms["node"].astype(str)
    return pd.DataFrame({"unit": names, "node": farms["node"], "capacity": farms["wind"]})


def _units(rng: np.random.Generator) -> pd.DataFrame:
    buses, rows = table("garver/buses").set_index("node") / _PER_NODE, []
    for node, mean, _ in table("garver_wind/supply").itertuples(index=False):
        for k in range(1, _PER_NODE + 1):
            capacity = rng.uniform(0.5, 1.5) * buses.loc[node, "generation_max"]
            offer = {"capacity": capacity, "marginal_cost": rng.normal(mean, mean / 10)}
            rows.append({"unit": f"generator {node}-{k}", "node": node, **offer})
    for node, *bids in table("garver_wind/bids").itertuples(index=False):
        for k, bid in enumerate(bids, 1):
            demand = {"capacity": rng.uniform(1, 2) * buses.loc[node, "load"], "bid": bid}
            rows.append({"unit": f"consumer {node}-{k}", "node": node, **demand})
    wind = {"availability": _FORECAST, "curtailment_cost": _CURTAILMENT_COST, "carrier": "wind"}
    return pd.DataFrame([*rows, *_farms().assign(**wind).to_dict("records")])
