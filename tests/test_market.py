"""The market against closed forms."""

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx  # noqa: PT013
from small_cases import buyer, line, offer, two_nodes, unit, values

import gridplan as gp
from gridplan.case._validation import validated
from gridplan.market._model import build_market

COURNOT = gp.Market(competition="cournot")


@pytest.mark.parametrize("solver", [None, "clarabel"])
def test_congestion_splits_prices_and_earns_rent(solver):
    plan = gp.clear(two_nodes(), gp.Market(carbon_price=5), damage_cost=20, solver=solver)
    assert values(plan, "price") == approx([15, 52])
    assert values(plan, "dispatch") == approx([40, 60])
    assert plan.cost == approx(3400)
    accounts = {"consumer_surplus": -5200, "producer_surplus": 0, "merchandising_surplus": 1480}
    accounts |= {"tax_revenue": 320, "damage": 1280, "emissions": 64, "welfare": -4680}
    assert {name: values(plan, name) for name in accounts} == approx(accounts, abs=1e-5)
    assert plan.objective == plan.bound == approx(-3720)
    assert all("units" in variable.attrs for variable in plan.data.values())


def test_loop_flow_lifts_a_price_above_every_cost():
    case = gp.build_case(
        nodes={"a": {}, "b": {}, "c": {"load": 90}},
        lines={"ab": line("a", "b", 99), "bc": line("b", "c", 99), "ac": line("a", "c", 50)},
        units={"cheap": unit("a", 99, 10), "dear": unit("b", 99, 30)},
    )
    plan = gp.clear(case)
    assert values(plan, "flow") == approx([10, 40, 50])
    assert values(plan, "price") == approx([10, 30, 50])


def test_islands_balance_apart_until_a_lossy_link_joins_them():
    assert values(gp.clear(two_nodes(lines=None)), "dispatch") == approx([0, 100])
    link = line("north", "south", 500, np.nan, efficiency=0.8, min_flow=0, marginal_cost=2)
    plan = gp.clear(two_nodes(lines={"link": link}))
    assert values(plan, "flow") == approx(125)
    assert values(plan, "price") == approx([10, 15])


def test_lost_load_sets_the_price():
    plan = gp.clear(two_nodes(voll=30))
    assert values(plan, "unserved") == approx([0, 60])
    assert values(plan, "price") == approx([10, 30])
    assert plan.cost == approx(400 + 1800)


def test_stepped_bids_clear_on_the_marginal_step():
    bids = {f"bid {price}": {"node": "a", "capacity": 30, "bid": price} for price in (70, 40, 5)}
    plan = gp.clear(gp.build_case(nodes=["a"], units={"plant": unit("a", 50, 10), **bids}))
    assert values(plan, "dispatch") == approx([50, -30, -20, 0])
    assert values(plan, "price") == approx(40)
    assert (plan.welfare, plan.cost) == approx((2400, 500))


@pytest.mark.parametrize(
    ("firms", "total"), [("xyz", 67.5), ("xxy", 60), ("xxx", 45), (["x", "y", ""], 90)]
)
def test_cournot_output_depends_on_owners_not_plants(firms, total):
    plants = {f"g{k}": unit("a", 100, 10, firm=firm) for k, firm in enumerate(firms)}
    buyers = {"d1": buyer("a", 100, 3), "d2": buyer("a", 100, 1.5)}
    plan = gp.clear(gp.build_case(nodes=["a"], units=plants | buyers), COURNOT)
    assert values(plan, "price") == approx(100 - total, abs=1e-3)


def test_a_cournot_firm_holds_its_storage_back():
    case = gp.build_case(
        nodes=["a"],
        units={"plant": unit("a", 10, 0, firm="x"), "town": buyer("a", 100)},
        storage={"lake": {"node": "a", "capacity": 99, "initial_level": 99, "firm": "x"}},
    )
    assert values(gp.clear(case, COURNOT), "price") == approx(50)
    assert values(gp.clear(case), "price") == approx(0, abs=1e-3)


def test_firms_invest_until_the_price_covers_the_plant():
    plant = unit("a", 0, 10, extendable=True, capital_cost=40, availability=0.5)
    case = gp.build_case(nodes=["a"], units={"g": plant, "d": buyer("a", 100)}, period_weight=4)
    plan = gp.clear(case)
    assert values(plan, "price") == approx(30)
    assert values(plan, "unit_capacity")[0] == approx(140)
    assert plan.built.empty
    fixed = gp.clear(case, built=pd.DataFrame([{"asset": "g", "kind": "unit", "capacity": 100}]))
    assert values(fixed, "price") == approx(50)
    assert fixed.investment_cost == approx(4000)


@pytest.mark.parametrize(
    ("blocks", "slow"), [("xxxx", [10, 30, 50, 70]), ("xxyy", [10, 30, 90, 90])]
)
def test_ramps_do_not_cross_blocks(blocks, slow):
    case = gp.build_case(
        nodes=["a"],
        periods=pd.DataFrame({"block": list(blocks)}),
        units={"slow": unit("a", 100, 1, ramp_up=0.2), "fast": unit("a", 100, 9)},
        load=pd.DataFrame({"a": [10, 90, 90, 90]}),
    )
    assert gp.clear(case).data["dispatch"].sel(unit="slow").values[0] == approx(slow)


