"""A case from a PyPSA network, with the meaning that PyPSA's own optimisation gives it."""

import warnings
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, refuse, suggestion
from gridplan.case._building import finished
from gridplan.case._inputs import on_axes
from gridplan.case._schema import SCHEMA, TIME, Rule
from gridplan.io._pypsa import Component, private_copy, quiet_pypsa
from gridplan.io._pypsa_names import ATTRIBUTES, KINDS, SIZES
from gridplan.io._pypsa_support import misspellings, unsupported
from gridplan.solvers._arrays import Array

_Arrays: TypeAlias = dict[str, Any]
# Kept even when they are all at their default, since users set them next.
_ALWAYS = {"node_load", "marginal_cost", "emission_rate", "unit_firm", "unit_carrier", "reactance"}


def from_pypsa(network: Any) -> xr.Dataset:
    """Make a case from a `pypsa.Network`, which is left as it is.

    What gridplan does not support raises a `CaseError` that names it.
    """
    with quiet_pypsa() as pypsa:
        if not isinstance(network, pypsa.Network):
            raise CaseError(f"from_pypsa takes a pypsa.Network, not {type(network).__name__}.")
        network = private_copy(network)
        parts = {name: Component(network, name) for name in ("Bus", "Load", *KINDS)}
        refuse([problem for part in parts.values() for problem in _unknown_buses(part, parts)])
        try:
            network.calculate_dependent_values()
        except ValueError as error:
            raise CaseError(f"PyPSA cannot work out the network's impedances: {error}") from None
        refuse(list(unsupported(network)))

        index, arrays = _horizon(network)
        index["node"] = parts["Bus"].names
        arrays |= _nodes(parts["Bus"], parts["Load"])
        for kind in dict.fromkeys(KINDS.values()):
            members = [
                parts[name] for name in KINDS if KINDS[name] == kind and len(parts[name].names)
            ]
            index[kind] = _names(members)
            arrays |= _joined([_asset(network, part, parts["Bus"]) for part in members], members)
    for doubt in misspellings(network):
        warnings.warn(doubt, stacklevel=2)
    if not len(index["storage"]):
        del index["storage"]
    return finished(as_dataset(index, arrays))


def _unknown_buses(part: Component, parts: dict[str, Component]) -> list[str]:
    problems, buses = [], parts["Bus"].names
    for port in part.raw.static.columns.intersection(["bus", "bus0", "bus1"]):
        named = part.shared(port)
        if (unknown := buses.get_indexer(named) < 0).any():
            problems.append(
                f"{part.type} {listing(part.names[unknown])} is connected to an unknown node, "
                f"{port} {named[unknown][0]!r}. {suggestion(named[unknown][0], buses)}"
            )
    return problems


def _horizon(network: Any) -> tuple[dict[str, pd.Index], _Arrays]:
    snapshots, weights = network.snapshots, network.snapshot_weightings
    arrays: _Arrays = {}
    if network.has_periods:
        years, yearly = network.periods, network.investment_period_weightings
        steps = snapshots.get_level_values(1).to_numpy().reshape(len(years), -1)
        periods = pd.Index(steps[0]) if (steps == steps[0]).all() else pd.RangeIndex(steps.shape[1])
        weight, length = (
            yearly[c].to_numpy(float).reshape(1, -1, 1, 1) for c in ("objective", "years")
        )
        average = weight / length
        arrays |= {"year_weight": weight, "year_length": length}
        arrays["discount_factor"] = average / average.flat[0]
    else:
        periods = snapshots
        years = pd.Index([snapshots[0].year if isinstance(snapshots, pd.DatetimeIndex) else 1])
    for name, column in (
        ("period_weight", "objective"),
        ("period_duration", "stores"),
        ("emission_weight", "generators"),
    ):
        arrays[name] = weights[column].to_numpy(float).reshape(1, len(years), -1, 1)
    if (arrays["emission_weight"] == arrays["period_weight"]).all():
        del arrays["emission_weight"]
    index = {"year": years, "period": periods}
    if network.has_scenarios:
        index["scenario"] = network.scenarios
        arrays["probability"] = (
            network.scenario_weightings["weight"].to_numpy().reshape(-1, 1, 1, 1)
        )

    caps = Component(network, "GlobalConstraint")
    if len(caps.names):
        year, limit = caps["investment_period"].astype(float), caps["constant"]
        this_year = year == years.to_numpy().reshape(1, -1, 1, 1)
        for name, holds, span in (
            ("emission_budget", np.isnan(year), 1),
            ("emission_cap", this_year, arrays.get("year_length", 1)),
        ):
            arrays[name] = np.where(holds, limit, np.inf).min(axis=-1, keepdims=True) / span
    return index, arrays


