"""A feeder from a PyPSA network, with what its AC power flow needs."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing
from gridplan.case._inputs import ever, summed
from gridplan.case._schema import SCHEMA, TIME
from gridplan.case._validation import validated
from gridplan.io._from_pypsa import as_dataset, from_pypsa
from gridplan.io._pypsa import Component, private_copy, quiet_pypsa
from gridplan.solvers._arrays import Array

_BRANCHES = ("Line", "Transformer")


def feeder_from_pypsa(network: Any, times: Mapping[str, pd.Index], root: object) -> xr.Dataset:
    """The generator with ``control="Slack"`` at the root stands for the grid, and is left out."""
    with quiet_pypsa():
        network = private_copy(network)
        _require_supported(network)
        shunts = network.components["ShuntImpedance"].static
        plain = private_copy(network)
        plain.remove("ShuntImpedance", shunts.index.unique(level=-1))
    inputs = validated(from_pypsa(plain))
    with quiet_pypsa():
        network.calculate_dependent_values()
        parts = {
            name: Component(network, name)
            for name in ("Bus", "Load", "Generator", "ShuntImpedance", *_BRANCHES)
        }
    buses, plants = parts["Bus"], parts["Generator"]
    slack = (plants.shared("control") == "Slack") & plants.shared("active").astype(bool)
    root = _root(buses, plants.shared("bus")[slack]) if root is None else str(root)
    grid = slack & (plants.shared("bus") == root)
    if (sized := grid & ever(inputs.unit_capacity > 0)).any():
        warnings.warn(
            f"Generator {listing(plants.names[sized])} is the slack, so its bus {root!r} is the "
            "root, and it is taken for the transmission grid and left out. If it is a local plant, "
            "set its control to 'PQ', or name the root.",
            stacklevel=3,
        )
    at_root = buses.names.get_indexer([root]).clip(min=0)
    voltage = buses.shared("v_nom")[at_root].astype(float)
    arrays = {name: a for name, a in inputs.given.items() if SCHEMA[name].owner == "unit"}
    arrays["unit_local_node"] = arrays.pop("unit_node", np.empty(0, object))
    # A network for power flow gives a generator its output, and no size.
    fixed = np.nan_to_num(inputs.unit_setpoint).max(axis=(0, 1, 2))
    arrays["unit_capacity"] = np.where(
        inputs.unit_capacity > 0, inputs.unit_capacity, fixed.clip(min=0)
    )
    arrays["reactive_min"] = arrays["reactive_max"] = plants["sign"] * plants["q_set"]
    arrays = {name: values[..., ~grid] for name, values in arrays.items() if (~grid).any()}
    arrays |= _nodes(parts) | {
        "local_node_load": inputs.node_load,
        "feeder_voltage": voltage,
        "root_voltage": buses["v_mag_pu_set"][..., at_root],
    }
    closed = ever(inputs.line_active)
    if (closed & ever(~inputs.line_active)).any():
        raise CaseError("A line is in service in only some years. A feeder has one topology.")
    lines = {
        "local_line_from_node": inputs.from_node,
        "local_line_to_node": inputs.to_node,
        "local_line_resistance": _of_branches(parts, "r_pu") * voltage**2,
        "local_line_reactance": _of_branches(parts, "x_pu") * voltage**2,
        # PyPSA's default rating of zero is how a network for power flow says that it has none.
        "local_line_capacity": np.where(
            inputs.line_capacity > 0, inputs.line_capacity * inputs.line_availability, np.inf
        ),
    }
    arrays |= {name: values[..., closed] for name, values in lines.items()}
    index = {
        "unit": inputs.index["unit"][~grid],
        "local_node": buses.names,
        "local_line": inputs.index["line"][closed],
    }
    feeder = as_dataset({**{name: inputs.index[name] for name in TIME}, **index}, arrays)
    own = {
        name: feeder[name].squeeze("feeder")
        for name in ("feeder_voltage", "root_voltage")
        if name in feeder
    }
    return _on_horizon(feeder.assign(own).assign(feeder_root=root), times)


def _require_supported(network: Any) -> None:
    static = {part.name: part.static for part in network.components if len(part.static)}
    for name in static.keys() & {"StorageUnit", "Store", "Link", "GlobalConstraint"}:
        raise CaseError(
            f"{name} {listing(static[name].index.unique(level=-1))} is not supported on a feeder, "
            "which has lines, transformers, shunts, loads and generators. Remove it."
        )
    for name, column, usual in (
        ("Bus", "carrier", "AC"),
        ("Line", "s_nom_extendable", False),
        ("Transformer", "s_nom_extendable", False),
        ("Transformer", "tap_ratio", 1),
        ("Transformer", "tap_position", 0),
        *((name, "v_ang_max", np.inf) for name in _BRANCHES),
    ):
        if name in static and (odd := static[name][column] != usual).any():
            names = listing(odd.index[odd].unique(level=-1))
            raise CaseError(f"{name} {names} sets {column}, which on a feeder must be {usual}.")
    if "Generator" in static and (holding := static["Generator"]["control"] == "PV").any():
        raise CaseError(
            f"Generator {listing(holding.index[holding].unique(level=-1))} holds a voltage (PV). "
            "Make it 'PQ', and give reactive_min and reactive_max."
        )


def _root(buses: Component, with_slack: Array) -> str:
    marked = np.union1d(with_slack, buses.names[buses.shared("control") == "Slack"])
    if len(marked) > 1:
        raise CaseError(f"Its root could be {listing(marked)}. Name it, as in root={marked[0]!r}.")
    return str(marked[0] if len(marked) else buses.names[0])


def _of_branches(parts: dict[str, Component], attribute: str) -> Array:
    return np.concatenate([parts[name].shared(attribute) for name in _BRANCHES]).astype(float)


def _nodes(parts: dict[str, Component]) -> dict[str, Array]:
    """Half of a branch's shunt admittance is at each of its ends."""
    buses, loads, shunts = parts["Bus"], parts["Load"], parts["ShuntImpedance"]

    def by_bus(values: Array, part: Component, port: str = "bus") -> Array:
        seats = buses.names.get_indexer(part.shared(port))
        return summed(np.where(part.shared("active"), values, 0), seats, len(buses.names))

    def admittance(name: str) -> Array:
        halves = [
            by_bus(parts[kind].shared(name) / 2, parts[kind], port)
            for kind in _BRANCHES
            for port in ("bus0", "bus1")
        ]
        return sum(halves, by_bus(shunts.shared(name), shunts))

    return {
        "reactive_load": by_bus(-loads["sign"] * loads["q_set"], loads),
        "voltage_min": buses["v_mag_pu_min"],
        "voltage_max": buses["v_mag_pu_max"],
        "shunt_load": admittance("g_pu"),
        "shunt_reactive_output": admittance("b_pu"),
    }


def _on_horizon(feeder: xr.Dataset, times: Mapping[str, pd.Index]) -> xr.Dataset:
    """What varies must do so over the case's own labels. The case's weights apply."""
    for name in TIME:
        own, labels = feeder.get_index(name), times.get(name, pd.Index([]))
        varying = [key for key, values in feeder.items() if name in values.dims]
        if varying and set(own) != set(labels):
            raise CaseError(
                f"Its {varying[0]} varies over the {name}s {listing(own, 3)}, but the case has "
                f"{listing(labels, 3) or 'none'}. Give both the same."
            )
        feeder = feeder.sel({name: labels.to_numpy()}) if varying else feeder.drop_vars(name)
    return feeder.assign_coords(times)
