"""What every equilibrium keeps, whatever is built: the units at a node run in merit order.

So what they supply together settles their cost and their feeders' imbalance. The convex hull of
that sum binds a planner whom the market obeys, who would otherwise trade a feeder's bids against
its neighbours' to avoid the imbalance. That makes its bound many times tighter.
"""

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from gridplan.case._feeders import Feeders
from gridplan.case._inputs import Inputs, ever
from gridplan.market._blocks import Blocks, each_period
from gridplan.market._interface import Band
from gridplan.market._model import MarketModel
from gridplan.market._rules import Market
from gridplan.market._terms import Terms
from gridplan.solvers._arrays import Array


def add_merit_order(model: MarketModel, inputs: Inputs, market: Market, band: Band) -> None:
    """Only plain units count: those with one price and limits of their own, and nothing else."""
    shape, nodes, of_unit = inputs.shape("unit"), inputs.size("node"), Feeders(inputs).of_unit
    tax = market.carbon_price * inputs.emission_rate * inputs.emission_weight / inputs.period_weight
    price = np.where(inputs.consumer, inputs.bid, inputs.marginal_cost + tax)
    least, most = inputs.injection_range
    plain = _plain(inputs, market) & ~ever(np.isinf(least) | np.isinf(most))
    node, host = inputs.nodes("unit_node"), inputs.nodes("feeder_node")
    stacked = np.isin(np.arange(nodes), np.setdiff1d(host, node[~plain & (of_unit >= 0)]))
    units = np.array([np.broadcast_to(values, shape) for values in (price, least, most)])
    own = inputs.feeder_load, inputs.import_limit, inputs.export_limit, band.lower, band.upper
    feeders = np.array([np.broadcast_to(values, band.lower.shape) for values in own])
    hulls = {}
    for k in np.flatnonzero(stacked):
        here, fed = plain & (node == k), np.flatnonzero(host == k)
        for time in np.ndindex(shape[:3]):
            stack, members = units[:, *time][:, here], of_unit[here] == fed[:, None]
            hulls[*time, k] = _hull(stack, members, feeders[:, *time][:, fed], band.price)
    if not (pieces := max((hull.shape[1] for hull in hulls.values()), default=0)):
        return
    lines = np.full((2, pieces, *inputs.shape("node")), np.nan)
    for place, hull in hulls.items():
        lines[:, : hull.shape[1], *place] = hull

    blocks, axes = Blocks(model.bilevel.leader, inputs), each_period("node")
    blocks.index["piece"], groups = pd.RangeIndex(pieces), np.where(plain, node, -1)
    cost = (price * model.units).grouped(groups, nodes)
    cost += (band.price * model.imbalance).grouped(host, nodes)
    sums = []
    for name, terms in (("stack_cost", cost), ("stack_supply", model.units.grouped(groups, nodes))):
        sums.append(Terms.of(blocks.variables(name, axes, -np.inf, np.inf, stacked)))
        blocks.constraints(f"{name}-sum", axes, sums[-1] - terms, "=", 0, stacked)
    above = sums[0] - np.nan_to_num(lines[1]) * sums[1]
    blocks.constraints("merit-order", ("piece", *axes), above, ">=", lines[0], ~np.isnan(lines[0]))


def _plain(inputs: Inputs, market: Market) -> Array:
    curved = inputs.quadratic_cost + inputs.demand_slope + inputs.curtailment_cost > 0
    ramped = ~np.isnan(inputs.ramp_up) | ~np.isnan(inputs.ramp_down)
    strategic = (inputs.unit_firm != "") & (market.competition == "cournot")
    return ~(
        ever(curved | ramped | (inputs.capped & (inputs.emission_rate != 0)))
        | inputs.unit_extendable
        | strategic
    )


def _hull(stack: Array, members: Array, feeders: Array, imbalance_price: float) -> Array:
    """The intercepts and slopes of lines under the cost and imbalance cost, by what is supplied.

    ``members`` masks the units of each feeder.
    """
    order = np.argsort(stack[0], kind="stable")
    (price, least, most), members = stack[:, order], members[:, order]
    load, import_limit, export_limit, lower, upper = feeders[..., None]
    # A feeder's limits force its first steps, and forbid its last.
    idle = load - members @ least[:, None]
    free = idle - np.pad((members * (most - least)).cumsum(axis=1), ((0, 0), (1, 0)))
    nominated = free.clip(-export_limit, import_limit)
    forced = -np.diff(np.maximum(free, import_limit.clip(max=idle))).sum(axis=0)
    steps = np.where(members.any(axis=0), -np.diff(nominated).sum(axis=0), most - least)
    corners, costs = (
        (factor * (least + forced)).sum() + np.r_[0, (factor * steps).cumsum()]
        for factor in (1, price)
    )
    bends = [
        np.interp(-np.r_[a, b], -own, corners)
        for a, b, own in zip(lower, upper, nominated, strict=True)
    ]
    supply = np.unique(np.concatenate([corners, *bends]))
    supply = supply[np.r_[np.diff(supply) > 1e-9, True]]
    if len(supply) < 2:
        return np.empty((2, 0))
    between = np.array([np.interp(supply, corners, own) for own in nominated])
    imbalance = np.maximum(lower - between, between - upper).clip(min=0).sum(axis=0)
    # Units of one price may run in any order, and so their feeders nominate anything in between.
    starts = np.flatnonzero(np.r_[True, np.diff(price) > 1e-6 * np.abs(price).max(), True])
    for first, last in np.c_[starts[:-1], starts[1:]][np.diff(starts) > 1]:
        missed = np.maximum(lower[:, 0] - nominated[:, first], nominated[:, last] - upper[:, 0])
        tied = (supply >= corners[first] - 1e-9) & (supply <= corners[last] + 1e-9)
        imbalance[tied] = imbalance[tied].clip(max=missed.clip(min=0).sum())
    total = np.interp(supply, corners, costs) + imbalance_price * imbalance
    fit = isotonic_regression(np.diff(total) / np.diff(supply), weights=np.diff(supply))
    slopes = fit.x[fit.blocks[:-1]]
    return np.array([(total - slopes[:, None] * supply).min(axis=1), slopes])
