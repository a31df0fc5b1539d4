"""A PyPSA network from a case whose capacities are all decided."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gridplan._errors import CaseError, listing
from gridplan.case._inputs import Inputs, ever
from gridplan.io._pypsa import quiet_pypsa
from gridplan.io._pypsa_names import ATTRIBUTES, KINDS, SIZES
from gridplan.solvers._program import Array


@dataclass(frozen=True)
class _Table:
    """Components of one type. Attributes broadcast against (scenario, year, period, name)."""

    type: str
    names: Array
    attributes: dict[str, Array]

    def __getitem__(self, members: Array) -> "_Table":
        chosen = {name: values[..., members] for name, values in self.attributes.items()}
        return _Table(self.type, self.names[members], chosen)

    def updated(self, **attributes: Any) -> "_Table":
        ones = np.ones(len(self.names), bool)
        spread = {name: np.broadcast_arrays(values, ones)[0] for name, values in attributes.items()}
        return replace(self, attributes={**self.attributes, **spread})


def to_pypsa(inputs: Inputs, emission_charge: float) -> Any:
    """``emission_charge`` per tonne is added to the generators' marginal costs."""
    nodes = _Table("Bus", _names(inputs, "node"), _renamed(inputs, "Bus"))
    nodes = nodes.updated(x=np.nan_to_num(inputs.node_x), y=np.nan_to_num(inputs.node_y))
    loads = _Table("Load", nodes.names, {"bus": nodes.names, "p_set": inputs.node_load})
    generators, carriers = _generators(inputs, emission_charge)
    tables = [
        nodes,
        loads[ever(inputs.node_load)],
        generators,
        _lost_load(inputs),
        *_storage(inputs),
        *_lines(inputs),
        *_caps(inputs),
    ]
    used = np.concatenate([t.attributes["carrier"] for t in tables if "carrier" in t.attributes])
    carriers = carriers.reindex(np.setdiff1d(used.astype(str), [""]), fill_value=0.0)
    tables.append(
        _Table("Carrier", carriers.index.to_numpy(), {"co2_emissions": carriers.to_numpy()})
    )
    with quiet_pypsa() as pypsa:
        network = pypsa.Network()
        _set_time(network, inputs)
        tables = [_by_lifetime(network, inputs, table) for table in tables if len(table.names)]
        for table in tables:
            taken = network.components[table.type].static.index.append(pd.Index(table.names))
            if taken.has_duplicates:
                raise CaseError(f"Two {table.type}s would be {listing(taken[taken.duplicated()])}.")
            first = {name: _full(values)[0, 0, 0] for name, values in table.attributes.items()}
            network.add(table.type, list(table.names), **first)
        if inputs.has_scenarios:
            weights = np.broadcast_to(inputs.probability.ravel(), inputs.size("scenario"))
            network.set_scenarios(pd.Series(weights, inputs.index["scenario"]))
        for table in tables:
            _set_variation(network, inputs, table)
    return network


def _names(inputs: Inputs, dimension: str) -> Array:
    return inputs.index[dimension].astype(str).to_numpy(object)


def _full(values: Array) -> Array:
    return values.reshape((1,) * (4 - values.ndim) + values.shape)


def _renamed(inputs: Inputs, component: str) -> dict[str, Array]:
    return {attribute: inputs[name] for name, attribute in ATTRIBUTES[component].items()}


def _assets(inputs: Inputs, component: str) -> _Table:
    """All assets of a kind as this type, under the names that they had in PyPSA."""
    kind = KINDS[component]
    names, short = _names(inputs, kind), f"{component} "
    clashed = {f"{short}{name}" for name in names}
    names = np.array([n.removeprefix(short) if n in clashed else n for n in names], object)
    size = {SIZES[component]: inputs[f"{kind}_capacity"], "active": inputs.in_service(kind)}
    table = _Table(component, names, {**_renamed(inputs, component), **size})
    if inputs.block_start.sum() > 1 and "ramp_limit_up" in table.attributes:
        ramps = {name: table.attributes[name] for name in ("ramp_limit_up", "ramp_limit_down")}
        table = table.updated(
            **{n: np.where(inputs.block_start, np.nan, r) for n, r in ramps.items()}
        )
    return table


def _generators(inputs: Inputs, emission_charge: float) -> tuple[_Table, pd.Series]:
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
    own = table.attributes
    return table.updated(
        carrier=carrier,
        efficiency=efficiency,
        marginal_cost=np.where(consumer, inputs.bid, inputs.marginal_cost + charge),
        marginal_cost_quadratic=inputs.quadratic_cost + inputs.demand_slope / 2,
        p_min_pu=np.where(consumer, -inputs.availability, inputs.min_output),
        p_max_pu=np.where(consumer, 0.0 - inputs.min_output, inputs.availability),
        p_set=np.where(consumer, -1, 1) * inputs.unit_setpoint,
        ramp_limit_up=np.where(consumer, own["ramp_limit_down"], own["ramp_limit_up"]),
        ramp_limit_down=np.where(consumer, own["ramp_limit_up"], own["ramp_limit_down"]),
    ), fuels


