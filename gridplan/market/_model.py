"""The market as a follower, and the lines as its leader's decision."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridplan.bilevel._conditioning import conditioned, scaled
from gridplan.bilevel._hierarchy import Hierarchy
from gridplan.bilevel._lowering import lower
from gridplan.bilevel._problem import Problem
from gridplan.case._inputs import Inputs
from gridplan.case._states import line_states
from gridplan.case._tariffs import Charges
from gridplan.market._assets import Supply, add_capacity
from gridplan.market._blocks import Blocks, each_period
from gridplan.market._competition import market_power
from gridplan.market._emissions import add_emissions
from gridplan.market._expansion import add_expansion
from gridplan.market._interface import Band, add_imbalance, add_nominations
from gridplan.market._network import add_network
from gridplan.market._rules import Market
from gridplan.market._security import Style, add_security
from gridplan.market._storage import add_storage
from gridplan.market._tariffs import Recovery, add_recovery, add_volumes, payments
from gridplan.market._terms import Polynomial, Terms
from gridplan.market._units import add_units
from gridplan.solvers._arrays import Array


@dataclass(frozen=True)
class MarketModel:
    """A bilevel model that lacks only the leader's objective, and the parts to write one from.

    ``surplus`` is what consumers value less the cost of everything built and run. ``emissions``
    are discounted tonnes, and ``objective`` is the market's own. ``units`` are injections.
    """

    bilevel: Hierarchy
    surplus: Polynomial
    emissions: Polynomial
    objective: Polynomial
    upgrade_cost: Polynomial
    network: Supply
    units: Terms
    nomination: Terms
    imbalance: Terms

    def welfare(self, damage_cost: float) -> Polynomial:
        return self.surplus - damage_cost * self.emissions

    def maximising(self, objective: Polynomial, sunk: float = 0.0) -> Problem:
        """``sunk`` is a cost that is taken off the objective."""
        goal = objective - Polynomial(constant=sunk)
        self.bilevel.leader.maximise(goal.expression(self.bilevel.model))
        problem = lower(self.bilevel.statement())
        if self.bilevel.duals:
            return conditioned(problem)
        # The simplex method scales for itself, and keeps more digits without help.
        return scaled(problem) if problem.follower_objective.hessian.nnz else problem


def build_market(
    inputs: Inputs,
    market: Market,
    *,
    planned: bool,
    levy: Recovery | Charges | None = None,
    style: Style = "lean",
    excused: Array | None = None,
    into: Hierarchy | None = None,
    band: Band | None = None,
) -> MarketModel:
    """Unless ``planned``, there is no leader, and open line capacities are the market's to set.

    ``style`` and ``excused`` are the chance constraint's. ``into`` has one follower, and is empty.
    Without the local markets' ``band`` there is no imbalance.
    """
    bilevel, states, nodes = into or Hierarchy(), line_states(inputs), inputs.size("node")
    leader, follower = (
        Blocks(bilevel.leader, inputs),
        Blocks(bilevel.followers[0] if into else bilevel.add_follower("market"), inputs),
    )
    leader.index["state"] = follower.index["state"] = pd.Index(states.names(inputs), dtype=object)

    chosen, upgrade_cost = add_expansion(leader, inputs, states)
    capacity, capacity_cost = add_capacity(leader if planned else follower, inputs, "line")
    network = add_network(follower, inputs, states, chosen, capacity)
    if market.security is not None:
        grid = states, chosen, network
        add_security(leader, follower, inputs, *grid, market.security, style, excused)
    lost_load = _add_lost_load(follower, inputs)
    assets = {"unit": add_units(follower, inputs), "storage": add_storage(follower, inputs)}
    emissions = add_emissions(follower, inputs, assets["unit"].injection)
    nomination = add_nominations(follower, inputs, assets["unit"].injection)
    imbalance = (
        Terms.of(np.array(-1))
        if band is None
        else add_imbalance(follower, inputs, nomination, band)
    )

    injection, cost = network.injection + lost_load.injection, network.cost + lost_load.cost
    for kind, supply in assets.items():
        injection += supply.injection.grouped(inputs.nodes(f"{kind}_node"), nodes)
        cost += supply.cost
    follower.constraints("balance", each_period("node"), injection, "=", inputs.load)

    objective = -cost - market.carbon_price * emissions
    if market.competition == "cournot":
        objective -= market_power(inputs, {kind: s.injection for kind, s in assets.items()})
    if levy is not None:
        volume = add_volumes(follower, inputs, levy, assets, lost_load.injection)
        if isinstance(levy, Charges):
            objective -= payments(inputs, levy, volume)
        else:
            unbuilt = chosen[..., : inputs.size("line")]
            objective -= add_recovery(
                bilevel, leader, inputs, levy, volume, unbuilt, network, upgrade_cost
            )
    if not planned:
        objective -= capacity_cost
    follower.level.maximise(objective.expression(bilevel.model))
    surplus = -cost - capacity_cost - upgrade_cost
    return MarketModel(
        bilevel,
        surplus,
        emissions,
        objective,
        upgrade_cost,
        network,
        assets["unit"].injection,
        nomination,
        imbalance,
    )


def _add_lost_load(blocks: Blocks, inputs: Inputs) -> Supply:
    unserved = Terms.of(
        blocks.variables("unserved", each_period("node"), 0, inputs.node_load, inputs.sheddable)
    )
    return Supply(unserved, (inputs.weight * inputs.voll * unserved).total())
