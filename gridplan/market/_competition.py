"""Cournot competition as one more term in the market's objective."""

import warnings

import numpy as np

from gridplan._errors import CaseError
from gridplan.case._faults import place
from gridplan.case._inputs import Inputs, share_of
from gridplan.market._terms import Polynomial, Terms
from gridplan.results._outcome import Outcome
from gridplan.solvers._arrays import Array


def market_power(inputs: Inputs, injections: dict[str, Terms]) -> Polynomial:
    """Half the demand slope times the square of each firm's net sales at each node.

    With this cost, the market's optimality conditions are each firm's own: marginal revenue at the
    node equals marginal cost, taking rivals' sales and the flows as given.
    """
    slope, nodes = _nodal_slope(inputs), inputs.size("node")
    firms = np.setdiff1d(np.concatenate([inputs[f"{kind}_firm"] for kind in injections]), [""])
    if not len(firms):
        raise CaseError("Cournot competition needs firms. Name the owners in unit_firm.")
    seats = {}
    for kind in injections:
        firm, node = inputs[f"{kind}_firm"], inputs.nodes(f"{kind}_node")
        flat = (firm != "") & inputs.in_service(kind) & (slope[..., node] == 0)
        if flat.any():
            name = str(inputs[f"{kind}_node"][np.argwhere(flat)[0, -1]])
            raise CaseError(
                f"Cournot competition needs a demand slope at node {name!r}, where a firm sells"
                f"{place(inputs, kind, flat)}. Add a consumer with a bid and a demand_slope there, "
                f"or clear {kind}_firm to make it a price taker."
            )
        seats[kind] = np.where(firm == "", -1, firms.searchsorted(firm) * nodes + node)
    taken = np.setdiff1d(np.concatenate(list(seats.values())), [-1])
    sales = Terms.of(np.array(-1))
    for kind, seat in seats.items():
        sales += injections[kind].grouped(
            np.where(seat < 0, -1, taken.searchsorted(seat)), len(taken)
        )
    return sales.squares(inputs.weight * slope[..., taken % nodes] / 2)


def warn_of_kinks(outcome: Outcome) -> None:
    """Firms expect all sloped consumers at their node to respond. Say so if only some can."""
    inputs, node = outcome.inputs, outcome.inputs.nodes("unit_node")
    slope, (least, most) = _slopes(inputs), _demand_range(inputs)
    strategic = [inputs.nodes(f"{k}_node")[inputs[f"{k}_firm"] != ""] for k in ("unit", "storage")]
    shared = (slope > 0) & ~np.isclose(slope, _nodal_slope(inputs)[..., node], atol=0)
    stuck = np.isclose(-outcome.dispatch, least) | np.isclose(-outcome.dispatch, most)
    if (kinked := shared & stuck & np.isin(node, np.concatenate(strategic))).any():
        warnings.warn(
            f"A consumer is at its limit{place(inputs, 'unit', kinked)}, but the Cournot firms at "
            "its node still count on its demand_slope, so their market power is understated. "
            "Give the node one consumer with a slope.",
            stacklevel=6,
        )


def _demand_range(inputs: Inputs) -> tuple[Array, Array]:
    capacity = inputs.unit_capacity
    return share_of(capacity, inputs.min_output), share_of(capacity, inputs.availability)


def _slopes(inputs: Inputs) -> Array:
    """Each consumer's slope, or zero where it has no room to respond."""
    least, most = _demand_range(inputs)
    free = inputs.unit_active & (least < most) & np.isnan(inputs.unit_setpoint)
    return np.where(free, inputs.demand_slope, 0)


def _nodal_slope(inputs: Inputs) -> Array:
    """The slope of each node's summed inverse demand, or zero where it has none."""
    return _inverse(inputs.by_node("unit", _inverse(_slopes(inputs))))


def _inverse(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
