"""Who pays and who gains.

The accounts are worked out from prices and quantities alone. They share no code with the model's
objective, so that their sum is a check on it.
"""

import numpy as np

from gridplan.case._inputs import Inputs, share_of
from gridplan.case._tariffs import charged_capacity
from gridplan.results._outcome import Outcome
from gridplan.solvers._arrays import Array

# How each account enters welfare. The revenues from tariffs exist only where there are tariffs.
WELFARE = {
    "consumer_surplus": 1,
    "producer_surplus": 1,
    "merchandising_surplus": 1,
    "tax_revenue": 1,
    "volumetric_revenue": 1,
    "capacity_revenue": 1,
    "damage": -1,
    "line_cost": -1,
}


def accounts(
    outcome: Outcome, upgrade_cost: Array, carbon_price: float, damage_cost: float
) -> dict[str, Array]:
    """Expected amounts by year. Money is discounted, and emissions are not."""
    inputs, dispatch, flow = outcome.inputs, outcome.dispatch, outcome.flow
    consumer, years = inputs.consumer, inputs.size("year")

    def yearly(hourly: Array, weight: Array = inputs.weight) -> Array:
        return (weight * hourly).sum(axis=(0, 2, 3))

    def price(name: str) -> Array:
        return outcome.price[..., inputs.nodes(name)]

    def capital(kind: str) -> Array:
        return inputs.investment(kind, outcome.capacity[kind]).sum(axis=(0, 2, 3))

    consumed = np.where(consumer, -dispatch, 0)
    utility = yearly(_utility(inputs, dispatch))
    lost_load = yearly(np.nan_to_num(inputs.voll) * outcome.unserved)
    bills = yearly(price("unit_node") * consumed)
    bills += yearly(outcome.price * (inputs.load - outcome.unserved))

    sales = yearly(price("unit_node") * np.where(consumer, 0, dispatch))
    sales += yearly(price("storage_node") * (outcome.discharge - outcome.charge))
    running = yearly(_running(inputs, dispatch) + inputs.no_load_cost * inputs.unit_active)
    running += yearly(
        inputs.discharge_cost * outcome.discharge
        + inputs.discharge_quadratic_cost * outcome.discharge**2
        + inputs.holding_cost * outcome.level
        + inputs.spill_cost * outcome.spill
    )
    if inputs.curtailment_cost.any():
        running += yearly(inputs.curtailment_cost * np.nan_to_num(outcome.curtailed, posinf=0))
    plant = capital("unit") + capital("storage")

    rent = yearly((inputs.line_efficiency * price("to_node") - price("from_node")) * flow)
    transport = yearly((inputs.line_marginal_cost + inputs.line_quadratic_cost * flow) * flow)
    transport += yearly(inputs.line_flow_cost * np.abs(flow))

    tonnes = yearly(inputs.emission_rate * dispatch, inputs.probability * inputs.emission_weight)
    discounted = tonnes * np.broadcast_to(inputs.year_weight.ravel(), years)
    result = {
        "consumer_surplus": utility - bills - lost_load,
        "producer_surplus": sales - running - plant - carbon_price * discounted,
        "merchandising_surplus": rent - transport,
        "tax_revenue": carbon_price * discounted,
        "damage": damage_cost * discounted,
        "line_cost": upgrade_cost + capital("line"),
        "emissions": tonnes * inputs.year_length.ravel(),
        "operating_cost": running + transport + lost_load,
        "plant_cost": plant,
    }
    for (payer, revenue), hourly in _tariff_payments(outcome).items():
        paid = yearly(np.broadcast_to(hourly, (*dispatch.shape[:3], hourly.shape[-1])))
        result[payer], result[revenue] = result[payer] - paid, result.get(revenue, 0) + paid
    result["welfare"] = np.sum(
        [WELFARE[name] * result[name] for name in result if name in WELFARE], axis=0
    )
    if (local := outcome.local) is not None:
        # What the feeders' units are worth as they run in fact, less what they were as nominated.
        change = np.zeros(years)
        for side, own, power in ((1, local.inputs, local.dispatch.real), (-1, inputs, dispatch)):
            spare = np.where(
                own.curtailment_cost > 0, share_of(own.unit_capacity, own.availability) - power, 0
            )
            worth = _utility(own, power) - _running(own, power) - own.curtailment_cost * spare
            worth = (
                worth
                - damage_cost * own.emission_rate * power * own.emission_weight / own.period_weight
            )
            change += side * yearly(np.where(local.inputs.unit_active, worth, 0))
        result["imbalance_cost"] = yearly(local.imbalance_price * local.imbalance)
        result["reactive_cost"] = yearly(inputs.reactive_price * local.taken.imag)
        result["wholesale_welfare"] = result["welfare"] - result["imbalance_cost"]
        result["overall_welfare"] = result["wholesale_welfare"] + change - result["reactive_cost"]
    return result


def _utility(inputs: Inputs, dispatch: Array) -> Array:
    consumed = np.where(inputs.consumer, -dispatch, 0)
    return (np.nan_to_num(inputs.bid) - inputs.demand_slope * consumed / 2) * consumed


def _running(inputs: Inputs, dispatch: Array) -> Array:
    return (inputs.marginal_cost + inputs.quadratic_cost * dispatch) * dispatch


def _tariff_payments(outcome: Outcome) -> dict[tuple[str, str], Array]:
    """What each side pays in an hour, and into which account."""
    inputs, charges = outcome.inputs, outcome.charges
    if charges is None:
        return {}
    volume = np.abs(outcome.dispatch)
    taken = inputs.by_node("unit", inputs.consumer * volume) + np.abs(inputs.node_load)
    given = inputs.by_node("unit", ~inputs.consumer * volume)
    given += inputs.by_node("storage", np.abs(outcome.discharge) + outcome.charge)
    consumers, producers = charged_capacity(inputs) if charges.capacity else np.zeros((2, 1))
    return {
        ("consumer_surplus", "volumetric_revenue"): charges.rate * (taken - outcome.unserved),
        ("producer_surplus", "volumetric_revenue"): charges.rate * given,
        ("consumer_surplus", "capacity_revenue"): charges.capacity * consumers,
        ("producer_surplus", "capacity_revenue"): charges.capacity * producers,
    }
