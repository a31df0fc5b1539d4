"""The chance constraint, against closed forms and a brute force with shift factors."""

import itertools
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import further
from small_cases import buyer, line, offer, unit, values
from wind_cases import System, one_farm

import gridplan as gp
from gridplan.bilevel import _incumbent
from gridplan.case._error_flows import ErrorFlows
from gridplan.case._states import line_states
from gridplan.case._validation import validated
from gridplan.market import _model, _security
from gridplan.market._topologies import Topologies

ERRORS = np.array([30.0, 12, 9, 5, 2, 0, -3, -8, -14, -20])
LINEAR = ("sla", "la", "sfla", "cvar")


def secure(*args, **options):
    return gp.Market(security=gp.Wasserstein(*args, **options))


def best_of_all_plans(system, market):
    welfare = []
    for (added,) in system.plans():
        built = pd.DataFrame({"upgrade": [f"l{k} circuit" for k in np.flatnonzero(added)]})
        welfare.append(gp.clear(system.case(), market, built).welfare)
    return max(welfare)


@pytest.mark.parametrize("scheme", LINEAR)
@pytest.mark.parametrize(("risk", "cvar"), [(0.05, 30), (0.2, 21), (0.25, (30 + 12 + 4.5) / 2.5)])
def test_one_line_carries_its_capacity_less_cvar_and_radius_over_risk(scheme, risk, cvar):
    plan = gp.clear(one_farm(ERRORS), secure(risk, 0.5, scheme))
    assert values(plan, "flow") == pytest.approx(100 - cvar - 0.5 / risk)
    # The line is not full, so only the chance constraint's duals can part the prices.
    assert values(plan, "price") == pytest.approx([0, 50])
    assert values(plan, "merchandising_surplus") == pytest.approx(50 * values(plan, "flow"))


def test_the_exact_scheme_gives_up_an_outlier():
    # Moving the second and third sample onto the limit costs ((h - 12) + (h - 9)) / 10 = 0.5.
    for solve in (gp.clear, gp.plan_central):
        plan = solve(one_farm(ERRORS), secure(0.3, 0.5, "exact"))
        assert (plan.status, values(plan, "flow")) == ("optimal", pytest.approx(100 - 13))
        assert values(plan, "price") == pytest.approx([0, 50])


def test_bonferroni_shares_the_risk_among_the_limits_by_weight():
    even = gp.clear(one_farm(ERRORS), secure(0.2, 0.5, "bonferroni"))
    assert values(even, "flow") == pytest.approx(100 - 30 - 0.5 / 0.1)
    forward = gp.clear(one_farm(ERRORS), secure(0.4, 0.5, "bonferroni", weights={"tie": (1, 3)}))
    assert values(forward, "flow") == pytest.approx(100 - 13)


def test_kappa_and_weights_scale_the_radius():
    slope = gp.clear(one_farm(ERRORS), secure(0.2, 0.5, kappa=0.5))
    weighted = gp.clear(one_farm(ERRORS), secure(0.2, 0.5, "cvar", weights={"tie": (4, 2)}))
    assert values(slope, "flow") == values(weighted, "flow") == pytest.approx(100 - 21 - 2 * 2.5)


def test_a_small_kappa_on_the_outlier_comes_close_to_exact():
    kappa = np.r_[1e-6, np.ones(9)]
    for scheme in ("sla", "la", "sfla"):
        plan = gp.clear(one_farm(ERRORS), secure(0.3, 0.5, scheme, kappa=kappa))
        assert values(plan, "flow") == pytest.approx(100 - 13, abs=1e-3)


def test_the_schemes_agree_at_the_papers_settings_and_none_beats_exact():
    case = gp.cases.garver_wind(years=1)
    built = pd.DataFrame({"upgrade": ["2-6 circuit", "4-6 circuit"], "count": 2})

    def welfare(risk, scheme):
        return gp.clear(case, secure(risk, 0.05, scheme), built).welfare

    linear = [welfare(0.1, scheme) for scheme in LINEAR]
    assert linear == pytest.approx([linear[0]] * 4)
    assert welfare(0.1, "bonferroni") < linear[0] < welfare(0.1, "exact") - 1e4
    for risk in (1 / 50, 1 / 80):
        assert [welfare(risk, s) for s in LINEAR] == pytest.approx([welfare(risk, "exact")] * 4)