def _nodes(buses: Component, loads: Component) -> _Arrays:
    demand = np.where(loads["active"], -loads["sign"] * loads["p_set"], 0)
    load = np.zeros((*demand.shape[:3], len(buses.names)))
    np.add.at(load.T, buses.names.get_indexer(loads.shared("bus")), demand.T)
    arrays = {name: buses.shared(attribute) for name, attribute in ATTRIBUTES["Bus"].items()}
    if not (arrays["node_x"].any() or arrays["node_y"].any()):
        del arrays["node_x"], arrays["node_y"]
    return {**arrays, "node_load": load}


def _asset(network: Any, part: Component, buses: Component) -> _Arrays:
    kind, size = KINDS[part.type], SIZES[part.type]
    arrays = {
        name: part[attribute] if "scenario" in SCHEMA[name].dims else part.shared(attribute)
        for name, attribute in ATTRIBUTES[part.type].items()
    }
    active, extendable = part.shared("active"), part.shared(f"{size}_extendable")
    if network.has_periods:
        years, built = network.periods.to_numpy().reshape(1, -1, 1, 1), part.shared("build_year")
        active = active & (built <= years) & (years < built + part.shared("lifetime"))
    try:
        cost = part.raw.periodized_cost.transpose(..., "name").sel(name=part.names).values
    except ValueError as error:
        raise CaseError(
            f"PyPSA cannot work out the capital cost of a {part.type}: {error}"
        ) from None
    if network.has_scenarios:
        cost = network.scenario_weightings["weight"].to_numpy() @ cost
    fixed = part[f"{size}_set"]
    arrays |= {
        f"{kind}_capacity": part[size],
        f"{kind}_active": active,
        f"{kind}_extendable": extendable,
        f"{kind}_capacity_min": np.fmax(part[f"{size}_min"], fixed).max(axis=(0, 1, 2)),
        f"{kind}_capacity_max": np.fmin(part[f"{size}_max"], fixed).min(axis=(0, 1, 2)),
        f"{kind}_capital_cost": np.where(extendable, cost, np.nan_to_num(cost)),
    }
    if part.type in ("Generator", "Link"):
        prefix = "line_" if part.type == "Link" else ""
        # Without commitment, a start-up or shut-down limit only turns "no limit" into 1.
        for name, implied in (("ramp_up", "start_up"), ("ramp_down", "shut_down")):
            ramp = arrays[prefix + name]
            arrays[prefix + name] = np.where(
                np.isnan(ramp) & pd.notna(part[f"ramp_limit_{implied}"]), 1, ramp
            )
    if part.type == "Generator":
        return _generators(network, part, arrays)
    if kind == "storage":
        return arrays | _storage(network, part, arrays)
    arrays["line_component"] = np.full(len(part.names), part.type, object)
    return arrays if part.type == "Link" else arrays | _passive(part, buses)


def _generators(network: Any, part: Component, arrays: _Arrays) -> _Arrays:
    """PyPSA injects ``sign`` times its variable. A case holds the injection itself."""
    carriers = Component(network, "Carrier")
    position = carriers.names.get_indexer(part.shared("carrier"))
    fuel = np.pad(carriers["co2_emissions"], [(0, 0)] * 3 + [(0, 1)])[..., position]
    arrays["emission_rate"] = fuel / np.where(fuel == 0, 1, part["efficiency"])
    arrays["unit_firm"] = np.full(len(part.names), "", object)
    sign = part.shared("sign")
    for names, factor in (
        ("unit_capacity unit_capacity_min unit_capacity_max", abs(sign)),
        ("unit_capital_cost", 1 / abs(sign)),
        ("marginal_cost emission_rate", 1 / sign),
        ("quadratic_cost", sign**-2),
        ("unit_setpoint", sign),
        ("min_output availability", np.sign(sign)),
    ):
        arrays |= {name: arrays[name] * factor for name in names.split()}
    for first, second in (("min_output", "availability"), ("ramp_down", "ramp_up")):
        one, other = arrays[first], arrays[second]
        arrays[first], arrays[second] = (
            np.where(sign > 0, one, other),
            np.where(sign > 0, other, one),
        )
    return arrays


