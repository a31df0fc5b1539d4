"""PyPSA solves the same networks with its own model."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from conftest import further
from random_networks import FLAVOURS, optimise, random_network
from small_cases import two_nodes

import gridplan as gp


def operating_cost(plan):
    return float(plan.data["operating_cost"].sum())


# PyPSA takes seconds to build each model, so benchmarks/against_pypsa.py runs the many seeds.
@pytest.mark.parametrize(
    ("seed", "flavour"),
    [
        pytest.param(k, name, marks=[pytest.mark.thorough] * (k != 3))
        for k, name in enumerate(FLAVOURS)
    ],
)
def test_random_network_costs_the_same_there_and_back(seed, flavour):
    network = random_network(seed, **FLAVOURS[flavour])
    plan = gp.plan_central(gp.from_pypsa(network))
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(optimise(network), rel=1e-6)
    assert optimise(plan.to_pypsa()) == pytest.approx(operating_cost(plan), rel=1e-6)


def test_prices_agree_where_they_are_unique():
    seed = 7
    network = random_network(seed)
    case = gp.from_pypsa(network)
    optimise(network)
    theirs = network.buses_t.marginal_price[list(case["node"].values)].to_numpy()
    ours = gp.plan_central(case).data["price"].values[0]

    # A price is unique if a little more and a little less load both leave it as it is.
    nudge = np.random.default_rng(seed).uniform(0, 1e-3, case["node_load"].shape) * (
        case["node_load"] > 0
    )
    more, less = (
        gp.plan_central(case.assign(node_load=case["node_load"] + sign * nudge))
        .data["price"]
        .values[0]
        for sign in (1, -1)
    )
    unique = np.isclose(more, ours) & np.isclose(less, ours) & (case["node_load"].values > 0)
    assert unique.sum() >= 20
    np.testing.assert_allclose(ours[unique], theirs[unique], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("ac-dc-meshed.nc", 18_441_021.48),
        ("ac-dc-meshed", 18_441_021.48),
        ("scigrid-de.nc", 6_684_817.32),
        ("stochastic-network.nc", 968_918.16),
    ],
)
def test_example_networks_cost_what_pypsa_publishes(networks, name, cost):
    assert gp.plan_central(gp.read(networks / name)).cost == pytest.approx(cost, rel=1e-8)


@pytest.mark.thorough
def test_storage_example_costs_pypsas_objective_plus_its_constant(networks):
    network = pypsa.Network(networks / "storage-hvdc.nc")
    network.optimize(include_objective_constant=True, log_to_console=False)
    assert network.objective == pytest.approx(14_670_508.83, rel=1e-8)
    plan = gp.plan_central(gp.from_pypsa(network))
    assert plan.cost == pytest.approx(network.objective + network.objective_constant, rel=1e-8)


@pytest.mark.parametrize("years", [False, *further(True)])
def test_network_with_upgrades_built_runs_at_the_plans_cost(years):
    network = random_network(3, years=years)
    for lines, size in (
        (network.lines, "s_nom"),
        (network.transformers, "s_nom"),
        (network.links, "p_nom"),
    ):
        lines[f"{size}_extendable"], lines[f"{size}_set"] = False, np.nan
        lines[size] /= 3
    network.links.loc["set", "p_nom"] = 9
    late = 2035 if years else np.nan
    upgrades = pd.DataFrame(
        [
            {"line": "1", "kind": "circuit", "count": 2, "first_year": late},
            {"line": "2", "kind": "rebuild", "capacity": 150, "reactance": 0.01},
            {"line": "Transformer 0", "kind": "circuit"},
            {"line": "Link 3", "kind": "reconductor", "capacity": 30},
            {"line": "new", "kind": "circuit", "from_node": "b0", "to_node": "i1"}
            | {"capacity": 60, "reactance": 0.05, "first_year": late},
        ]
    )
    case = gp.add_upgrades(gp.from_pypsa(network), upgrades.assign(cost=5.0))
    plan = gp.plan_welfare(case, gp.Market(carbon_price=20), damage_cost=70)
    assert len(plan.built) >= 3
    taxed = operating_cost(plan) + float(plan.data["tax_revenue"].sum())
    assert optimise(plan.to_pypsa()) == pytest.approx(taxed, rel=1e-6)


def test_consumers_blocks_and_lost_load_survive_the_export():
    case = gp.build_case(
        nodes={"a": {}, "b": {"voll": 90}},
        periods=pd.DataFrame({"block": list("xxxyyy"), "weight": [2, 2, 2, 5, 5, 5]}),
        lines={"ab": {"from_node": "a", "to_node": "b", "capacity": 40, "reactance": 0.1}},
        units={
            "slow": {"node": "a", "capacity": 70, "marginal_cost": 10, "ramp_up": 0.1},
            "buyer": {"node": "b", "capacity": 30, "bid": 50, "ramp_down": 0.2, "min_output": 0.1},
        },
        storage={
            "battery": {"node": "b", "capacity": 5, "hours": 2, "cyclic": True},
            "lake": {"node": "b", "capacity": 8, "hours": 3, "initial_level": 9},
            "tank": {"node": "a", "capacity": 6, "energy_only": True, "initial_level": 2},
        },
        standing_loss=0.05,
        holding_cost=0.1,
        load=pd.DataFrame({"b": [0, 20, 70, 60, 5, 30]}),
    )
    plan = gp.clear(case)
    assert plan.data["unserved"].sum() > 0
    assert optimise(plan.to_pypsa()) == pytest.approx(-plan.welfare, rel=1e-7)


def test_export_restores_the_names_that_clashed():
    network = random_network(0)
    case = gp.from_pypsa(network)
    assert {"0", "Transformer 0", "Link 0"} <= set(case["line"].values)
    exported = gp.plan_central(case).to_pypsa()
    for component in ("Bus", "Line", "Transformer", "Link", "Generator", "StorageUnit", "Store"):
        assert list(exported.c[component].names) == list(network.c[component].names)


@pytest.mark.parametrize("years", [[2030], [2030, 2035]])
def test_discounting_and_caps_survive_the_export(years):
    case = two_nodes(
        years=pd.DataFrame({"length": 5}, years),
        periods=pd.DataFrame({"block": list("xxyy"), "weight": 2}),
        storage={"s": {"node": "south", "capacity": 9, "cyclic": True}},
        load=pd.DataFrame({"south": [20, 100, 100, 30]}),
        discount_rate=0.06,
        emission_cap=pd.Series([330, 400][: len(years)], pd.Index(years, name="year")),
        emission_budget=5 * 340 * len(years),
    )
    plan = gp.clear(case)
    assert (plan.data["permit_price"] > 0).all()
    assert optimise(plan.to_pypsa()) == pytest.approx(plan.cost, rel=1e-7)