@pytest.mark.parametrize("seed", range(4))
def test_plans_match_brute_force(seed):
    system = System.random(seed, years=1 + seed % 2)
    rule = gp.Wasserstein(0.25, 0.4, kappa=np.linspace(0.5, 1, 10) if seed > 1 else 1)
    for planner in (gp.plan_welfare, gp.plan_central):
        plan = planner(system.case(), gp.Market(security=rule))
        assert (plan.status, plan.welfare) == ("optimal", pytest.approx(system.best(rule)))
    assert plan.welfare < system.best()


@pytest.mark.filterwarnings("ignore:The plan is verified")
@pytest.mark.parametrize(
    ("scheme", "method"),
    [("sla", "big-m"), ("la", "big-m"), ("cvar", "big-m"), ("sla", "search"), ("la", "sos1")],
)
def test_every_method_agrees_where_the_market_ignores_damage(scheme, method):
    case = one_farm(ERRORS[::2]).assign(emission_rate=("unit", [0, 1.0]))
    case = offer(case, {"line": "tie", "kind": "circuit", "count": 2, "capacity": 100, "cost": 6e3})
    plan = gp.plan_welfare(case, secure(0.4, 0.5, scheme), damage_cost=30, method=method)
    # Each MW of wind saves 80: worth a second circuit, but not a third for the last 21 MW.
    carried = 200 - 19.5 - 1.25
    assert plan.welfare == pytest.approx(-80 * (300 - carried) - 6e3)
    assert plan.options["method"] == method


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "exact"},
        *further({"scheme": "bonferroni", "weights": {"l0": 2}}, {"scheme": "sfla", "kappa": 0.6}),
        {"scheme": "cvar", "weights": {"l0": 2, "l3": (0.5, 3)}},
        {"slack": [1, 3]},
    ],
    ids=str,
)
def test_listing_topologies_and_searching_them_both_find_the_best_plan(options, monkeypatch):
    system, market = System.random(2), secure(0.3, 0.3, **options)
    best = best_of_all_plans(system, market)
    for most, method in ((np.inf, "single-level"), (0, "search")):
        monkeypatch.setattr(_security, "_WORTH_LISTING", most)
        plan = gp.plan_central(system.case(), market)
        assert (plan.status, plan.options["method"]) == ("optimal", method)
        assert plan.welfare == pytest.approx(best)


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxation_never_overstates_what_errors_add_to_a_flow(seed):
    rng, case = np.random.default_rng(seed), gp.cases.ieee24()
    case = case.isel(upgrade=rng.choice(case.sizes["upgrade"], 3, replace=False))
    errors = pd.DataFrame(rng.normal(0, 50, (5, 3)), columns=case.unit.values[:3])
    inputs = validated(gp.add_forecast_errors(case, errors))
    topologies, flows = Topologies.of(inputs, line_states(inputs)), ErrorFlows(inputs, None)
    least, listed = topologies.least_pressures(inputs, flows), topologies.listed()
    known = np.isfinite(least[0])
    lowest = topologies.pressures(flows, listed).min(axis=0)[known]
    assert (least[0][known] <= lowest + 1e-9).all()
    assert np.median(lowest - least[0][known]) < np.median(abs(lowest)) / 2


def test_a_billion_topologies_need_no_list():
    case = gp.cases.ieee24().assign(voll=1.0)
    case = gp.add_forecast_errors(case, pd.DataFrame({"g23": 3 * ERRORS}))
    plan = gp.plan_central(case, secure(0.2, 0.1), time_limit=2)
    assert plan.certificate.passed
    assert plan.objective <= plan.bound < 0
    with pytest.raises(gp.CaseError, match="lists every topology"):
        gp.plan_welfare(case, secure(0.2, 0.1), method="big-m")


@pytest.mark.filterwarnings("ignore:The plan is verified")
@pytest.mark.parametrize("method", ["auto", "big-m"])
def test_a_useless_corridor_stays_unbuilt_and_costs_nothing(method):
    case = one_farm(ERRORS, nodes={"coast": {}, "city": {"load": 300}, "nowhere": {}})
    corridor = line("city", "nowhere", 1, line="spur", kind="circuit", cost=1)
    plan = gp.plan_welfare(offer(case, corridor), secure(0.2, 0.5), method=method)
    assert plan.built.empty
    assert plan.data["flow"].sel(line="tie").item() == pytest.approx(76.5)


def test_a_controllable_line_keeps_its_plain_limit():
    lines = {"tie": line("coast", "city", 100), "cable": line("coast", "city", 40, None)}
    plan = gp.clear(one_farm(ERRORS, lines=lines), secure(0.2, 0.5))
    assert values(plan, "flow") == pytest.approx([76.5, 40])


