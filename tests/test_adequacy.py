"""Planning for a loss-of-load standard, against the paper's examples and exact optima."""

import itertools
import os
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import seeds
from small_cases import line, offer, unit, values

import gridplan as gp
from gridplan.bilevel.benders._benders import Benders
from gridplan.market import _scenarios
from gridplan.planners.adequacy import _routes

SETTINGS = [
    {"method": "investment-floor", "check": check, "ties": ties}
    for check, ties in itertools.product(("all", "optimum"), ("arbitrary", "fewest-hours"))
]


def plant(node, capital_cost, cost=0.0, today=0.0, **columns):
    sizes = {"extendable": True, "capacity_min": today, "capacity_paid": today}
    return unit(node, today, cost, capital_cost=capital_cost, **sizes | columns)


def by_scenario(dimension, **columns):
    table = pd.DataFrame(columns, index=[1, 2], dtype=float)
    return xr.DataArray(table.values, [("scenario", table.index), (dimension, table.columns)])


def appendix_a(**changes):
    tables = {
        "nodes": ["a", "b"],
        "scenarios": {1: {"probability": 0.9}, 2: {"probability": 0.1}},
        "lines": {"arc": line("a", "b", np.inf, None)},
        "units": {"plant": plant("a", 50, 1)},
        "node_load": by_scenario("node", b=[5, 10]),
        "voll": 100,
    }
    return gp.build_case(**tables | changes)


def fork(**changes):
    """The paper's Figure 2, with beta = 10."""
    tables = {
        "nodes": ["a", "b", "c"],
        "lines": {"ab": line("a", "b", 3, None), "ac": line("a", "c", 3, None)},
        "units": {"plant": plant("a", 200, today=1)},
        "node_load": by_scenario("node", b=[1, 3], c=[3, 3]),
        "line_flow_cost": by_scenario("line", ab=[10, 2], ac=[1, 1]),
    }
    return appendix_a(**tables | changes)


@pytest.mark.parametrize(
    "options", [{}, {"method": "planning-voll"}, {"method": "sos1"}, *SETTINGS], ids=str
)
def test_appendix_a(options):
    loose = gp.plan_adequacy(appendix_a(), lole=np.inf, **options)
    assert (loose.status, loose.cost) == ("optimal", pytest.approx(305))
    assert values(loose, "lole") == pytest.approx([0, 0.1])
    assert values(loose, "unserved_energy") == pytest.approx([0, 0.5])
    strict = gp.plan_adequacy(appendix_a(), lole=0, threshold=0, **options)
    assert (strict.cost, strict.built["capacity"].item()) == pytest.approx((505.5, 10))
    assert not strict.data["lole"].any()
    proves = options.get("method") in (None, "sos1")
    assert strict.status == ("optimal" if proves else "feasible")
    assert strict.bound == pytest.approx(-505.5 if proves else -305)


def test_the_threshold_is_energy_and_the_hours_are_weighted():
    case = appendix_a(periods={1: {"duration": 2, "weight": 0.5}}).drop_vars("voll")
    plan = gp.plan_adequacy(case, lole=0.04, voll=300, threshold=4)
    assert plan.built["capacity"].item() == pytest.approx(8)
    plan = gp.plan_adequacy(case, lole=0.05, voll=300, threshold=4)
    assert (plan.built["capacity"].item(), plan.data["lole"].sum()) == pytest.approx((5, 0.05))


def test_the_high_point_relaxation_is_no_equilibrium_and_its_certificate_says_so(monkeypatch):
    model = gp.adequacy_model(fork(), lole=1.5, threshold=0.1)
    relaxed = model.solve_relaxation()
    # It sends 0.9 MW the dear way, so that only one node counts as short.
    assert -relaxed.bound == pytest.approx(0.9 * (9 + 0.1 + 300) + 0.1 * 501)
    assert relaxed.solution["unit_capacity"].item() == pytest.approx(1)
    assert not relaxed.certificate.passed
    exact = model.solve()
    assert (exact.certificate.passed, -exact.objective) == (True, pytest.approx(512.9))
    plan = gp.plan_adequacy(fork(), lole=1.5, threshold=0.1)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(512.9))
    monkeypatch.setattr(_routes, "_FEW_LOADS", 4)
    plan = gp.plan_adequacy(fork(), lole=1.5, threshold=0.1)
    assert (plan.status, plan.cost) == ("feasible", pytest.approx(512.9, rel=1e-5))
    assert plan.bound == pytest.approx(relaxed.bound)


def test_the_fewest_hours_accept_what_an_arbitrary_dispatch_rejects():
    # One MW is short. A vertex sheds it at one node, but half at each counts at none.
    case = fork(node_load=by_scenario("node", b=[2, 2], c=[2, 2]), line_flow_cost=1.0)
    case = case.assign(unit_capacity_min=("unit", [3.0]), unit_capacity_paid=("unit", [3.0]))
    options = {"lole": 0, "threshold": 0.6, "method": "investment-floor"}
    arbitrary, fewest = (
        gp.plan_adequacy(case, ties=t, **options) for t in ("arbitrary", "fewest-hours")
    )
    assert (fewest.status, fewest.cost) == ("optimal", pytest.approx(103))
    assert fewest.data["unserved"].max() <= 0.6 + 1e-6
    assert arbitrary.cost == pytest.approx(103 + 0.4 * 101, rel=1e-5)