def _lost_load(inputs: Inputs) -> _Table:
    nodes = _names(inputs, "node")
    sheddable = np.where(np.isnan(inputs.voll), 0, inputs.node_load.clip(min=0))
    peak = sheddable.max(axis=(0, 1, 2))
    table = _Table("Generator", nodes + " lost load", {}).updated(
        bus=nodes,
        carrier="lost load",
        p_nom=peak,
        p_max_pu=sheddable / np.where(peak > 0, peak, 1),
        marginal_cost=np.nan_to_num(inputs.voll),
    )
    return table[peak > 0]


def _storage(inputs: Inputs) -> Iterator[_Table]:
    store, cyclic, yearly = inputs.energy_only, inputs.cyclic, ~inputs.carry_over
    spells = (np.diff(inputs.storage_active.astype(int), axis=1, prepend=0) > 0).sum(axis=(0, 1, 2))
    narrowed = ((inputs.level_min != 0) | (inputs.level_max != 1)).any(axis=(0, 1, 2))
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


def _by_block(inputs: Inputs, table: _Table, cyclic: Array) -> Iterator[_Table]:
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


def _lines(inputs: Inputs) -> Iterator[_Table]:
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
    length, low = np.nan_to_num(inputs.line_length), inputs.line_min_flow
    reverse = np.where(np.isnan(low), -inputs.line_availability, low)
    yield _assets(inputs, "Link").updated(length=length, p_min_pu=reverse)[link]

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


def _caps(inputs: Inputs) -> Iterator[_Table]:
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
            table = _Table("GlobalConstraint", np.array([name], object), {})
            yield table.updated(sense="<=", constant=limit, investment_period=float(year))


def _set_time(network: Any, inputs: Inputs) -> None:
    years, periods = inputs.index["year"], inputs.index["period"]
    weights = {
        "objective": inputs.period_weight,
        "stores": inputs.period_duration,
        "generators": inputs.emission_weight,
    }
    network.set_snapshots(periods.rename("snapshot"))
    if len(years) > 1:
        network.set_investment_periods(years.astype(int).rename("period"))
        for column, values in (("objective", inputs.year_weight), ("years", inputs.year_length)):
            network.investment_period_weightings[column] = np.broadcast_to(
                values.ravel(), len(years)
            )
    else:
        weights["objective"] = weights["objective"] * inputs.year_weight
    for column, values in weights.items():
        spread = np.broadcast_to(values, (1, len(years), len(periods), 1))
        network.snapshot_weightings[column] = spread.ravel().copy()


def _by_lifetime(network: Any, inputs: Inputs, table: _Table) -> _Table:
    """One component for each run of years in which an asset's static attributes stay the same."""
    attributes = {name: _full(values) for name, values in table.attributes.items()}
    years, varying = inputs.index["year"], network.components[table.type].defaults.varying
    if "active" not in attributes or len(years) == 1:
        return table
    static = {name: a for name, a in attributes.items() if not varying[name] and a.shape[1] > 1}
    changed = np.zeros((len(years) - 1, len(table.names)), bool)
    for values in static.values():
        changed |= (values[:, 1:] != values[:, :-1]).any(axis=(0, 2))
    active = np.broadcast_to(attributes["active"][0, :, 0], (len(years), len(table.names)))
    spells = []
    for k, name in enumerate(table.names):
        edges = [0, *np.flatnonzero(changed[:, k]) + 1, len(years)]
        runs = [run for run in pairwise(edges) if active[run[0], k]] or [(0, len(years))]
        spells += [
            (k, *run, f"{name} {years[run[0]]}" if n else name) for n, run in enumerate(runs)
        ]
    member, first, stop, names = map(np.array, zip(*spells, strict=True))
    result = replace(table[member], names=names.astype(object))
    edges_by_year = np.append(years, np.inf)
    return result.updated(
        **{name: values[:, first, 0, member][:, None, None] for name, values in static.items()},
        build_year=years[first].astype(int).to_numpy(),
        lifetime=edges_by_year[stop] - edges_by_year[first],
    )


def _set_variation(network: Any, inputs: Inputs, table: _Table) -> None:
    """Write what differs from the first scenario, year and period."""
    component, keys = network.components[table.type], pd.Index(table.names, name="name")
    if inputs.has_scenarios:
        keys = pd.MultiIndex.from_product([network.scenarios, keys], names=["scenario", "name"])
    for name, values in table.attributes.items():
        values = _full(values)
        if values.dtype.kind != "f" or values.shape[:3] == (1, 1, 1):
            continue
        values = np.broadcast_to(values, (*inputs.shape("node")[:3], len(table.names)))
        rows = values.transpose(1, 2, 0, 3).reshape(-1, len(keys))
        component.static.loc[keys, name] = rows[0]
        moving = ((rows != rows[0]) & ~(np.isnan(rows) & np.isnan(rows[0]))).any(axis=0)
        if moving.any():
            series = pd.DataFrame(rows[:, moving], network.snapshots, keys[moving])
            before = component.dynamic[name]
            component.dynamic[name] = (
                series if before.empty else pd.concat([before, series], axis=1)
            )