def test_the_slack_decides_which_lines_carry_the_errors():
    nodes = {"coast": {"load": 100}, "city": {"load": 300}}
    units = {"wind": unit("coast", 400, 0), "gas": unit("city", 400, 50)}
    case = one_farm(ERRORS, nodes=nodes, units=units)
    for slack, share in ((None, 0.75), ("city", 1), ("coast", 0)):
        plan = gp.clear(case, secure(0.2, 0.5, slack=slack))
        assert values(plan, "flow") == pytest.approx(100 - share * 21 - 2.5)
    assert plan.reliability(pd.DataFrame({"wind": [50.0]})).item() == 1
    assert plan.reliability(pd.DataFrame({"wind": [50.0]}), slack="city").item() == 0


def test_errors_vary_by_year_and_period_and_vanish_at_night():
    shares = pd.DataFrame({"wind": [0.5, 0.5, 0]}, index=["a", "b", "night"])
    units = {
        "wind": unit("coast", 400, 0),
        "coal": unit("coast", 400, 9),
        "gas": unit("city", 400, 50),
    }
    case = one_farm(
        ERRORS, units=units, years=[1, 2], periods=list(shares.index), availability=shares
    )
    size = xr.DataArray([[1, 2, 2], [0.5, 1, 1]], [case.year, case.period])
    case = gp.add_forecast_errors(case, size * case.forecast_error.sel(unit=["wind"]))
    flows = values(gp.clear(case, secure(0.2, 0.5)), "flow")
    assert flows == pytest.approx(97.5 - 21 * np.array([[1, 2, 0], [0.5, 1, 0]]))


def test_an_extendable_line_grows_by_the_margin():
    tie = line("coast", "city", 0, extendable=True, capital_cost=10)
    for planner in (gp.plan_central, gp.plan_welfare):
        plan = planner(one_farm(ERRORS, lines={"tie": tie}), secure(0.2, 0.5))
        assert values(plan, "line_capacity") == pytest.approx(200 + 21 + 2.5)


def test_cournot_firms_trade_within_the_safe_limit():
    units = {
        "wind": unit("coast", 400, 0),
        "gas": unit("city", 400, 20, firm="one", emission_rate=1),
        "town": buyer("city", 200),
    }
    case = one_farm(ERRORS, nodes=["coast", "city"], units=units)
    market = gp.Market(competition="cournot", carbon_price=10, security=gp.Wasserstein(0.2, 0.5))
    gas = (200 - 76.5 - 30) / 2
    assert values(gp.clear(case, market), "dispatch") == pytest.approx([76.5, gas, -76.5 - gas])


def test_curtailment_costs_money_and_sets_the_price():
    plan = gp.clear(one_farm(ERRORS).assign(curtailment_cost=("unit", [60, 0])), secure(0.2, 0.5))
    assert values(plan, "curtailment") == pytest.approx([123.5, 0])
    assert values(plan, "price") == pytest.approx([-60, 50])
    assert plan.cost == pytest.approx(60 * 123.5 + 50 * 223.5)


def test_an_extendable_farm_pays_for_curtailing_what_it_builds():
    wind = unit("coast", 0, 0, extendable=True, capital_cost=1, curtailment_cost=60)
    shares = pd.DataFrame({"wind": [1, 0.5]}, index=[1, 2])
    units = {"wind": wind, "gas": unit("city", 400, 50)}
    plan = gp.clear(one_farm(ERRORS, units=units, periods=[1, 2], availability=shares))
    # Beyond 100 MW, a MW saves 25 in one period and is curtailed for 60 in the other.
    assert values(plan, "unit_capacity")[0] == pytest.approx(100)


def test_reliability_counts_the_samples_in_which_all_limits_hold():
    system, rule = System.random(0, years=2), gp.Wasserstein(0.3, 0.05)
    plan = gp.plan_welfare(system.case(), gp.Market(security=rule))
    errors = np.random.default_rng(1).normal(0, 8, (500, 2))
    shares = plan.reliability(pd.DataFrame(errors, columns=["u0", "u1"]))
    assert shares.dims == ("year", "period")
    for year in range(2):
        built = plan.built[plan.built["year"] <= year]["asset"].tolist()
        factors, _, limits = system.grid(tuple(built.count(f"l{k}") for k in range(5)), year)
        flows = factors @ plan.data["dispatch"].values[year, 0] + errors @ factors[:, :2].T
        assert 0.3 < shares[year].item() == (abs(flows) <= limits).all(axis=1).mean() < 1


def test_the_certificate_catches_a_model_that_is_not_safe(monkeypatch):
    monkeypatch.setattr(_model, "add_security", lambda *_: None)
    with pytest.raises(gp.SolverError, match=r"chance_constraint [1-9]"):
        gp.clear(one_farm(ERRORS), secure(0.2, 0.5))