@pytest.mark.parametrize(("blocks", "cost"), [("xx", 10 * 20 + 50 * 1), ("xy", 10 * 10 + 50 * 10)])
def test_storage_does_not_cross_blocks(blocks, cost):
    case = gp.build_case(
        nodes={"a": {"load": 10}},
        periods=pd.DataFrame({"block": list(blocks)}),
        units={"g": unit("a", 100, 0)},
        storage={"s": {"node": "a", "capacity": 10, "charge_efficiency": 0.9, "cyclic": True}},
        marginal_cost=pd.DataFrame({"g": [10, 50]}),
    )
    assert gp.clear(case).cost == approx(cost)


def test_minimum_output_binds():
    case = two_nodes(min_output=pd.Series({"gas": 0.4}))
    assert values(gp.clear(case), "dispatch") == approx([20, 80])


def test_an_emission_cap_has_a_price():
    for cap in ({"emission_cap": 104}, {"emission_budget": 312}):
        years = pd.DataFrame({"length": [3]}, index=[2030])
        plan = gp.clear(two_nodes(years=years, period_weight=2, **cap))
        assert values(plan, "dispatch") == approx([20, 80])
        assert values(plan, "emissions") == approx(312)
        assert values(plan, "permit_price") == approx(40 / 0.6)


def test_years_are_discounted_and_prices_are_not():
    years = pd.DataFrame({"length": [2, 1]}, index=[2030, 2032])
    plan = gp.clear(two_nodes(years=years, discount_rate=0.1))
    assert plan.cost == approx(3400 * (1 + 1 / 1.1 + 1 / 1.21))
    assert plan.data["price"].sel(node="south").values.ravel() == approx([50, 50])


def test_scenarios_share_one_investment():
    load = xr.DataArray([[50.0], [100.0]], {"scenario": ["mild", "cold"], "node": ["south"]})
    case = two_nodes(
        scenarios={"mild": {"probability": 0.75}, "cold": {"probability": 0.25}}, load=load
    )
    case = offer(case, {"line": "tie", "kind": "circuit", "count": 2, "cost": 300})
    # One circuit saves 0.75 * 400 + 0.25 * 1600, and a second only 0.25 * 800.
    plan = gp.plan_welfare(case)
    assert list(plan.built["count"]) == [1]
    assert plan.cost == approx(300 + 0.75 * 500 + 0.25 * 1800)
    assert values(plan, "price") == [approx([10, 10]), approx([10, 50])]
    assert list(gp.plan_welfare(case.sel(scenario="cold")).built["count"]) == [2]


@pytest.mark.parametrize(("north", "south", "flow"), [(0.0, 1.0, 40), (1.0, 0.0, 0)])
@pytest.mark.parametrize("curvature", [0, 1])
def test_ties_go_to_the_planner(north, south, flow, curvature):
    case = two_nodes(marginal_cost=20, emission_rate=pd.Series({"coal": north, "gas": south}))
    case = gp.add_units(case, {"town": buyer("south", 50)} if curvature else {})
    assert values(gp.clear(case, damage_cost=9), "dispatch")[0] == approx(flow, abs=1e-6)
    case = offer(case, {"line": "tie", "kind": "circuit", "cost": 1})
    plan = gp.plan_welfare(case, damage_cost=9)
    assert values(plan, "dispatch")[0] == approx(2 * flow, abs=1e-6)


@pytest.mark.parametrize("semantics", ["legacy", "v1"])
def test_linopys_semantics_neither_matter_nor_change(semantics):
    with linopy.options:
        linopy.options["semantics"] = semantics
        assert gp.plan_central(gp.cases.three_node()).welfare == approx(46719.7, abs=0.1)
        assert linopy.options["semantics"] == semantics


def test_the_blocks_are_a_model_that_linopy_can_print_and_solve():
    built = build_market(validated(gp.cases.garver()), gp.Market(), planned=True)
    model = built.bilevel.model
    assert "flow[" in repr(model.constraints["voltage-law"])
    total = built.welfare(0)
    terms = {"coeffs": ("_term", total.weights), "vars": ("_term", total.labels[0])}
    model.add_objective(linopy.LinearExpression(xr.Dataset(terms), model), sense="max")
    model.solve("highs", io_api="direct", output_flag=False)
    assert model.objective.value == approx(-110)


def test_solvers_say_nothing(capfd):
    case = offer(two_nodes(), {"line": "tie", "kind": "circuit", "cost": 1})
    for options in ({}, {"solver": "clarabel"}, {"method": "strong-duality"}):
        gp.plan_welfare(case, damage_cost=99, **options)
    gp.plan_central(case)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("idle", [{"capacity": 0}, {"availability": 0}, {"setpoint": 0}])
def test_a_consumer_that_cannot_respond_does_not_tame_a_monopolist(idle):
    units = {
        "g": unit("a", 99, 20, firm="x"),
        "d": buyer("a", 100),
        "e": buyer("a", 90, 0.01) | idle,
    }
    assert values(gp.clear(gp.build_case(nodes=["a"], units=units), COURNOT), "price") == approx(60)


def test_a_kink_in_cournot_demand_is_pointed_out():
    units = {"g": unit("a", 99, 20, firm="x"), "d": buyer("a", 100), "e": buyer("a", 10, 0.01)}
    with pytest.warns(UserWarning, match="at its limit at unit 'e'"):
        gp.clear(gp.build_case(nodes=["a"], units=units), COURNOT)
