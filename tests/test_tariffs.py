"""Tariffs and cost recovery, against closed forms and brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import further
from small_cases import buyer, line, offer, two_nodes, unit, values
from wind_cases import System

import gridplan as gp
from gridplan.bilevel import _stages
from gridplan.planners import _deciding, _valuing

pytestmark = pytest.mark.filterwarnings("ignore:The plan is verified")
METHODS = ["auto", "big-m"]
REVENUES = ["merchandising_surplus", "volumetric_revenue", "capacity_revenue"]


def corridor(*options, **changes):
    """Coal at 10, and across an empty corridor 60 MW that bid 50 and 30 MW that bid 14."""
    units = {
        "coal": unit("north", 200, 10),
        "works": {"node": "south", "capacity": 60, "bid": 50},
        "homes": {"node": "south", "capacity": 30, "bid": 14},
    }
    case = gp.build_case(**{"nodes": ["north", "south"], "units": units} | changes)
    rows = [line("north", "south", size, line="tie", kind="rebuild", cost=c) for size, c in options]
    return offer(case, *rows)


def revenue(plan):
    return [plan.data[name].sum().item() for name in REVENUES]


def tariff(plan):
    return plan.tariffs["volumetric_tariff"].sum().item()


@pytest.mark.parametrize("method", METHODS)
def test_the_lowest_tariffs_that_leave_the_dispatch_alone(method):
    plan = gp.plan_welfare(corridor((100, 600)), tariffs=gp.Tariffs(), method=method)
    assert plan.welfare == pytest.approx(2400 + 120 - 600)
    assert revenue(plan) == pytest.approx([0, 300, 300])
    assert tariff(plan) == pytest.approx(300 / 180)
    assert values(plan, "capacity_tariff") == pytest.approx(300 / 290)
    assert values(plan, "price") == pytest.approx([10 + 300 / 180] * 2)
    # The generator passes its charge on energy on, but not that on capacity.
    assert values(plan, "producer_surplus") == pytest.approx(-200 * 300 / 290)


@pytest.mark.parametrize("method", [*METHODS, "sos1", "strong-duality"])
def test_tariffs_that_must_price_out_a_consumer(method):
    # While the homes buy, the tariff is at most 2 and raises 360.
    plan = gp.plan_welfare(corridor((100, 600)), tariffs=gp.Tariffs(0), method=method)
    assert plan.welfare == pytest.approx(2400 - 600)
    assert values(plan, "dispatch") == pytest.approx([60, -60, 0])
    assert tariff(plan) == pytest.approx(5)
    assert plan.status == "optimal" or method == "big-m"


@pytest.mark.parametrize("method", METHODS)
def test_cost_recovery_prefers_a_smaller_line_that_earns_rent(method):
    case = corridor((100, 600), (55, 380))
    assert gp.plan_welfare(case).built["capacity"].item() == 100
    plan = gp.plan_welfare(case, tariffs=gp.Tariffs(0), method=method)
    assert (plan.built["capacity"].item(), plan.welfare) == (55, pytest.approx(2200 - 380))
    assert revenue(plan) == pytest.approx([2200, 0, 0])


@pytest.mark.parametrize("method", METHODS)
def test_nothing_is_built_where_nothing_can_pay_for_itself(method):
    case = corridor((100, 2450))
    assert gp.plan_welfare(case).welfare == pytest.approx(70)
    plan = gp.plan_welfare(case, tariffs=gp.Tariffs(0), method=method)
    assert (len(plan.built), plan.welfare, tariff(plan)) == (0, 0, 0)


@pytest.mark.parametrize(
    ("seed", "years", "rule", "ratio"),
    [(7, 2, None, 0), (21, 2, (0.2, 0.3), 0), (19, 2, None, 0), (2, 1, (0.2, 0.3), 0.5)],
)
def test_plans_match_brute_force_and_the_market_confirms_them(seed, years, rule, ratio):
    system, rule = System.random(seed, years), rule and gp.Wasserstein(*rule)
    case, market = system.case(), gp.Market(security=rule)
    plan = gp.plan_welfare(case, market, tariffs=gp.Tariffs(ratio))
    assert (plan.status, plan.welfare) == ("optimal", pytest.approx(system.best(rule, ratio)))
    assert (plan.welfare < system.best(rule) - 1) == (ratio == 0)
    assert sum(revenue(plan)) >= plan.investment_cost - 1e-6

    again = gp.clear(case, market, built=plan.built, tariffs=plan.tariffs)
    assert again.objective == pytest.approx(plan.data["market_objective"].item())
    # No unit would trade otherwise at the reported price and charge.
    net = plan.data[["price", "network_charge"]].sel(node=case.unit_node)
    cost, sign = case.marginal_cost - case.curtailment_cost, xr.where(case.bid.isnull(), 1, -1)
    margin = sign * (net.price - case.bid.fillna(cost)) - net.network_charge
    traded = abs(plan.data["dispatch"])
    assert (traded * margin > -1e-6).all()
    assert ((case.unit_capacity - traded) * margin < 1e-6).all()


@pytest.mark.parametrize("scheme", ["sla", *further("la", "cvar")])
def test_the_papers_program_itself_reaches_the_brute_force_optimum(scheme, monkeypatch):
    claims, solved = [], _deciding.solved
    monkeypatch.setattr(_deciding, "solved", lambda *a: claims.append(solved(*a)) or claims[-1])
    system, rule = System.random(132, samples=3, dear=2), gp.Wasserstein(0.4, 0.3, scheme)
    plan = gp.plan_welfare(
        system.case(), gp.Market(security=rule), tariffs=gp.Tariffs(0), method="big-m"
    )
    assert [claims[0].objective, plan.welfare] == pytest.approx([system.best(rule, 0)] * 2)
    assert plan.options["method"] == "big-m"


def test_the_ratio_is_not_discounted_and_the_recovery_is():
    case = corridor((100, 400), years=[1, 2], discount_rate=1.0)
    growth = xr.DataArray([[1, 1, 1], [1, 2, 2]], [case.year, case.unit])
    case = case.assign(
        unit_capacity=case.unit_capacity * growth, upgrade_capacity=("upgrade", [300])
    )
    plan = gp.plan_welfare(case, tariffs=gp.Tariffs(2))
    volume, capacity, discount = np.array([180, 360]), np.array([290, 380]), np.array([1, 0.5])
    per_tariff = 2 * volume.sum() / capacity.sum()
    assert tariff(plan) == pytest.approx(400 / (discount @ (volume + per_tariff * capacity)))
    assert values(plan, "capacity_tariff") == pytest.approx(per_tariff * tariff(plan))
    assert sum(revenue(plan)) == pytest.approx(400)


def test_a_tariff_starts_in_the_year_of_building():
    case = corridor((100, 100), years=[1, 2]).assign(upgrade_first_year=2)
    case = gp.add_units(case, {"mine": {"node": "north", "capacity": 10, "bid": 90}})
    plan = gp.plan_welfare(case, tariffs=gp.Tariffs(0))
    assert values(plan, "network_charge") == pytest.approx(np.array([[0, 0], [0.5, 0.5]]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "allocation",
    [
        pd.DataFrame({"north": [2.0]}, index=["tie"]),
        pd.Series({"north": 2}),
        {"tie": {"north": 2, "south": 0}},
        xr.DataArray([[2], [0]], [("node", ["north", "south"]), ("line", ["tie"])]),
    ],
    ids=lambda allocation: type(allocation).__name__,
)
def test_an_allocation_can_spare_the_marginal_trade(allocation, method):
    units = {"mine": {"node": "north", "capacity": 100, "bid": 90}}
    case = gp.add_units(corridor((100, 600)), units)
    plan = gp.plan_welfare(case, tariffs=gp.Tariffs(0, allocation), method=method)
    assert values(plan, "network_charge") == pytest.approx([600 / 290, 0])
    assert tariff(plan) == pytest.approx(300 / 290)
    assert values(plan, "dispatch")[2] == pytest.approx(-30)


def test_each_line_charges_its_own_nodes():
    units = {
        "coal": unit("hub", 500, 10),
        "works": {"node": "east", "capacity": 50, "bid": 50},
        "homes": {"node": "east", "capacity": 30, "bid": 11},
        "town": {"node": "west", "capacity": 40, "bid": 20},
    }
    rows = [line("hub", n, 100, line=n, kind="circuit", cost=200) for n in ("east", "west")]
    case = offer(gp.build_case(nodes=["hub", "east", "west"], units=units), *rows)
    own = pd.DataFrame(np.eye(2), ["east", "west"], ["east", "west"])
    plan = gp.plan_welfare(case, tariffs=gp.Tariffs(0, own))
    # The east bears 1 without losing its homes, and the west must carry the rest.
    assert plan.welfare == pytest.approx(2000 + 30 + 400 - 400)
    assert sum(revenue(plan)) == pytest.approx(400)
    assert gp.plan_welfare(case, tariffs=gp.Tariffs(0)).welfare == pytest.approx(plan.welfare - 30)


@pytest.mark.parametrize("method", METHODS)
def test_sloped_demand_gets_the_smaller_root_of_the_laffer_curve(method):
    case = corridor((200, 800), units={"coal": unit("north", 200, 10), "town": buyer("south", 110)})
    plan = gp.plan_welfare(case, tariffs=gp.Tariffs(1), method=method, time_limit=20)
    # Each of two charges raises 2 t (100 - 2 t) = 400.
    wedge = 50 - np.sqrt(2100)
    assert tariff(plan) == pytest.approx(wedge / 2, rel=1e-4)
    assert plan.welfare == pytest.approx(5000 - wedge**2 / 2 - 800)
    assert plan.status == "optimal" or method == "big-m"


def test_a_value_of_lost_load_that_is_never_paid_costs_no_digits():
    units = {"coal": unit("north", 200, 10), "town": buyer("south", 110)}
    case = corridor((200, 800), units=units, nodes={"north": {"load": 1e-9}, "south": {}}, voll=1e6)
    plan = gp.plan_welfare(case, tariffs=gp.Tariffs(1))
    assert sum(revenue(plan)) == pytest.approx(800, rel=1e-6)


def test_a_tariff_can_stand_in_for_a_carbon_price():
    case = corridor((100, 100)).assign(emission_rate=("unit", [1.0, 0, 0]))
    plan = gp.plan_welfare(case, damage_cost=10, tariffs=gp.Tariffs(0))
    assert (plan.status, plan.welfare) == ("optimal", pytest.approx(60 * 30 - 100))
    assert tariff(plan) == pytest.approx(2)


@pytest.mark.parametrize("store", [False, True])
def test_storage_pays_both_ways_and_fixed_load_once(store):
    load = pd.DataFrame({"south": [50, 150]}, index=[1, 2])
    costs = pd.DataFrame({"coal": [10, 20]}, index=[1, 2])
    battery = {"battery": {"node": "south", "capacity": 30, "energy_only": store}}
    case = two_nodes(periods=[1, 2], node_load=load, marginal_cost=costs, storage=battery)
    case = offer(case, {"line": "tie", "kind": "reconductor", "capacity": 200, "cost": 920})
    plan = gp.plan_welfare(case, gp.Market(carbon_price=5), damage_cost=5, tariffs=gp.Tariffs(0))
    assert values(plan, "storage_dispatch") == pytest.approx([-30, 30])
    assert tariff(plan) == pytest.approx(920 / (200 + 200 + 60))
    dearer = gp.clear(case, built=plan.built, tariffs={"tie": 5.1})
    assert values(dearer, "storage_dispatch") == pytest.approx([0, 0])


def test_without_upgrades_the_tariffs_are_zero():
    plan = gp.plan_welfare(two_nodes(), tariffs=gp.Tariffs())
    assert (plan.status, tariff(plan), revenue(plan)) == ("optimal", 0, [1600, 0, 0])
    assert gp.plan_welfare(two_nodes()).tariffs is None
    alone = gp.build_case(nodes={"a": {"load": 1}}, units={"g": unit("a", 10, 50)})
    assert values(gp.plan_welfare(alone, tariffs=gp.Tariffs()), "price") == 50


def test_the_greatest_ratio_still_recovers_the_cost_and_the_report_shows_the_tariffs():
    plan = gp.plan_welfare(corridor((100, 600)), tariffs=gp.Tariffs(10_000))
    assert revenue(plan) == pytest.approx([0, 600 / 10_001, 6e6 / 10_001])
    for shown in (str(plan), plan._repr_html_()):
        assert "line tie, per MWh" in shown
        assert "2.069" in shown


@pytest.mark.parametrize("years", [1, 2])
def test_bounding_reconductoring_as_a_range_loses_no_plan(years, monkeypatch):
    case = corridor((100, 600 * years), years=range(years), nodes=["north", "south", "east"])
    units = {"mill": {"node": "east", "capacity": 40, "bid": 25}}
    case = offer(
        gp.add_units(case, units), line("north", "east", 10, line="spur", kind="circuit", cost=1)
    )
    case = case.assign(
        line_exists=case.line_exists | (case.line == "spur"), line_capacity=("line", [0, 10])
    )
    steps = {"line": "spur", "kind": "reconductor", "capacity": 40, "step": 8, "cost_per_mw": 9}
    case, bounds, bound = offer(case.isel(upgrade=[0]), steps), [], _valuing.Valuation.bound
    plain = gp.plan_welfare(case, tariffs=gp.Tariffs(0), method="sos1")
    monkeypatch.setattr(_stages, "_SHORT", 0)
    monkeypatch.setattr(
        _valuing.Valuation, "bound", lambda *a: bounds.append(bound(*a)) or bounds[-1]
    )
    plan = gp.plan_welfare(case, tariffs=gp.Tariffs(0))
    assert (plan.status, plan.welfare) == ("optimal", pytest.approx(plain.welfare))
    assert any(value is not None for value in bounds)


@pytest.mark.parametrize("method", METHODS)
def test_a_needed_line_that_nobody_pays_for_is_infeasible(method):
    case = corridor((100, 600), nodes={"north": {}, "south": {"load": 5}})
    with pytest.raises(gp.InfeasibleError, match="cannot recover their cost"):
        gp.plan_welfare(case, tariffs=gp.Tariffs(allocation={"north": 0}), method=method)


def test_the_certificate_catches_tariffs_that_fall_short(monkeypatch):
    charges_of = _valuing.charges_of
    monkeypatch.setattr(_valuing, "charges_of", lambda *a: replace(charges_of(*a), capacity=1.0))
    with pytest.raises(gp.SolverError, match=r"cost_recovery [1-9]"):
        gp.plan_welfare(corridor((100, 600)), tariffs=gp.Tariffs())


def test_the_certificate_catches_prices_that_the_tariffs_do_not_give(monkeypatch):
    def doubled(*args):
        charges = charges_of(*args)
        return replace(charges, volumetric=2 * charges.volumetric)

    charges_of = _valuing.charges_of
    monkeypatch.setattr(_valuing, "charges_of", doubled)
    with pytest.raises(gp.SolverError, match="could not be verified"):
        gp.plan_welfare(corridor((100, 600)), tariffs=gp.Tariffs())


def test_the_papers_program_runs_on_gurobi(gurobi):
    plan = gp.plan_welfare(
        corridor((100, 600)), tariffs=gp.Tariffs(0), method="big-m", solver="gurobi"
    )
    assert plan.welfare == pytest.approx(1800)
