"""Each fault gets an error that names the thing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_cases import buyer, line, offer, two_nodes, unit

import gridplan as gp


def series(*values):
    return xr.DataArray(list(values), dims="period")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"unit_node": ("unit", ["north", "soutH"])},
            "unknown node 'soutH' at unit 'gas'.*'south'",
        ),
        ({"to_node": ("line", ["east"])}, "unknown node 'east' at line 'tie'"),
        ({"to_node": ("line", ["north"])}, "from_node equals to_node at line 'tie'"),
        ({"unit": ["coal", "coal"]}, "Duplicate unit name 'coal'"),
        ({"availability": series(1, np.nan)}, "availability is NaN at unit 'coal', period 2"),
        ({"node_load": series(np.inf, 1)}, "load is inf at node 'north', period 1"),
        ({"bid": series(5, np.nan)}, "bid is NaN at unit 'coal', period 2"),
        ({"reactance": 0.0}, "reactance is zero at line 'tie'"),
        ({"reactance": np.nan, "line_component": "Line"}, "reactance is NaN at line 'tie'"),
        ({"line_capacity": -1}, "line_capacity is -1 at line 'tie'.*0 or more"),
        ({"unit_capacity": "lots"}, "unit_capacity must be"),
        ({"unit_capacity": series(1, 2)}, "unit_capacity cannot vary over 'period'"),
        ({"marginal_costs": 1}, "Unknown variable 'marginal_costs'.*'marginal_cost'"),
        ({"min_output": 0.9, "availability": 0.5}, "min_output is above availability"),
        ({"demand_slope": 1}, "demand_slope does not apply to a generator"),
        ({"bid": 9}, "marginal_cost does not apply to a consumer"),
        ({"line_efficiency": 0.9}, "line_efficiency does not apply to a line with a reactance"),
        ({"unit_active": np.nan}, "unit_active must be true or false"),
        ({"period_weight": 0}, "period_weight is 0"),
        ({"year": [2031, 2030]}, "rising order"),
        ({"probability": ("scenario", [0.5, 0.6])}, "probability sums to 1.1"),
        ({"discount_rate": 0.1, "year_weight": 2}, "discount_rate is given beside"),
        ({"unit_capacity": -1, "line_capacity": -1}, "2 problems"),
    ],
)
def test_bad_case(change, message):
    with pytest.raises(gp.CaseError, match=message):
        gp.clear(two_nodes(periods=[1, 2]).assign(change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lines": {"x": {"from_node": "north", "to_node": "south"}}}, "'capacity' is missing"),
        ({"units": {"g": unit("north", None, 1)}}, "row g: capacity is blank"),
        ({"units": {"g": unit("north", 1, 1, rampup=1)}}, "unknown column 'rampup'.*'ramp_up'"),
        ({"loads": 1}, "Unknown parameter 'loads'.*load'"),
        ({"units": {"g": unit("north", 0, 1, capital_cost=1)}}, "no column 'extendable'"),
        ({"capacity": 1}, "Unknown parameter 'capacity'.*_capacity'"),
        ({"load": [1, 2]}, "load has no labels"),
        ({"load": pd.DataFrame({"east": [1]}, index=[1])}, "node 'east'"),
        (
            {"periods": [1, 2], "load": pd.DataFrame({"south": [1]}, index=[1])},
            "no value for period '2'",
        ),
        ({"periods": pd.DataFrame({"block": list("xyx")})}, "periods together"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(gp.CaseError, match=message):
        two_nodes(**change)


NEW = {"line": "new", "from_node": "north", "to_node": "south"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"line": "tye"}, "row 0: unknown line 'tye'. Did you mean 'tie'"),
        ({"kind": "circiut"}, "Unknown kind 'circiut'.*'circuit'"),
        ({"costs": 1}, "unknown column 'costs'.*'cost'"),
        ({"cost": np.nan}, "neither cost nor annual_cost"),
        ({"cost": "a lot"}, "row 0: cost is 'a lot'"),
        ({"cost": -1}, "upgrade_cost is -1"),
        ({"count": 1.5}, "count is not a whole number"),
        ({"capacity": -5}, "upgrade_capacity is -5"),
        ({"reactance": 0}, "upgrade_reactance is 0"),
        ({"kind": "rebuild"}, "capacity is missing"),
        ({"kind": "rebuild", "capacity": 9, "count": 2}, "count does not apply"),
        ({"kind": "reconductor", "capacity": 9, "reactance": 1}, "reactance does not apply"),
        ({"from_node": "north", "to_node": "east"}, "line 'tie' joins 'north', 'south'"),
        (NEW, "capacity is missing"),
        (NEW | {"capacity": 9, "to_node": "east"}, "unknown node 'east'"),
        (NEW | {"capacity": 9, "kind": "reconductor"}, "no line to reconductor"),
    ],
)
def test_bad_upgrade(change, message):
    with pytest.raises(gp.CaseError, match=message):
        offer(two_nodes(), {"line": "tie", "kind": "circuit", "cost": 1} | change)


def test_an_asset_whose_label_was_dropped_does_not_vanish():
    with pytest.raises(gp.CaseError, match="no line labels"):
        gp.clear(two_nodes().squeeze(drop=True))
    assert gp.clear(two_nodes().squeeze()).cost == pytest.approx(3400)


def test_upgrades_that_clash():
    row = {"upgrade": "x", "line": "tie", "kind": "circuit", "cost": 1}
    with pytest.raises(gp.CaseError, match="Duplicate upgrade name 'x'"):
        offer(offer(two_nodes(), row), row)
    with pytest.raises(gp.CaseError, match="continuously extendable"):
        offer(two_nodes(line_extendable=True), row)
    with pytest.raises(gp.CaseError, match="changes over the years"):
        offer(two_nodes(years=[1, 2]).assign(line_capacity=("year", [50, 10])), row)
    with pytest.warns(UserWarning, match="'new' will be controllable"):
        offer(two_nodes(), row | NEW | {"capacity": 9})
    with pytest.warns(UserWarning, match="'x' can never be built"):
        offer(two_nodes(), row | {"first_year": 2040})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"upgrade": "c"}], "no upgrade 'c'"),
        ([{"upgrade": "a", "count": 3}], "0 to 2 times"),
        ([{"upgrade": "a"}, {"upgrade": "b", "year": 2}], "row 1: 'b' is a second upgrade"),
        ([{"upgrade": "b", "year": 1}], "cannot be built before 2"),
        ([{"upgrade": "a", "year": 5}], "no year 5"),
        ([{"upgrade": "b", "year": 2, "capacity": 1}], "are 90 MW"),
        ([{"upgrade": "a", "capacity": 80}], "are 40 MW"),
        ([{"asset": "tie"}], "names no upgrade"),
        ([{"asset": "gas", "kind": "unit", "capacity": 1}], "not extendable"),
    ],
)
def test_bad_built_table(rows, message):
    case = offer(
        two_nodes(years=[1, 2]),
        {"upgrade": "a", "line": "tie", "kind": "circuit", "count": 2, "cost": 1},
        {
            "upgrade": "b",
            "line": "tie",
            "kind": "rebuild",
            "capacity": 90,
            "cost": 1,
            "first_year": 2,
        },
    )
    with pytest.raises(gp.CaseError, match=message):
        gp.clear(case, built=pd.DataFrame(rows))


COURNOT = gp.Market(competition="cournot")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: gp.Market(competition="cornot"), "Did you mean 'cournot'"),
        (lambda c: gp.Market(carbon_price=-1), "carbon_price must be"),
        (lambda c: gp.plan_welfare(c, method="serch"), "Did you mean 'search'"),
        (lambda c: gp.plan_welfare(c, solver="higs"), "Did you mean 'highs'"),
        (lambda c: gp.plan_welfare(c, damage_cost=np.nan), "damage_cost must be"),
        (lambda c: gp.plan_welfare(c, gap=-1), "gap must be"),
        (lambda c: gp.plan_welfare(c, time_limit="1h"), "time_limit must be"),
        (lambda c: gp.plan_welfare(c, "cournot"), "market must be a gp.Market"),
        (lambda c: gp.plan_welfare("case.nc"), "gp.read"),
        (lambda c: gp.plan_welfare(c, damge_cost=1), "Did you mean 'damage_cost'"),
        (lambda c: gp.clear(c, timelimit=1), "Did you mean 'time_limit'"),
        (lambda c: gp.Market(carbon_tax=1), "Did you mean 'carbon_price'"),
        (lambda c: gp.cases.garver(redispatch="no"), "redispatch must be"),
        (lambda c: gp.plan_welfare(c, damage_cost=1, method="single-level"), "does not apply"),
        (
            lambda c: gp.plan_welfare(c, damage_cost=1, method="sos1", solver="highs"),
            "solver='scip'",
        ),
        (lambda c: gp.plan_welfare(c, method="strong-duality", solver="highs"), "solver='scip'"),
        (lambda c: gp.clear(c, solver="scip"), "solver='highs'"),
        (lambda c: gp.plan_central(gp.cases.three_node(), solver="highs"), "solver='clarabel'"),
        (lambda c: gp.plan_central(c, COURNOT), "damage_cost"),
        (lambda c: gp.plan_central(c, gp.Market(carbon_price=1)), "damage_cost"),
        (lambda c: gp.clear(c, COURNOT), "needs firms"),
        (lambda c: gp.clear(c.assign(unit_firm="x"), COURNOT), "demand slope at node 'north'"),
    ],
)
def test_bad_option(call, message):
    with pytest.raises(ValueError, match=message):
        call(offer(two_nodes(), {"line": "tie", "kind": "circuit", "cost": 1}))


def test_a_price_on_emissions_that_nobody_has_is_pointed_out():
    with pytest.warns(UserWarning, match="No unit has an emission_rate"):
        gp.clear(two_nodes(emission_rate=0), gp.Market(carbon_price=5))


@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.parametrize(
    ("solve", "short"), [(gp.clear, 60), (gp.plan_central, 20), (gp.plan_welfare, 20)]
)
def test_load_that_cannot_be_served_is_located(solve, short, elastic):
    case = two_nodes(
        periods=["day", "night"], load=pd.DataFrame({"south": [9, 300]}, ["day", "night"])
    )
    case = gp.add_units(case, {"town": buyer("north", 50)} if elastic else {})
    case = offer(case, {"line": "tie", "kind": "circuit", "cost": 1})
    with pytest.raises(gp.InfeasibleError, match=f"{short} MW .* node 'south', period 'night'"):
        solve(case, damage_cost=5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nodes": {"north": {}, "south": {}, "bare": {"load": 5}}}, "5 MW .* node 'bare'"),
        ({"units": None, "lines": None}, "100 MW .* node 'south'"),
        ({"min_output": pd.Series({"coal": 0.5})}, "60 MW of forced supply .* node 'north'"),
        ({"emission_cap": 30}, "emission-cap is missed by 10"),
        ({"unit_setpoint": pd.Series({"gas": 900})}, "unit 'gas'.* setpoint"),
        (
            {"storage": {"s": {"node": "north", "capacity": 1, "hours": 9, "level_min": 1}}},
            "storage 's'",
        ),
    ],
)
def test_other_causes_of_infeasibility_are_named(change, message):
    with pytest.raises(gp.InfeasibleError, match=f"(?i){message}"):
        gp.clear(two_nodes(**change))


@pytest.mark.parametrize("solve", [gp.clear, gp.plan_central])
def test_an_unbounded_market_is_refused(solve):
    units = {"g": unit("north", np.inf, 1), "d": buyer("north", 5, slope=0)}
    case = two_nodes(units=units, lines={"tie": line("north", "south", 200)})
    with pytest.raises(gp.CaseError, match="unbounded"):
        solve(offer(case, {"line": "tie", "kind": "circuit", "cost": 1}))
