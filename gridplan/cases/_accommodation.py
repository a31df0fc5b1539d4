"""The two studies of Hu, Xu, Ma and Yan (2021). Money is in thousands of dollars.

Their figures of the wind, the load and the corridors are not to hand. ``docs/studies.md`` lists the
stand-ins.
"""

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import known_keywords, require_choice, require_count
from gridplan.case._building import add_units, build_case
from gridplan.case._forecast_errors import add_forecast_errors
from gridplan.case._upgrades import add_upgrades
from gridplan.cases._data import table
from gridplan.cases._ieee118 import ieee118

_FARMS = {"garver": ("3", "6"), "ieee118": ("32", "88")}
_FARM_SIZE, _LEAST_OUTPUT, _COST_PER_KM, _MOST_CIRCUITS, _SAMPLES = 300.0, 0.05, 20.0, 6, 1000
# As shares of a farm's size: the standard deviation in the first hour, and its rise in each.
_DEVIATION, _RISE = 0.1, 0.001
_PGLIB_RATING = 0.6
# Each has a mean of 0 and a variance of 1.
_DRAWS = {
    "normal": lambda rng, shape: rng.normal(0, 1, shape),
    "uniform": lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape),
    "laplace": lambda rng, shape: rng.laplace(0, 0.5**0.5, shape),
}
_TRAINING, _TEST = range(2)


@known_keywords
def accommodation(name: str, seed: int = 0) -> xr.Dataset:
    """24 hours of "garver" or "ieee118" with two wind farms. The seed draws their errors."""
    errors = _errors(name, _SAMPLES, seed, "normal", _TRAINING)
    case, corridors = _garver() if name == "garver" else _ieee118()
    hours = table("accommodation/hours").set_index("period").to_xarray()
    farms = {
        f"wind {node}": {"node": node, "capacity": _FARM_SIZE, "carrier": "wind"}
        for node in _FARMS[name]
    }
    case = add_units(case.drop_vars("period").assign_coords(period=hours["period"]), farms)
    wind = case["unit_carrier"] == "wind"
    case = case.assign(
        node_load=hours["load"] * case["node_load"],
        availability=hours["wind"].where(wind, 1.0),
        min_output=xr.where(wind, 0.0, _LEAST_OUTPUT),
    )
    upgrades = corridors.assign(kind="circuit", cost=_COST_PER_KM * corridors["length"])
    return add_forecast_errors(add_upgrades(case, upgrades.drop(columns="length")), errors)


@known_keywords
def accommodation_errors(
    name: str, samples: int = 1000, seed: int = 0, distribution: str = "normal"
) -> xr.DataArray:
    """Test samples for `plan.reliability`: "normal", "uniform" or "laplace", all of one size."""
    require_count("samples", samples)
    return _errors(name, samples, seed, distribution, _TEST)


def _errors(name: str, samples: int, seed: int, distribution: str, stream: int) -> xr.DataArray:
    require_choice("name", name, _FARMS)
    require_choice("distribution", distribution, _DRAWS)
    require_count("seed", seed, least=0)
    hours = table("accommodation/hours")["period"].to_numpy()
    coords = {
        "sample": range(samples),
        "period": hours,
        "unit": [f"wind {node}" for node in _FARMS[name]],
    }
    drawn = _DRAWS[distribution](
        np.random.default_rng([seed, stream]), [*map(len, coords.values())]
    )
    deviation = _FARM_SIZE * (_DEVIATION + _RISE * np.arange(len(hours)))
    return xr.DataArray(drawn * deviation[:, None], coords, list(coords))


def _garver() -> tuple[xr.Dataset, pd.DataFrame]:
    buses, corridors = table("garver/buses"), table("accommodation/garver")
    plants = buses[buses["generation_max"] > 0]
    units = plants[["node"]].assign(
        capacity=plants["generation_max"], unit="g" + plants["node"].astype(str)
    )
    corridors["line"] = corridors["from_node"].astype(str) + "-" + corridors["to_node"].astype(str)
    existing = corridors.pop("existing")
    case = build_case(nodes=buses[["node", "load"]], lines=corridors[existing > 0], units=units)
    return case, corridors.assign(count=_MOST_CIRCUITS - existing)


def _ieee118() -> tuple[xr.Dataset, pd.DataFrame]:
    case, corridors = ieee118(), table("accommodation/ieee118")
    reactance = case["reactance"].to_series()[corridors["line"]].to_numpy()
    corridors = corridors.assign(length=np.floor(250 * reactance), count=_MOST_CIRCUITS - 1)
    return case.assign(line_capacity=_PGLIB_RATING * case["line_capacity"]), corridors