@pytest.mark.parametrize("solve", [gp.clear, gp.plan_central, gp.plan_welfare])
@pytest.mark.parametrize("most", [0, np.inf])
def test_a_radius_that_no_dispatch_can_meet_names_the_line(solve, most, monkeypatch):
    monkeypatch.setattr(_security, "_WORTH_LISTING", most)
    lines = {"tie": line("coast", "city", 500), "thin": line("city", "farm", 20)}
    case = one_farm(ERRORS, nodes={"coast": {}, "city": {"load": 300}, "farm": {}}, lines=lines)
    case = offer(case, {"line": "tie", "kind": "circuit", "cost": 1})
    with pytest.raises(gp.InfeasibleError, match="chance constraint at line 'thin'"):
        solve(case, secure(0.1, 3))


def test_a_hopeless_search_among_many_topologies_ends_and_names_a_line(monkeypatch):
    case = gp.add_forecast_errors(gp.cases.garver(), pd.DataFrame({"g6": 500 * ERRORS}))
    with pytest.raises(gp.InfeasibleError, match="chance constraint at line"):
        gp.plan_central(case, secure(0.1, 100))
    monkeypatch.setattr(_incumbent, "PATIENCE", 1.5)
    with pytest.raises(gp.SolverError, match=r"None of the .* chance constraint at line"):
        gp.plan_central(case, secure(0.1, 0.1))


def test_load_that_plain_limits_cannot_serve_is_not_blamed_on_the_radius():
    case = one_farm(ERRORS, nodes={"coast": {}, "city": {"load": 600}})
    with pytest.raises(gp.InfeasibleError, match="100 MW of load cannot be served at node 'city'"):
        gp.clear(case, secure(0.2, 0.5))


def test_an_imported_network_keeps_the_margin(networks):
    case = gp.read(networks / "storage-hvdc.nc")
    farms = [name for name in case.unit.values if "Wind" in name]
    errors = pd.DataFrame(np.random.default_rng(0).normal(0, 20, (20, len(farms))), columns=farms)
    case = gp.add_forecast_errors(case, errors)
    plain, safe = (gp.plan_central(case, market) for market in (None, secure(0.1, 0.1)))
    assert safe.cost > plain.cost
    assert plain.reliability(errors).min() < 0.9 <= safe.reliability(errors).min()


def test_reconductoring_and_circuits_exclude_each_other_over_the_years():
    load = xr.DataArray([[130.0], [260.0]], [("year", [1, 2]), ("node", ["city"])])
    units = {"wind": unit("coast", 400, 0), "gas": unit("city", 400, 50)}
    case = one_farm(ERRORS, units=units, years=[1, 2], node_load=load, discount_rate=0.25)
    steps = {"kind": "reconductor", "capacity": 90, "step": 15, "cost": 100, "cost_per_mw": 10}
    circuits = {"kind": "circuit", "count": 2, "cost": 2500}
    plan = gp.plan_welfare(
        offer(case, {"line": "tie"} | steps, {"line": "tie"} | circuits), secure(0.2, 0.5)
    )

    def cost(added, paid):
        gas = np.array([130, 260]) - (76.5 + np.array(added))
        return [1, 0.8] @ (50 * gas.clip(min=0) + np.diff(paid, prepend=0))

    counts = list(itertools.combinations_with_replacement(range(3), 2))
    options = [cost(100 * np.array(n), 2500 * np.array(n)) for n in counts]
    for size, since in itertools.product(range(15, 91, 15), np.array([[1, 1], [0, 1]])):
        options.append(cost(size * since, (100 + 10 * size) * since))
    assert plan.cost == pytest.approx(min(options))
    assert plan.built["kind"].nunique() == 1


def test_what_the_constraint_cannot_use_is_pointed_out():
    case, market = gp.cases.garver_wind(1), gp.Market(security=gp.Wasserstein(0.1, 0.01))
    case = case.drop_dims("upgrade").assign(voll=1000.0)
    with pytest.warns(UserWarning, match="security changes nothing"):
        gp.clear(case.drop_vars("reactance"), market)
    spread = xr.where(case["unit"] == case["unit"][0], 5.0, np.nan)
    with (
        pytest.warns(UserWarning, match="leaves out the forecast_deviation"),
        suppress(gp.InfeasibleError),
    ):
        gp.clear(case.assign(forecast_deviation=spread), market)
    with pytest.warns(UserWarning, match="method and solver change nothing"):
        gp.plan_welfare(case, tariffs=gp.Tariffs(), method="big-m")