def _storage(network: Any, part: Component, arrays: _Arrays) -> _Arrays:
    store = part.type == "Store"
    cyclic, initial = (ATTRIBUTES[part.type][name] for name in ("cyclic", "initial_level"))
    changes: _Arrays = {"energy_only": np.full(len(part.names), store), "cyclic": arrays["cyclic"]}
    if not store:
        changes["charge_limit"] = 0.0 - part["p_min_pu"]
    if network.has_periods:
        cyclic_yearly = part.shared(f"{cyclic}_per_period")
        yearly = cyclic_yearly | part.shared(f"{initial}_per_period")
        changes |= {
            "cyclic": np.where(yearly, cyclic_yearly, arrays["cyclic"]),
            "carry_over": ~yearly,
        }
    return changes | {"initial_level": np.where(changes["cyclic"], 0, arrays["initial_level"])}


def _passive(part: Component, buses: Component) -> _Arrays:
    """Flow splits by reactance between AC buses, and by resistance between all others."""
    alternating = buses.shared("carrier") == "AC"
    start, end = (alternating[buses.names.get_indexer(part.shared(p))] for p in ("bus0", "bus1"))
    impedance = np.where(start, part.shared("x_pu_eff"), part.shared("r_pu_eff")).astype(float)
    active = part.shared("active")
    for broken, fault in (
        (start != end, "joins an AC bus to one of another carrier. Use a Link"),
        (start & (impedance == 0), "has zero reactance. Give x or a type, or use a Link"),
        (
            impedance == 0,
            "has zero resistance, which counts where the bus carrier is not AC. Give r",
        ),
        (~np.isfinite(impedance), "has no finite reactance. Check x, s_nom and num_parallel"),
    ):
        if (broken & active).any():
            raise CaseError(f"{part.type} {listing(part.names[broken & active])} {fault}.")
    impedance = np.where(np.isfinite(impedance), impedance, 0)
    limited = part.shared("carrier") == "AC" if part.type == "Line" else True
    return {
        "reactance": 100 * impedance,
        "angle_limit": np.where(limited, part["v_ang_max"], np.inf),
    }


def _names(members: list[Component]) -> pd.Index:
    """A name that an earlier type has taken gets its own type in front."""
    names: list[str] = []
    for part in members:
        taken = set(names)
        names += [f"{part.type} {name}" if name in taken else name for name in part.names]
    return pd.Index(names, dtype=object)


def _joined(parts: list[_Arrays], members: list[Component]) -> _Arrays:
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        blocks = [np.asarray(part.get(name, SCHEMA[name].default)) for part in parts]
        leading = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
        shapes = [(*leading, len(member.names)) for member in members]
        joined[name] = np.concatenate(list(map(np.broadcast_to, blocks, shapes)), axis=-1)
    return joined


def as_dataset(index: dict[str, pd.Index], arrays: _Arrays) -> xr.Dataset:
    """Leave out what is at its default, and the dimensions over which nothing varies."""
    variables = {}
    for name in (name for name in SCHEMA if name in arrays):
        parameter, values = SCHEMA[name], on_axes(arrays[name])
        usual = not isinstance(parameter.default, Rule) and _same(values, parameter.default)
        if usual and name not in _ALWAYS:
            continue
        varies = [not _same(values, values.take([0], axis)) for axis in range(3)]
        kept = [*varies, parameter.owner not in TIME]
        dims = [dim for dim, keep in zip((*TIME, parameter.owner), kept, strict=True) if keep]
        variables[name] = (dims, values[tuple(slice(None) if keep else 0 for keep in kept)])
    return xr.Dataset(variables, {dim: labels.to_numpy() for dim, labels in index.items()})


def _same(values: Array, other: Any) -> bool:
    return bool(((values == other) | (pd.isna(values) & pd.isna(other))).all())
