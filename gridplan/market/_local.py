"""The local markets: each feeder's AC power flow, relaxed to cones, against its nomination.

After Xia, Savelli and Morstyn (2025), problem (2). The flow is written by branch (Farivar and Low,
2013), which on a tree is the same relaxation. Power is in MW, and impedance in p.u. on 1 MVA.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridplan.bilevel._hierarchy import Hierarchy, Level
from gridplan.case._feeders import Feeders, revised
from gridplan.case._inputs import Inputs
from gridplan.market._blocks import Blocks, each_period
from gridplan.market._emissions import add_emissions
from gridplan.market._interface import add_interface_limits
from gridplan.market._rules import Market
from gridplan.market._terms import Polynomial, Terms
from gridplan.market._units import add_units
from gridplan.solvers._arrays import Array

_FEEDER, _NODE, _LINE = (each_period(name) for name in ("feeder", "local_node", "local_line"))


@dataclass(frozen=True)
class LocalModel:
    """``objective`` is the markets' own, discounted, and ``imbalance_cost`` is a part of it.

    A line's squared current is its variable ``local_current`` times its ``scale``.
    """

    objective: Polynomial
    imbalance_cost: Polynomial
    scale: Array


def add_local_markets(
    bilevel: Hierarchy, level: Level, inputs: Inputs, market: Market, nomination: Terms | None
) -> LocalModel:
    """Without a ``nomination``, that is the right-hand side of ``local_imbalance``."""
    inputs = revised(inputs)
    blocks, feeders = Blocks(level, inputs, prefix="local_"), Feeders(inputs)
    nodes, z = inputs.size("local_node"), feeders.impedance
    units = add_units(blocks, inputs)
    limits = inputs.reactive_min, inputs.reactive_max
    able = inputs.unit_active & ((limits[0] != 0) | (limits[1] != 0))
    reactive = Terms.of(blocks.variables("reactive_output", each_period("unit"), *limits, able))
    taken = [_free(blocks, name, _FEEDER) for name in ("import", "reactive_import")]
    add_interface_limits(blocks, inputs, taken[0])

    # A cone is well scaled if the line's current and voltage are of one size in it.
    scale = np.abs(feeders.flows(feeders.sizes))
    scale = np.where(scale > 0, scale, 1).clip(min=1e-3 * scale.max(axis=-1, keepdims=True))
    current = _free(blocks, "current", _LINE, z != 0)
    voltage = _voltage(blocks, inputs, feeders, "voltage")
    given = [
        own.grouped(feeders.seat, nodes) + grid.grouped(feeders.root, nodes) + shunt * voltage
        for own, grid, shunt in zip(
            (units.injection, inputs.sign * reactive),
            taken,
            (-inputs.shunt_load, inputs.shunt_reactive_output),
            strict=True,
        )
    ]
    flow, reactive_flow = _add_flow(
        blocks, inputs, feeders, "", given, voltage, scale * current, np.array(True)
    )
    members = [current + (side * scale) * voltage.at(feeders.start) for side in (1, -1)]
    bilevel.cones["local_cone"] = _add_cones(
        blocks, [*members, 2 * flow, 2 * reactive_flow], z != 0
    )

    back = np.where(
        np.isnan(inputs.reverse_capacity), inputs.local_line_capacity, inputs.reverse_capacity
    )
    for name, entering, most in (
        ("line-limit", flow, inputs.local_line_capacity),
        ("reverse-limit", z.real * scale * current - flow, back),
    ):
        blocks.constraints(name, _LINE, entering, "<=", most, np.isfinite(most))
    least = inputs.voltage_min**2
    blocks.constraints("voltage-min", _NODE, voltage, ">=", least, (least > 0) & ~feeders.is_root)
    _add_voltage_max(blocks, inputs, feeders, given)

    above, below = (
        Terms.of(blocks.variables(name, _FEEDER, 0, np.inf, np.array(True)))
        for name in ("above", "below")
    )
    met = taken[0] - above + below
    blocks.constraints(
        "imbalance", _FEEDER, met if nomination is None else met - nomination, "=", 0
    )
    imbalance_cost = (market.imbalance_price * inputs.weight * (above + below)).total()
    uncapped = inputs.replaced(emission_cap=np.array(np.inf), emission_budget=np.array(np.inf))
    cost = units.cost + market.carbon_price * add_emissions(blocks, uncapped, units.injection)
    cost += (inputs.weight * inputs.reactive_price * taken[1]).total()
    return LocalModel(-cost - imbalance_cost, imbalance_cost, scale)


def _free(
    blocks: Blocks, name: str, axes: tuple[str | None, ...], mask: Array | bool = True
) -> Terms:
    return Terms.of(blocks.variables(name, axes, -np.inf, np.inf, np.array(mask)))


def _voltage(blocks: Blocks, inputs: Inputs, feeders: Feeders, name: str) -> Terms:
    """Squared magnitudes, which the substations hold at the roots."""
    held = inputs.root_voltage[..., feeders.of_node] ** 2
    lower, upper = (np.where(feeders.is_root, held, end) for end in (-np.inf, np.inf))
    return Terms.of(blocks.variables(name, _NODE, lower, upper, np.array(True)))


def _add_flow(
    blocks: Blocks,
    inputs: Inputs,
    feeders: Feeders,
    prefix: str,
    given: list[Terms],
    voltage: Terms,
    current: Terms,
    balanced: Array,
) -> list[Terms]:
    """The active and reactive power that enters each line at its start, and its voltage drop."""
    z, nodes, flows = feeders.impedance, inputs.size("local_node"), []
    drop = voltage.at(feeders.start) - voltage.at(feeders.end) + np.abs(z) ** 2 * current
    for kind, supply, load, ohms in zip(
        ("", "reactive_"),
        given,
        (inputs.local_node_load, inputs.reactive_load),
        (z.real, z.imag),
        strict=True,
    ):
        flows.append(flow := _free(blocks, f"{prefix}{kind}flow", _LINE))
        arriving = flow.mapped(feeders.incidence) - (ohms * current).grouped(feeders.end, nodes)
        blocks.constraints(f"{prefix}{kind}balance", _NODE, supply + arriving, "=", load, balanced)
        drop -= 2 * ohms * flow
    blocks.constraints(f"{prefix}voltage-drop", _LINE, drop, "=", 0)
    return flows


def _add_voltage_max(blocks: Blocks, inputs: Inputs, feeders: Feeders, given: list[Terms]) -> None:
    """On the voltage that a flow without losses would have, which is no lower than the true one.

    That is (2i), after Gan et al. (2015). Made-up losses could otherwise lower a high voltage.
    """
    limited = np.isfinite(inputs.voltage_max) & ~feeders.is_root
    if limited.any():
        voltage = _voltage(blocks, inputs, feeders, "lossless_voltage")
        none = Terms.of(np.full(blocks.shape(_LINE), -1))
        _add_flow(blocks, inputs, feeders, "lossless_", given, voltage, none, ~feeders.is_root)
        blocks.constraints("voltage-max", _NODE, voltage, "<=", inputs.voltage_max**2, limited)


def _add_cones(blocks: Blocks, members: list[Terms], mask: Array) -> Array:
    """The first is at least the norm of the others. Returns the labels, a row for each cone."""
    blocks.index["member"] = pd.RangeIndex(len(members))
    axes = ("member", *_LINE)
    own = _free(blocks, "cone", axes, mask)
    blocks.constraints("cone", axes, own - Terms.stacked(members), "=", 0, mask)
    labels = own.labels.reshape(len(members), -1).T
    return labels[labels[:, 0] >= 0]
