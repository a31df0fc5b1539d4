"""The IEEE 118-bus system, with the limits and costs of PGLib-OPF."""

import xarray as xr

from gridplan.case._building import build_case
from gridplan.cases._data import table


def ieee118() -> xr.Dataset:
    """One hour of fixed load on 186 lines, with no candidate upgrades."""
    lines, units = table("ieee118/lines"), table("ieee118/units")
    names = lines["from_node"].astype(str) + "-" + lines["to_node"].astype(str)
    return build_case(
        nodes=table("ieee118/nodes"),
        lines=lines.assign(line=names.where(~names.duplicated(), names + " b")),
        units=units.assign(unit="g" + units["node"].astype(str)),
    )