def test_limits_by_node_share_out_equally_cheap_losses():
    case = fork(node_load=by_scenario("node", b=[2, 2], c=[2, 2]), line_flow_cost=1.0)
    case = case.assign(unit_capacity_min=("unit", [3.0]), probability=("scenario", [0.6, 0.4]))
    plan = gp.plan_adequacy(case, lole=pd.Series({"b": 0.4, "c": 0.6}))
    assert (plan.status, plan.built["capacity"].item()) == ("optimal", pytest.approx(3))
    assert values(plan, "lole") == pytest.approx([0, 0.4, 0.6])
    assert plan.options["lole"] == {"b": 0.4, "c": 0.6}


def test_a_node_without_a_limit_gets_no_more_than_pays():
    units = {"one": plant("a", 50, 1), "two": plant("b", 50, 1)}
    case = appendix_a(lines=None, units=units, node_load=by_scenario("node", a=[5, 10], b=[5, 10]))
    plan = gp.plan_adequacy(case, lole={"a": 0}, threshold=0, method="auto")
    assert values(plan, "unit_capacity") == pytest.approx([10, 5])


def test_the_standard_holds_in_every_year():
    growth = xr.DataArray([1, 2], [("year", [1, 2])])
    case = appendix_a(years=[1, 2], node_load=growth * by_scenario("node", b=[5, 10]), voll=20)
    plan = gp.plan_adequacy(case, lole=0.1, threshold=0)
    assert plan.built["capacity"].item() == pytest.approx(10)
    assert values(plan, "lole") == pytest.approx(np.array([[0, 0], [0, 0.1]]))


@pytest.mark.parametrize("seed", seeds(1, 3))
def test_the_heuristics_against_the_exact_optimum(seed, monkeypatch):
    monkeypatch.setattr(_routes, "_FEW_LOADS", 0)
    case = gp.cases.random_adequacy(3, 2, 2, seed=seed)
    exact, auto, floor = (
        gp.plan_adequacy(case, lole=2, method=m, time_limit=60)
        for m in ("sos1", "auto", "investment-floor")
    )
    assert exact.status == "optimal"
    assert -floor.bound <= exact.cost <= auto.cost * (1 + 1e-6)
    assert auto.cost <= min(floor.cost, 1.15 * exact.cost)
    for plan in (exact, auto, floor):
        lost = (plan.data["unserved"] > 1e-3 + 1e-6).sum(["period", "node"]).mean()
        assert lost == plan.data["lole"].sum() <= 2
        assert gp.clear(plan.case, built=plan.built).cost == pytest.approx(plan.cost)


def test_the_search_for_large_cases_beats_the_floor_and_keeps_its_history(monkeypatch):
    monkeypatch.setattr(_routes, "_SMALL", 0)
    case = gp.cases.random_adequacy(5, 4, 48)
    auto, floor = (gp.plan_adequacy(case, method=m) for m in ("auto", "investment-floor"))
    assert auto.cost < floor.cost
    history = auto.data
    assert {"planning voll", "trimming"} <= set(history["search_stage"].values)
    assert (history["search_best"].diff("iteration").fillna(0) <= 0).all()
    assert history["search_cost"].min() < auto.cost <= history["search_best"][-1] * (1 + 1e-9)


def test_circuits_on_a_dc_grid_are_chosen_for_the_standard():
    lines = {"ab": line("a", "b", 4), "bc": line("b", "c", 9), "ac": line("a", "c", 4)}
    case = fork(lines=lines, units={"plant": unit("a", 50, 1)}, line_flow_cost=0.0)
    case = case.assign(node_load=case.node_load * 2)
    rows = [
        {"line": name, "kind": "circuit", "cost": cost} for name, cost in (("ab", 70), ("ac", 60))
    ]
    case, cheapest = offer(case, *rows), {}
    for picked in itertools.product((0, 1), repeat=2):
        plan = gp.clear(case, built=pd.DataFrame({"upgrade": case.upgrade.values, "count": picked}))
        cheapest[plan.cost] = plan.data["unserved"].max() < 1e-6
    best = min(cost for cost, served in cheapest.items() if served)
    assert gp.plan_adequacy(case, lole=0).cost == pytest.approx(best)
    assert gp.plan_central(case, method="benders").cost == pytest.approx(min(cheapest))
    assert min(cheapest) < best


def test_the_random_instances_have_the_papers_sizes():
    case = gp.cases.random_adequacy(20, 3, 4, seed=1, flow_cost=5)
    assert (case.sizes["line"], case.unit_extendable.sum()) == (28, 10)
    assert 50 <= case.node_load.min() < case.node_load.max() <= 400
    assert (case.line_flow_cost == 5).all()
    assert case.equals(gp.cases.random_adequacy(20, 3, 4, seed=1, flow_cost=5))
    assert (case.line == gp.cases.random_adequacy(20, 1, 1, seed=1).line).all()
    # Connected: with free investment every load is served.
    free = case.assign(unit_capital_cost=0.0, line_capital_cost=0.0)
    assert not gp.plan_central(free).data["unserved"].any()


