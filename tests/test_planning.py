"""Upgrades, continuous expansion, limits and interrupts."""

import _thread
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from brute_force import best_welfare, random_study
from pytest import approx  # noqa: PT013
from small_cases import buyer, line, offer, two_nodes, unit, values

import gridplan as gp
from gridplan.bilevel import _choices, _decision, _incumbent, _screening
from gridplan.planners import _valuing
from gridplan.solvers import _clock, _progress


def test_the_planner_withholds_a_line_that_the_market_would_fill_with_coal():
    case = offer(two_nodes(), {"line": "tie", "kind": "circuit", "cost": 100})
    # Each MW moved saves 40 and emits 0.6 t more.
    assert len(gp.plan_welfare(case, damage_cost=60).built) == 1
    assert gp.plan_welfare(case, damage_cost=65).built.empty


@pytest.mark.parametrize(
    ("solver", "damage", "method"),
    [
        ("highs", 0, "single-level"),
        ("highs", 9, "search"),
        ("clarabel", 0, "search"),
        ("scip", 0, "single-level"),
        ("scip", 9, "strong-duality"),
    ],
)
def test_auto_takes_a_method_that_suits_the_solver(solver, damage, method):
    case = offer(two_nodes(), {"line": "tie", "kind": "circuit", "cost": 100})
    plan = gp.plan_welfare(case, damage_cost=damage, solver=solver)
    assert (plan.options["method"], plan.cost) == (method, approx(1900))


def test_circuits_come_in_the_years_that_need_them():
    load = xr.DataArray([[40.0], [80], [120]], {"year": [1, 2, 3], "node": ["south"]})
    case = two_nodes(years=[1, 2, 3], load=load, discount_rate=0.25)
    row = {
        "upgrade": "more",
        "line": "tie",
        "kind": "circuit",
        "count": 3,
        "cost": 500,
        "annual_cost": 100,
    }
    plan = gp.plan_welfare(offer(case, row))
    assert plan.built.values.tolist() == [
        [2, "tie", "more", "circuit", 1, 40, approx(600 * 0.8 + 100 * 0.64)],
        [3, "tie", "more", "circuit", 1, 40, approx(600 * 0.64)],
    ]
    assert values(plan, "line_capacity") == approx([40, 80, 120])
    assert values(plan, "line_cost") == approx([0, 600 * 0.8, 700 * 0.64])
    for planner in (gp.plan_welfare, gp.plan_central):
        late = planner(offer(case, row | {"first_year": 3}))
        assert late.built[["year", "count"]].values.tolist() == [[3, 2]]


def test_nothing_is_removed_when_the_need_passes():
    load = xr.DataArray([[80.0], [0]], {"year": [1, 2], "node": ["south"]})
    case = offer(
        two_nodes(years=[1, 2], load=load), {"line": "tie", "kind": "circuit", "annual_cost": 700}
    )
    assert gp.plan_central(case).investment_cost == approx(1400)


def test_an_unlike_circuit_is_limited_by_whichever_fills_first():
    row = {"line": "tie", "kind": "circuit", "capacity": 500, "reactance": 0.2, "cost": 1}
    plan = gp.plan_central(offer(two_nodes(), row))
    assert values(plan, "flow") == values(plan, "line_capacity") == approx(60)


def test_one_upgrade_is_taken_per_line():
    rows = [{"line": "tie", "kind": k, "capacity": 30, "cost": 9} for k in ("reconductor",) * 2]
    assert values(gp.plan_central(offer(two_nodes(), *rows)), "line_capacity") == approx(70)


def test_an_empty_corridor_ties_no_angles_however_far_apart():
    case = two_nodes(lines={"tie": line("north", "south", 40, reactance=1e3)})
    ends = {"from_node": "north", "to_node": "south", "capacity": 1, "reactance": 1e-3}
    plan = gp.plan_central(offer(case, {"line": "new", "kind": "circuit", "cost": 1e6, **ends}))
    assert values(plan, "flow") == approx([40, 0])


