"""A PyPSA network from a case whose capacities are all decided."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridplan._errors import CaseError, listing
from gridplan.case._inputs import Inputs, ever
from gridplan.case._schema import SCHEMA
from gridplan.io._pypsa_names import ATTRIBUTES, KINDS, SIZES
from gridplan.io._pypsa_writer import Table, write_network
from gridplan.solvers._arrays import Array


def to_pypsa(inputs: Inputs, emission_charge: float) -> Any:
    """``emission_charge`` per tonne is added to the generators' marginal costs."""
    for name in (
        "line_flow_cost",
        "ramp_cyclic",
        "import_limit",
        "export_limit",
        "angle_min",
        "angle_max",
    ):
        if ((inputs[name] != SCHEMA[name].default) & pd.notna(inputs[name])).any():
            raise CaseError(
                f"PyPSA has nothing like {name}. Drop it from the case, and clear that."
            )
    nodes = Table("Bus", _names(inputs, "node"), _renamed(inputs, "Bus"))
    nodes = nodes.updated(x=np.nan_to_num(inputs.node_x), y=np.nan_to_num(inputs.node_y))
    loads = Table("Load", nodes.names, {"bus": nodes.names, "p_set": inputs.load})
    generators, carriers = _generators(inputs, emission_charge)
    tables = [
        nodes,
        loads[ever(inputs.load)],
        generators,
        _lost_load(inputs),
        *_storage(inputs),
        *_lines(inputs),
        *_caps(inputs),
    ]
    used = np.concatenate([t.attributes["carrier"] for t in tables if "carrier" in t.attributes])
    carriers = carriers.reindex(np.setdiff1d(used.astype(str), [""]), fill_value=0.0)
    tables.append(
        Table("Carrier", carriers.index.to_numpy(), {"co2_emissions": carriers.to_numpy()})
    )
    return write_network(inputs, tables)


def _names(inputs: Inputs, dimension: str) -> Array:
    return inputs.index[dimension].astype(str).to_numpy(object)


def _renamed(inputs: Inputs, component: str) -> dict[str, Array]:
    return {attribute: inputs[name] for name, attribute in ATTRIBUTES[component].items()}


def _assets(inputs: Inputs, component: str) -> Table:
    """All assets of a kind as this type, under the names that they had in PyPSA."""
    kind = KINDS[component]
    names, short = _names(inputs, kind), f"{component} "
    clashed = {f"{short}{name}" for name in names}
    names = np.array([n.removeprefix(short) if n in clashed else n for n in names], object)
    size = {SIZES[component]: inputs[f"{kind}_capacity"], "active": inputs.in_service(kind)}
    table = Table(component, names, {**_renamed(inputs, component), **size})
    if inputs.block_start.sum() > 1 and "ramp_limit_up" in table.attributes:
        ramps = {name: table.attributes[name] for name in ("ramp_limit_up", "ramp_limit_down")}
        table = table.updated(
            **{n: np.where(inputs.block_start, np.nan, r) for n, r in ramps.items()}
        )
    return table


def _generators(inputs: Inputs, emission_charge: float) -> tuple[Table, pd.Series]:
    """Consumers become generators of negative output. Emission rates go through efficiencies."""
    table, consumer, rate = _assets(inputs, "Generator"), inputs.consumer, inputs.emission_rate
    carrier = np.where(
        inputs.unit_carrier == "", np.where(consumer, "demand", "supply"), inputs.unit_carrier
    )
    fuels = pd.Series(np.abs(rate).max(axis=(0, 1, 2)), carrier).groupby(level=0).max()
    fuel = fuels[carrier].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        efficiency = np.where(fuel == 0, 1, fuel / rate)
    charge = emission_charge * rate * inputs.emission_weight / inputs.period_weight
    charge = charge - inputs.curtailment_cost
    own = table.attributes
    return table.updated(
        carrier=carrier,
        efficiency=efficiency,
        marginal_cost=np.where(consumer, inputs.bid, inputs.marginal_cost + charge),
        marginal_cost_quadratic=inputs.quadratic_cost + inputs.demand_slope / 2,
        p_min_pu=np.where(consumer, -inputs.availability, inputs.min_output),
        p_max_pu=np.where(consumer, 0.0 - inputs.min_output, inputs.availability),
        p_set=inputs.sign * inputs.unit_setpoint,
        ramp_limit_up=np.where(consumer, own["ramp_limit_down"], own["ramp_limit_up"]),
        ramp_limit_down=np.where(consumer, own["ramp_limit_up"], own["ramp_limit_down"]),
    ), fuels


def _lost_load(inputs: Inputs) -> Table:
    nodes = _names(inputs, "node")
    sheddable = np.where(np.isnan(inputs.voll), 0, inputs.node_load.clip(min=0))
    peak = sheddable.max(axis=(0, 1, 2))
    table = Table("Generator", nodes + " lost load", {}).updated(
        bus=nodes,
        carrier="lost load",
        p_nom=peak,
        p_max_pu=sheddable / np.where(peak > 0, peak, 1),
        marginal_cost=np.nan_to_num(inputs.voll),
    )
    return table[peak > 0]


