"""Cases small enough to solve on paper."""

import numpy as np
import pandas as pd

import gridplan as gp


def line(start, end, capacity, reactance=0.1, **columns):
    return {
        "from_node": start,
        "to_node": end,
        "capacity": capacity,
        "reactance": reactance,
    } | columns


def unit(node, capacity, cost, **columns):
    return {"node": node, "capacity": capacity, "marginal_cost": cost} | columns


def buyer(node, bid, slope=1.0):
    return {"node": node, "capacity": np.inf, "bid": bid, "demand_slope": slope}


def two_nodes(**changes):
    """Coal at 10 behind a 40 MW line, and gas at 50 beside a load of 100 MW."""
    tables = {
        "nodes": {"north": {}, "south": {"load": 100}},
        "lines": {"tie": line("north", "south", 40)},
        "units": {
            "coal": unit("north", 200, 10, emission_rate=1.0),
            "gas": unit("south", 200, 50, emission_rate=0.4),
        },
    }
    return gp.build_case(**tables | changes)


def offer(case, *rows):
    return gp.add_upgrades(case, pd.DataFrame(rows))


def values(plan, name):
    return plan.data[name].values.squeeze().tolist()
