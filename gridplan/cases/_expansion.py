"""Classic expansion tests: serve a fixed load at the least cost of new circuits."""

import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, known_keywords
from gridplan.case._building import build_case
from gridplan.case._upgrades import add_upgrades
from gridplan.cases._data import table


@known_keywords
def garver(redispatch: bool = True) -> xr.Dataset:
    """Garver's six buses (1970). Without redispatch, each generator's output is fixed."""
    if redispatch not in (True, False):
        raise CaseError(f"redispatch must be True or False, not {redispatch!r}.")
    return _expansion(table("garver/buses"), table("garver/corridors"), redispatch)


def ieee24() -> xr.Dataset:
    """The IEEE 24-bus system with tripled load and generation, and 41 corridors."""
    return _expansion(table("ieee24/buses"), table("ieee24/corridors"), redispatch=True)


def _expansion(buses: pd.DataFrame, corridors: pd.DataFrame, redispatch: bool) -> xr.Dataset:
    plants = buses[buses["generation_max"] > 0]
    units = pd.DataFrame(
        {
            "unit": "g" + plants["node"].astype(str),
            "node": plants["node"],
            "capacity": plants["generation_max"],
        }
    )
    if not redispatch:
        units["setpoint"] = plants["generation_fixed"]
    corridors.insert(
        0, "line", corridors["from_node"].astype(str) + "-" + corridors["to_node"].astype(str)
    )
    standing = corridors[corridors["existing"] > 0]
    lines = standing[["line", "from_node", "to_node"]].assign(
        capacity=standing["capacity"] * standing["existing"],
        reactance=standing["reactance"] / standing["existing"],
    )
    case = build_case(nodes=buses[["node", "load"]], lines=lines, units=units)
    return add_upgrades(case, corridors.drop(columns="existing").assign(kind="circuit"))
