"""The paper's single program: both markets as one follower, held optimal by strong duality.

Xia, Savelli and Morstyn (2025), Theorem 3.1 and (B.7). With a weight below 1 on the wholesale
market, that gives way a little to the local ones.
"""

from gridplan.bilevel._conditioning import conditioned
from gridplan.bilevel._problem import Problem
from gridplan.market._blocks import Blocks
from gridplan.market._local import add_local_markets
from gridplan.market._model import build_market
from gridplan.market._network import add_rent
from gridplan.planners.merchant._years import Income


def weighted(income: Income, constant: float, gamma: float) -> Problem:
    inputs, market = income.inputs, income.market
    model = build_market(inputs, market, planned=True, style="literal")
    bilevel, profit, share = model.bilevel, model.welfare(market.carbon_price), 1.0
    if inputs.size("feeder"):
        markets, share = bilevel.followers[0], gamma
        local = add_local_markets(bilevel, markets, inputs, market, model.nomination)
        both = gamma * model.objective + (1 - gamma) * local.objective
        markets.maximise(both.expression(bilevel.model))
        profit -= local.imbalance_cost
    if not income.fee:
        rent = add_rent(bilevel, Blocks(bilevel.leader, inputs), model.network, share)
        profit = rent - model.upgrade_cost
    return conditioned(model.maximising(profit, constant))