def test_a_corridor_between_islands_may_stay_empty_beside_a_long_way_round():
    case = gp.build_case(
        nodes={"a": {}, "b": {}, "c": {}, "d": {"load": 10}},
        lines={"bc": line("b", "c", 10, 5.0)},
        units={"g": unit("a", 10, 0)},
    )
    rows = [
        {"line": a + b, "kind": "circuit", "cost": cost, **line(a, b, 10, 2.0)}
        for a, b, cost in (("a", "b", 1), ("c", "d", 1), ("a", "d", 50))
    ]
    assert list(gp.plan_central(offer(case, *rows)).built["asset"]) == ["ab", "cd"]


def extendable(**changes):
    return two_nodes(line_extendable=True, line_capital_cost=4, **changes)


@pytest.mark.parametrize(("damage", "capacity"), [(0, 100), (50, 100), (70, 0)])
def test_continuous_lines_are_the_planners(damage, capacity):
    plan = gp.plan_welfare(extendable(), damage_cost=damage)
    assert plan.status == "optimal"
    assert plan.built[["kind", "capacity"]].values.tolist() == [["line", approx(capacity)]]
    assert gp.clear(plan.case, built=plan.built, damage_cost=damage).welfare == approx(plan.welfare)


def test_clearing_leaves_an_extendable_line_as_it_is_today():
    plan = gp.clear(extendable())
    assert (values(plan, "line_capacity"), plan.cost) == approx((40, 3400 + 160))


def test_central_prices_pay_for_a_continuous_line():
    plan = gp.plan_central(extendable())
    assert values(plan, "price") == approx([10, 14])
    assert values(plan, "merchandising_surplus") == approx(plan.investment_cost)


def test_a_continuous_line_against_a_monopolist_matches_a_scan():
    units = {"g": unit("north", 500, 10, firm="x", emission_rate=1.0)}
    units |= {"n": buyer("north", 100), "s": buyer("south", 120)}
    case, market = extendable(units=units, load=0), gp.Market(competition="cournot")
    plan = gp.plan_welfare(case, market, damage_cost=60)
    # With k MW exported the firm sells (90 + k) / 2, and the north keeps the rest.
    k = np.linspace(0, 50, 50001)
    sold = (90 + k) / 2
    kept = sold - k
    welfare = 100 * kept - kept**2 / 2 + 120 * k - k**2 / 2 - 70 * sold - 4 * k
    assert (plan.status, plan.options["method"]) == ("optimal", "sos1")
    assert plan.welfare == approx(welfare.max(), rel=2e-6)
    assert values(plan, "line_capacity") == approx(k[welfare.argmax()], abs=0.1)


def test_a_new_line_beside_lines_without_limits(networks):
    row = {
        "line": "new",
        "kind": "circuit",
        "cost": 9,
        **line("Manchester", "Frankfurt", 500, 0.001),
    }
    case = offer(gp.read(networks / "ac-dc-meshed.nc"), row)
    options = [gp.plan_central(case.drop_dims("upgrade")).cost]
    forced = case.drop_dims("upgrade").assign(line_exists=True)
    forced["line_capacity"] = forced["line_capacity"].where(forced["line"] != "new", 500)
    options.append(gp.plan_central(forced).cost + 9)
    for plan in (
        gp.plan_central(case),
        gp.plan_welfare(case, gp.Market(carbon_price=5), damage_cost=50),
    ):
        assert plan.status == "optimal"
        assert plan.cost == approx(min(options), rel=2e-6)


def test_a_line_with_too_many_paths_through_the_years_is_split(monkeypatch):
    monkeypatch.setattr(_choices, "_MOST_OPTIONS", 2)
    study = random_study(1, "years")
    assert study.plan().welfare == approx(best_welfare(study), rel=2e-6)


def cournot_plan(**options):
    market = gp.Market(competition="cournot", carbon_price=25)
    return gp.plan_welfare(gp.cases.three_node(), market, damage_cost=50, **options)


def assert_verified_but_unproven(plan):
    assert plan.status == "feasible"
    assert plan.certificate.passed
    assert plan.welfare <= 21829.6 < plan.bound < np.inf
    assert plan.gap == approx(plan.bound / plan.welfare - 1)


@pytest.mark.parametrize("method", ["search", "strong-duality", "sos1"])
def test_a_spent_time_limit_returns_a_verified_plan(method, monkeypatch):
    for module in (_clock, _decision):
        monkeypatch.setattr(module, "GRACE", 600)
    assert_verified_but_unproven(cournot_plan(time_limit=0, method=method))


