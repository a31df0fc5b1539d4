"""The three-node study of Siddiqui, Tanaka and Chen (2021)."""

import pandas as pd
import xarray as xr

from gridplan.case._building import build_case
from gridplan.case._upgrades import add_upgrades
from gridplan.cases._data import table


def three_node() -> xr.Dataset:
    """Three nodes with nothing built, a firm at each, and nine sizes for each of three lines."""
    periods = table("three_node/periods").set_index("period")
    case = build_case(
        nodes=["n1", "n2", "n3"],
        units=table("three_node/units"),
        periods=periods[["block", "weight"]],
        availability=periods[["u3"]],
    )
    corridors = pd.DataFrame({"from_node": ["n1", "n2", "n1"], "to_node": ["n2", "n3", "n3"]})
    options = corridors.merge(table("three_node/levels"), how="cross")
    line = options["from_node"] + "-" + options["to_node"]
    upgrades = options.assign(
        line=line,
        upgrade=line + " " + options["level"],
        kind="rebuild",
        reactance=100 / options["susceptance"],
    )
    return add_upgrades(case, upgrades.drop(columns=["level", "susceptance"]))