@pytest.mark.parametrize("method", ["auto", "investment-floor", "sos1"])
def test_a_standard_that_no_investment_meets_names_the_nodes(method):
    case = fork(lines={"ab": line("a", "b", 3, None), "ac": line("a", "c", 2, None)})
    with pytest.raises(
        gp.InfeasibleError, match=r"No investment meets .* at node 'c' \(1 hours a year\)"
    ):
        gp.plan_adequacy(case, lole=0.5, method=method)


@pytest.mark.parametrize("method", ["auto", "investment-floor", "planning-voll"])
def test_a_standard_that_can_be_met_is_not_called_infeasible(method, monkeypatch):
    monkeypatch.setattr(_routes, "_FEW_LOADS", 0)
    rare = {1: {"probability": 0.995}, 2: {"probability": 0.005}}
    dear = appendix_a(units={"plant": plant("a", 1e5, 50)}, scenarios=rare, voll=1000)
    plan = gp.plan_adequacy(dear, lole=0, threshold=0, method=method)
    assert plan.cost == pytest.approx(1e6 + 50 * 5.025)
    # Any line would export the power that the node with the limit needs.
    arc = line("a", "b", 0, None, extendable=True, capital_cost=1)
    case = appendix_a(lines={"arc": arc}, units={"plant": unit("a", 10, 1)}, node_load=10)
    plan = gp.plan_adequacy(case, lole={"a": 0}, voll={"a": 100, "b": 200}, method=method)
    assert plan.cost == pytest.approx(2010, abs=0.2)


def test_ctrl_c_reaches_the_exact_model(monkeypatch, keyboard):
    solve = _routes.solve_bilevel

    def interrupted(hierarchy, options, clock):
        os.kill(os.getpid(), signal.SIGINT)
        assert clock.expired
        return solve(hierarchy, options, clock)

    monkeypatch.setattr(_routes, "solve_bilevel", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gp.plan_adequacy(fork(), lole=1.5, method="sos1")


@pytest.mark.parametrize("method", ["auto", "investment-floor"])
def test_ctrl_c_returns_the_best_plan_that_meets_the_standard(method, monkeypatch):
    evaluate = Benders.evaluate

    def interrupted(self, x):
        if len(self.points) == 25:
            self.clock.interrupt.set()
        return evaluate(self, x)

    monkeypatch.setattr(Benders, "evaluate", interrupted)
    plan = gp.plan_adequacy(gp.cases.random_adequacy(6, 4, 6), method=method)
    assert (plan.status, plan.data.sizes["iteration"]) == ("feasible", 25)
    assert plan.data["lole"].sum() <= 3


def test_with_no_time_at_all_there_is_no_plan():
    with pytest.raises(gp.SolverError, match="time limit"):
        gp.plan_adequacy(appendix_a(), time_limit=0)


def test_the_certificate_refuses_a_dispatch_that_is_not_the_cheapest(monkeypatch):
    clear = _scenarios.Scenarios.clear

    def forced(self, investments, cost, losing, workers):
        return clear(self, investments, cost, [np.array([1]), losing[1]], workers)

    monkeypatch.setattr(_scenarios.Scenarios, "clear", forced)
    with pytest.raises(gp.SolverError, match="could not be verified"):
        gp.plan_adequacy(fork(), lole=np.inf, threshold=0.1)


def test_a_plan_with_its_history_is_saved(tmp_path):
    plan = gp.plan_adequacy(appendix_a(), lole={"b": 0})
    plan.save(tmp_path / "plan.nc")
    again = gp.load(tmp_path / "plan.nc")
    xr.testing.assert_equal(again.data, plan.data)
    assert again.options == plan.options
    assert "Loss of load" in str(again)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"case": appendix_a().assign(probability=("scenario", [0.9, 0.2]))}, "sums to 1.1"),
        ({"case": appendix_a().drop_vars("voll")}, "no value of lost load"),
        ({"lole": -1}, "lole must be a number of 0 or more"),
        ({"lole": {"b": np.nan}}, "lole at node 'b'"),
        ({"lole": {"z": 1}}, "no node 'z'"),
        ({"voll": -5}, "voll is -5"),
        ({"threshold": -1}, "threshold must be"),
        ({"market": gp.Market(carbon_price=1)}, "no more than a security"),
        ({"check": "all"}, "go with method 'investment-floor'"),
        ({"method": "investment-floor", "ties": "fewest"}, "Did you mean 'fewest-hours'"),
        ({"method": "sos1", "workers": 2}, "takes no workers"),
        ({"workers": 0}, "workers must be"),
        ({"client": "cluster"}, "must be a running"),
        ({"solver": "scip"}, "does not give to solver 'scip'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with pytest.raises(gp.CaseError, match=message):
        gp.plan_adequacy(**{"case": appendix_a()} | options)