@pytest.mark.parametrize("method", ["search", "strong-duality"])
def test_ctrl_c_returns_the_best_plan_so_far(method, monkeypatch, keyboard):
    pressed = []

    def press(self, best, bound):
        if np.isfinite(bound) and best > 21_500 and not pressed:
            pressed.append(best)
            _thread.interrupt_main()

    monkeypatch.setattr(_progress.Progress, "update", press)
    plan = cournot_plan(method=method)
    assert_verified_but_unproven(plan)
    assert plan.welfare > 21_500


def test_a_hopeless_proof_is_given_up_unless_there_is_a_time_limit(monkeypatch):
    monkeypatch.setattr(_incumbent, "PATIENCE", 0)
    monkeypatch.setattr(_screening, "_WORTH_LISTING", 0)
    with pytest.warns(UserWarning, match="Set time_limit"):
        assert_verified_but_unproven(cournot_plan())
    assert cournot_plan(time_limit=np.inf).status == "optimal"


def test_a_wide_gap_is_honoured_and_the_bound_stays_true():
    plan = cournot_plan(gap=0.8)
    assert plan.status == "optimal"
    assert 0.01 < plan.gap <= 0.8
    assert plan.bound > 21829.4


@pytest.mark.thorough
def test_millions_of_plans_get_a_good_one_and_a_true_bound():
    case = gp.cases.garver().assign(
        marginal_cost=("unit", [0.5, 0.3, 0.1]), emission_rate=("unit", [0.0, 0.5, 1.0])
    )
    plan = gp.plan_welfare(case, damage_cost=0.5)
    assert plan.status == "optimal"
    assert plan.welfare == approx(
        gp.plan_welfare(case, damage_cost=0.5, method="strong-duality").welfare
    )
    assert plan.welfare < gp.plan_central(case, damage_cost=0.5).welfare - 0.1


def test_progress_goes_to_standard_error(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(_progress, "_LOG_SECONDS", 0.001)
    monkeypatch.setattr(_progress, "_SCREEN_SECONDS", 0.001)
    cournot_plan(progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "search, best 21," in err


def test_a_decision_that_the_market_does_not_confirm_is_never_returned(monkeypatch):
    decide = _valuing.decide

    def boastful(*args, **kwargs):
        decision = decide(*args, **kwargs)
        return replace(decision, objective=decision.objective + 1)

    monkeypatch.setattr(_valuing, "decide", boastful)
    with pytest.raises(gp.SolverError, match="could not be verified"):
        cournot_plan()


def test_neither_the_case_nor_the_table_is_modified():
    case, table = two_nodes(), pd.DataFrame([{"line": "tie", "kind": "Circuit", "cost": 1}])
    before = case.copy(deep=True), table.copy()
    larger = gp.add_upgrades(case, table)
    kept = larger.copy(deep=True)
    plan = gp.plan_welfare(larger, damage_cost=5)
    plan.to_pypsa()
    plan.case["node_load"][:] = 0
    assert larger.identical(kept)
    larger["node_load"][:] = 0
    assert case.identical(before[0])
    assert table.equals(before[1])


@pytest.mark.parametrize("method", ["auto", "big-m", "sos1", "strong-duality"])
def test_gurobi_plans_and_clears(method, gurobi):
    case = offer(two_nodes(), {"line": "tie", "kind": "circuit", "cost": 100})
    plan = gp.plan_welfare(case, damage_cost=9, method=method, solver="gurobi", time_limit=60)
    assert (plan.cost, plan.options["solver"]) == (approx(1900), "gurobi")
    market, curved = gp.Market(competition="cournot"), gp.cases.three_node()
    cleared = gp.clear(curved, market, solver="gurobi")
    assert cleared.welfare == approx(gp.clear(curved, market).welfare, rel=1e-9)


def test_strong_duality_takes_continuous_lines_too():
    plan = gp.plan_welfare(extendable(), damage_cost=70, method="strong-duality")
    assert (plan.status, plan.built["capacity"].item()) == ("optimal", approx(0))


def test_a_plan_under_an_assumed_big_m_is_not_called_optimal():
    with pytest.warns(UserWarning, match="big-M is assumed"):
        plan = gp.plan_welfare(extendable(), damage_cost=70, method="big-m")
    assert (plan.status, plan.built["capacity"].item()) == ("feasible", approx(0))
