"""A plan's results as one labelled dataset."""

import numpy as np
import xarray as xr

from gridplan.case._schema import TIME
from gridplan.results._outcome import Outcome
from gridplan.solvers._arrays import Array

DESCRIPTIONS = {
    "price": ("currency/MWh", "Nodal price, not discounted."),
    "dispatch": ("MW", "Each unit's injection. A consumer's is negative."),
    "flow": ("MW", "Flow leaving `from_node`, over all of the line's circuits."),
    "unserved": ("MW", "Fixed load that is not served."),
    "storage_dispatch": ("MW", "Output less intake."),
    "storage_level": ("MWh", "Level at the period's end."),
    "spill": ("MW", "Inflow that is spilt."),
    "line_capacity": ("MW", "Capacity in service, with the upgrades."),
    "unit_capacity": ("MW", "Capacity in service, with the firms' investment."),
    "storage_capacity": ("MW", "Capacity in service. A store's is in MWh."),
    "permit_price": ("currency/t", "What the emission caps add to the cost of a tonne."),
    "consumer_surplus": ("currency", "What consumers value, less their bills and lost load."),
    "producer_surplus": ("currency", "Sales of units and storage, less all their costs and tax."),
    "merchandising_surplus": ("currency", "Congestion rent, less the lines' running costs."),
    "tax_revenue": ("currency", "Carbon price times emissions."),
    "damage": ("currency", "Damage cost times emissions."),
    "line_cost": ("currency", "Upgrades and extendable lines."),
    "welfare": ("currency", "The three surpluses and tax revenue, less damage and line cost."),
    "operating_cost": ("currency", "Running costs and lost load, without tax or damage."),
    "plant_cost": ("currency", "Capital cost of extendable units and storage."),
    "emissions": ("t", "Emissions in all the years that a year stands for."),
}


def to_dataset(outcome: Outcome, accounts: dict[str, Array], case: xr.Dataset) -> xr.Dataset:
    inputs = outcome.inputs
    scenario = ("scenario",) if inputs.has_scenarios else ()

    def over(dims: tuple[str, ...], values: Array) -> tuple[tuple[str, ...], Array]:
        """Spread over these dimensions, of the four axes that the values have."""
        axes = (*TIME, dims[-1] if dims[-1] not in TIME else "")
        shape = [inputs.size(axis) if axis in dims else 1 for axis in axes]
        return dims, np.broadcast_to(values, shape).reshape([inputs.size(d) for d in dims]).copy()

    series = {
        "price": ("node", outcome.price),
        "dispatch": ("unit", outcome.dispatch),
        "flow": ("line", outcome.flow),
        "unserved": ("node", outcome.unserved),
    }
    kinds = ["line", "unit"]
    if inputs.size("storage"):
        kinds.append("storage")
        series["storage_dispatch"] = ("storage", outcome.discharge - outcome.charge)
        series["storage_level"] = ("storage", outcome.level)
        series["spill"] = ("storage", outcome.spill)
    variables = {
        name: over((*scenario, "year", "period", dimension), values)
        for name, (dimension, values) in series.items()
    }
    for kind in kinds:
        installed = outcome.installed(kind)
        varying = scenario if len(installed) > 1 else ()
        variables[f"{kind}_capacity"] = over((*varying, "year", kind), installed)
    if outcome.permit_price is not None:
        variables["permit_price"] = over((*scenario, "year"), outcome.permit_price)
    variables |= {name: (("year",), values) for name, values in accounts.items()}
    described = {
        name: (*variable, dict(zip(("units", "description"), DESCRIPTIONS[name], strict=True)))
        for name, variable in variables.items()
    }
    dims = (*scenario, "year", "period", "node", *kinds)
    # The user's own coordinates, such as regions, come along for grouping.
    own = {
        name: coord.variable
        for name, coord in case.coords.items()
        if coord.dims and set(coord.dims) <= set(dims) and name not in (*dims, *described)
    }
    return xr.Dataset(described, {**{dim: inputs.index[dim].to_numpy() for dim in dims}, **own})
