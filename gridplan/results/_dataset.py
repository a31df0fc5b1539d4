"""A plan's results as one labelled dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gridplan.case._schema import FEEDERS, TIME
from gridplan.results._outcome import Outcome
from gridplan.solvers._arrays import Array

DESCRIPTIONS = {
    "price": ("currency/MWh", "Nodal price, not discounted."),
    "dispatch": ("MW", "Each unit's injection. A consumer's is negative."),
    "flow": ("MW", "Flow leaving `from_node`, over all of the line's circuits."),
    "unserved": ("MW", "Fixed load that is not served."),
    "curtailment": ("MW", "Unused output of units with forecast errors or a curtailment cost."),
    "storage_dispatch": ("MW", "Output less intake."),
    "storage_level": ("MWh", "Level at the period's end."),
    "spill": ("MW", "Inflow that is spilt."),
    "line_capacity": ("MW", "Capacity in service, with the upgrades."),
    "unit_capacity": ("MW", "Capacity in service, with the firms' investment."),
    "storage_capacity": ("MW", "Capacity in service. A store's is in MWh."),
    "permit_price": ("currency/t", "What the emission caps add to the cost of a tonne."),
    "volumetric_tariff": ("currency/MWh", "Each line's tariff, from the year of its upgrade on."),
    "capacity_tariff": ("currency/MW/h", "The charge on capacity, in all years."),
    "tariff_allocation": ("", "The share of each line's tariff that a MWh pays at each node."),
    "network_charge": ("currency/MWh", "All that a MWh of output or intake pays at a node."),
    "market_objective": ("currency", "Under tariffs: what the market maximises, as in `clear`."),
    "consumer_surplus": ("currency", "What consumers value, less bills, tariffs and lost load."),
    "producer_surplus": ("currency", "Sales of units and storage, less costs, tariffs and tax."),
    "merchandising_surplus": ("currency", "Congestion rent, less the lines' running costs."),
    "tax_revenue": ("currency", "Carbon price times emissions."),
    "volumetric_revenue": ("currency", "What the volumetric tariffs raise."),
    "capacity_revenue": ("currency", "What the capacity tariff raises."),
    "damage": ("currency", "Damage cost times emissions."),
    "line_cost": ("currency", "Upgrades and extendable lines."),
    "welfare": ("currency", "The three surpluses and all revenues, less damage and line cost."),
    "operating_cost": ("currency", "Running costs, curtailment and lost load."),
    "plant_cost": ("currency", "Capital cost of extendable units and storage."),
    "nomination": ("MW", "Feeders: what the wholesale market has each take from its node."),
    "actual_injection": ("MW", "What flows into it at its root once its local market has cleared."),
    "reactive_injection": ("MVAr", "The reactive power that does."),
    "local_losses": ("MW", "What its lines lose."),
    "local_dispatch": ("MW", "Each of its units' injection in the local market. NaN for others."),
    "local_reactive_dispatch": ("MVAr", "Their reactive injection."),
    "local_price": ("currency/MWh", "Each local node's price."),
    "local_reactive_price": ("currency/MVArh", "Its price of reactive power."),
    "local_voltage": ("p.u.", "Its voltage."),
    "local_flow": ("MW", "What enters each local line at `from_node`."),
    "local_reactive_flow": ("MVAr", "The reactive power that does."),
    "cone_slack": ("MVA", "A local line's losses beyond the physical ones. Zero if exact."),
    "ac_voltage": ("p.u.", "The voltage in an AC power flow of the local dispatch."),
    "ac_injection": ("MW", "What flows into the feeder in that power flow."),
    "imbalance_cost": ("currency", "The imbalance price times the distance to the nominations."),
    "reactive_cost": ("currency", "What the feeders pay for reactive power."),
    "wholesale_welfare": ("currency", "`welfare` less the imbalance cost."),
    "overall_welfare": ("currency", "The same with the local dispatch, bids and reactive cost."),
    "incentive_fee": ("currency", "Merchant: what the regulator pays it, or takes if negative."),
    "transco_profit": ("currency", "Merchant: its rent and fee, less its costs."),
    "weighted_objective": ("currency", "Merchant: its profit in the single weighted program."),
    "weighted_bound": ("currency", "The bound that was proven on that."),
    "utilisation_probability": ("", "Accommodation: the least `period_probability`."),
    "period_probability": ("", "It is at least this likely that all units stay in their ranges."),
    "range_lower": ("MW", "The least output of an uncertain unit that the grid takes."),
    "range_upper": ("MW", "The most. Other units have NaN."),
    "range_share": ("", "The ranges' width over the units' own, in the narrowest period."),
    "output_mean": ("MW", "An uncertain unit's forecast plus its mean error."),
    "output_deviation": ("MW", "Its standard deviation."),
    "renewable": ("", "The uncertain units, as a dimension."),
    "policy_dispatch": ("MW", "Each unit's injection under the policy, at the mean outputs."),
    "policy_dispatch_response": ("MW/MW", "Its change with each `renewable`'s output."),
    "policy_flow": ("MW", "Each line's flow under the policy, at the mean outputs."),
    "policy_flow_response": ("MW/MW", "Its change with each `renewable`'s output."),
    "lole": ("h/a", "Adequacy: expected hours with unserved load, by year and node."),
    "unserved_energy": ("MWh/a", "Adequacy: expected unserved energy, by year and node."),
    "search_stage": ("", "Adequacy: the step of the search that tried each plan."),
    "search_setting": ("", "Its planning value of lost load, or its floor on investment."),
    "search_cost": ("currency", "Each tried plan's objective, as a cost."),
    "search_investment": ("currency", "Each tried plan's investment."),
    "search_lole": ("h/a", "Each tried plan's hours over all nodes, in its worst year."),
    "search_best": ("currency", "The least cost so far that meets the standard."),
    "search_bound": ("currency", "The bound so far on that cost."),
    "emissions": ("t", "Emissions in all the years that a year stands for."),
}


def to_dataset(
    outcome: Outcome,
    accounts: dict[str, Array],
    market_objective: float,
    case: xr.Dataset,
    own: Mapping[str, Any],
) -> xr.Dataset:
    """``own`` are the planner's own variables, as dimensions and values."""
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
    if inputs.uncertain.any() or inputs.curtailment_cost.any():
        series["curtailment"] = ("unit", outcome.curtailed)
    kinds = ["line", "unit"]
    if inputs.size("storage"):
        kinds.append("storage")
        series["storage_dispatch"] = ("storage", outcome.discharge - outcome.charge)
        series["storage_level"] = ("storage", outcome.level)
        series["spill"] = ("storage", outcome.spill)
    if outcome.local is not None:
        series |= outcome.local.series()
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
    if (charges := outcome.charges) is not None:
        variables |= {
            "volumetric_tariff": (("line",), charges.volumetric),
            "capacity_tariff": ((), np.array(charges.capacity)),
            "tariff_allocation": (("line", "node"), charges.allocation),
            "network_charge": over(("year", "node"), charges.rate),
            "market_objective": ((), np.array(market_objective)),
        }
    variables |= {name: (("year",), values) for name, values in accounts.items()}
    variables |= own
    described = {
        name: (*variable, dict(zip(("units", "description"), DESCRIPTIONS[name], strict=True)))
        for name, variable in variables.items()
    }
    dims = (*scenario, "year", "period", "node", *kinds, *(FEEDERS if outcome.local else ()))
    # The user's own coordinates, such as regions, come along for grouping.
    labels = {
        name: coord.variable
        for name, coord in case.coords.items()
        if coord.dims and set(coord.dims) <= set(dims) and name not in (*dims, *described)
    }
    return xr.Dataset(described, {**{dim: inputs.index[dim].to_numpy() for dim in dims}, **labels})
