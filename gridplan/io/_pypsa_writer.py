"""Components into a PyPSA network, with their variation over scenarios, years and periods."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gridplan._errors import CaseError, listing
from gridplan.case._inputs import Inputs, on_axes
from gridplan.io._pypsa import quiet_pypsa
from gridplan.solvers._arrays import Array


@dataclass(frozen=True)
class Table:
    """Components of one type. Attributes broadcast against (scenario, year, period, name)."""

    type: str
    names: Array
    attributes: dict[str, Array]

    def __getitem__(self, members: Array) -> "Table":
        chosen = {name: values[..., members] for name, values in self.attributes.items()}
        return Table(self.type, self.names[members], chosen)

    def updated(self, **attributes: Any) -> "Table":
        ones = np.ones(len(self.names), bool)
        spread = {name: np.broadcast_arrays(values, ones)[0] for name, values in attributes.items()}
        return replace(self, attributes={**self.attributes, **spread})


def write_network(inputs: Inputs, tables: list[Table]) -> Any:
    with quiet_pypsa() as pypsa:
        network = pypsa.Network()
        _set_time(network, inputs)
        tables = [_by_lifetime(network, inputs, table) for table in tables if len(table.names)]
        for table in tables:
            taken = network.components[table.type].static.index.append(pd.Index(table.names))
            if taken.has_duplicates:
                raise CaseError(f"Two {table.type}s would be {listing(taken[taken.duplicated()])}.")
            first = {name: on_axes(values)[0, 0, 0] for name, values in table.attributes.items()}
            network.add(table.type, list(table.names), **first)
        if inputs.has_scenarios:
            weights = np.broadcast_to(inputs.probability.ravel(), inputs.size("scenario"))
            network.set_scenarios(pd.Series(weights, inputs.index["scenario"]))
        for table in tables:
            _set_variation(network, inputs, table)
    return network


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


def _by_lifetime(network: Any, inputs: Inputs, table: Table) -> Table:
    """One component for each run of years in which an asset's static attributes stay the same."""
    attributes = {name: on_axes(values) for name, values in table.attributes.items()}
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


def _set_variation(network: Any, inputs: Inputs, table: Table) -> None:
    """Write what differs from the first scenario, year and period."""
    component, keys = network.components[table.type], pd.Index(table.names, name="name")
    if inputs.has_scenarios:
        keys = pd.MultiIndex.from_product([network.scenarios, keys], names=["scenario", "name"])
    for name, values in table.attributes.items():
        values = on_axes(values)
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
