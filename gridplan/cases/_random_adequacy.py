"""The random instances of Blanchot, Clautiaux, Froger and Ruiz (2023): Algorithm 2 and Table 2.

``docs/studies.md`` says what was recovered from the sizes in their Table 3.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist

from gridplan._errors import known_keywords, require_amount, require_count
from gridplan.case._building import build_case
from gridplan.solvers._arrays import Array

_RATIO, _OCCUPIED, _TRIES = 1.5, 0.005, 100
_VOLL, _RAMP = 1000.0, 0.3


@known_keywords
def random_adequacy(
    nodes: int, scenarios: int, periods: int, seed: int = 0, flow_cost: float = 1.0
) -> xr.Dataset:
    """A transport network with random loads and costs, on which plant and lines may be built."""
    for name, value in (("scenarios", scenarios), ("periods", periods)):
        require_count(name, value)
    require_count("nodes", nodes, least=2)
    require_count("seed", seed, least=0)
    require_amount("flow_cost", flow_cost)
    # The network of a seed is the same for any number of scenarios and periods.
    rng, loads, fuels = np.random.default_rng(seed).spawn(3)
    places, (start, end) = _graph(nodes, rng)
    names = np.array([f"n{k}" for k in range(1, nodes + 1)], object)
    sites = names[np.sort(rng.choice(nodes, (nodes + 1) // 2, replace=False))]
    today = rng.uniform(0, 100, len(start))
    lines = pd.DataFrame(
        {"from_node": names[start], "to_node": names[end]}, names[start] + "-" + names[end]
    )
    lines = lines.assign(capacity=today, capacity_min=today, capacity_paid=today, extendable=True)
    lines = lines.assign(capital_cost=rng.uniform(1000, 8000, len(lines)), flow_cost=flow_cost)
    plant = pd.DataFrame({"node": sites, "capacity": 0.0, "extendable": True}, "plant " + sites)
    plant = plant.assign(capital_cost=rng.uniform(1000, 8000, len(sites)), ramp_cyclic=True)
    # The paper's balances are inequalities: a plant may ramp up early and throw the surplus away.
    surplus = pd.DataFrame({"node": sites, "capacity": np.inf, "bid": 0.0}, "surplus " + sites)
    time = {"scenario": range(1, scenarios + 1), "period": range(1, periods + 1)}

    def drawn(rng: np.random.Generator, low: float, high: float, **labels: Array) -> xr.DataArray:
        coords = {**time, **labels}
        return xr.DataArray(
            rng.uniform(low, high, [len(c) for c in coords.values()]), coords, list(coords)
        )

    return build_case(
        nodes=pd.DataFrame(places, names, ["x", "y"]),
        lines=lines,
        units=pd.concat([plant.assign(ramp_up=_RAMP, ramp_down=_RAMP), surplus]),
        scenarios=time["scenario"],
        periods=time["period"],
        node_load=drawn(loads, 50, 400, node=names),
        marginal_cost=drawn(fuels, 20, 80, unit=plant.index.to_numpy()),
        voll=_VOLL,
    )


def _graph(nodes: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points on a grid, joined up to the distance that connects them, and then thinned out."""
    width, height = (int(np.sqrt(nodes / _OCCUPIED * ratio)) for ratio in (_RATIO, 1 / _RATIO))
    places = 1 + np.column_stack(
        np.divmod(rng.choice(width * height, nodes, replace=False), height)
    )
    pairs, distance = np.array(np.triu_indices(nodes, 1)), pdist(places)

    def connected(arcs: Array) -> bool:
        links = sp.csr_array((np.ones(arcs.shape[1]), tuple(arcs)), (nodes, nodes))
        return bool(connected_components(links, directed=False)[0] == 1)

    reach = 1
    while not connected(arcs := pairs[:, distance <= reach]):
        reach += 1
    while arcs.shape[1] > 3 * (nodes - 1) // 2:
        fewer = (np.delete(arcs, rng.integers(arcs.shape[1]), axis=1) for _ in range(_TRIES + 1))
        if (thinner := next(filter(connected, fewer), None)) is None:
            break
        arcs = thinner
    return places, arcs