def _storage(inputs: Inputs) -> Iterator[Table]:
    store, cyclic, yearly = inputs.energy_only, inputs.cyclic, ~inputs.carry_over
    spells = (np.diff(inputs.storage_active.astype(int), axis=1, prepend=0) > 0).sum(axis=(0, 1, 2))
    narrowed = ever((inputs.level_min != 0) | (inputs.level_max != 1))
    for broken, what in (
        (~store & narrowed, "level_min or level_max"),
        (~yearly & (spells > 1), "a level that is carried over years out of service"),
    ):
        if broken.any():
            names = listing(inputs.index["storage"][broken])
            raise CaseError(f"PyPSA's storage cannot express {what}, which {names} has.")
    for component, members in (("StorageUnit", ~store), ("Store", store)):
        flags = (ATTRIBUTES[component][name] for name in ("cyclic", "initial_level"))
        table = _assets(inputs, component)
        if inputs.size("year") > 1:
            values = (cyclic & yearly, ~cyclic & yearly)
            table = table.updated(
                **{f"{f}_per_period": v for f, v in zip(flags, values, strict=True)}
            )
        if component == "StorageUnit":
            table = table.updated(p_min_pu=0.0 - inputs.charge_limit)
        yield from _by_block(inputs, table[members], cyclic[members])


def _by_block(inputs: Inputs, table: Table, cyclic: Array) -> Iterator[Table]:
    """PyPSA has no blocks, so each gets its own copy of the storage, idle in all the others."""
    if inputs.block_start.sum() == 1:
        yield table
        return
    idle = {"standing_loss": 0.0, "marginal_cost_storage": 0.0}
    if table.type == "Store":
        idle |= {"p_set": 0.0, "e_set": np.nan, "e_min_pu": -1e3, "e_max_pu": 1e3}
    else:
        idle |= dict.fromkeys(("p_max_pu", "p_min_pu", "inflow"), 0.0)
        idle |= dict.fromkeys(("p_set", "state_of_charge_set"), np.nan)
    for block in dict.fromkeys(inputs.period_block.ravel()):
        inside = inputs.period_block == block
        values = {name: np.where(inside, table.attributes[name], idle[name]) for name in idle}
        # The initial level enters a block whole.
        values["standing_loss"] = values["standing_loss"] * (cyclic | ~inputs.block_start)
        yield replace(table.updated(**values), names=table.names + f" {block}")


def _lines(inputs: Inputs) -> Iterator[Table]:
    link, start = inputs.controllable, inputs.nodes("from_node")
    shifting = (inputs.line_component == "Transformer") | ever(inputs.phase_shift)
    direct = inputs.node_carrier[start] != "AC"
    limited = ever(np.isfinite(inputs.angle_limit))
    broken = ~link & ((inputs.node_carrier[inputs.nodes("to_node")] != "AC") != direct)
    if (broken := broken | (direct & limited & ~shifting)).any():
        raise CaseError(
            f"PyPSA needs line {listing(inputs.index['line'][broken])} to be AC at both ends. "
            "Mend node_carrier, or make the line controllable."
        )
    length = np.nan_to_num(inputs.line_length)
    yield _assets(inputs, "Link").updated(length=length, p_min_pu=inputs.least_flow)[link]

    def impedance(base: Array) -> dict[str, Array]:
        value = inputs.reactance / 100 * base
        return {"x": np.where(direct, 0, value), "r": np.where(direct, value, 0)}

    lines = _assets(inputs, "Line").updated(
        **impedance(inputs.node_voltage[start] ** 2),
        length=length,
        v_ang_max=inputs.angle_limit,
        carrier=np.where(
            limited | (inputs.line_carrier == ""), inputs.node_carrier[start], inputs.line_carrier
        ),
    )
    yield lines[~link & ~shifting]
    # A transformer's impedance is on its own rating, which must therefore be finite and not zero.
    capacity, share = inputs.line_capacity, inputs.line_availability
    rated = np.isfinite(capacity) & (capacity > 0)
    rating = np.where(rated, capacity, 1)
    transformers = _assets(inputs, "Transformer").updated(
        **impedance(rating),
        s_nom=rating,
        s_max_pu=np.where(rated | (share == 0), share, capacity),
        v_ang_max=inputs.angle_limit,
    )
    yield transformers[~link & shifting]


def _caps(inputs: Inputs) -> Iterator[Table]:
    years = inputs.index["year"]
    caps = np.broadcast_to(
        inputs.emission_cap * inputs.year_length, (*inputs.shape("node")[:2], 1, 1)
    )
    limits = [("emission budget", np.nan, inputs.emission_budget)]
    for k, year in enumerate(years):
        limits.append((f"emission cap {year}", year if len(years) > 1 else np.nan, caps[:, [k]]))
    for name, year, limit in limits:
        if np.isfinite(limit).any():
            # One year is exported as plain snapshots, whose weights hold no length of the year.
            limit = limit / (inputs.year_length if len(years) == 1 else 1)
            table = Table("GlobalConstraint", np.array([name], object), {})
            yield table.updated(sense="<=", constant=limit, investment_period=float(year))
