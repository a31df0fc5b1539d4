"""Feeders and their local markets, against published figures, PyPSA and the paper's equations."""

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from small_cases import line, offer, two_nodes, unit, values
from three_levels import HOURS, RATE, System

import gridplan as gp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PRICED = gp.Market(imbalance_price=30)


def grid(**changes):
    return gp.build_case(**{"nodes": ["a"], "units": {"g": unit("a", 100, 20)}} | changes)


def stub(resistance=1.0, units=None, load=1.0):
    """One line of so many ohms at 10 kV, which is a hundredth as many p.u."""
    lines = {"l": {"from_node": "s", "to_node": "e", "resistance": resistance, "reactance": 0}}
    return {"lines": lines, "nodes": {"e": {"load": load}}, "units": units, "voltage": 10}


def sent(load, resistance=0.01):
    """What enters a resistive line at 1 p.u., from p - r p² = load."""
    return (1 - np.sqrt(1 - 4 * resistance * load)) / (2 * resistance)


@pytest.mark.parametrize("market", [None, PRICED])
def test_the_33_bus_feeder_has_its_published_losses_and_voltage(market):
    data = gp.clear(gp.add_feeder(grid(), "a", gp.cases.ieee33_feeder()), market).data.squeeze()
    assert data["local_losses"] * 1000 == pytest.approx(202.68, abs=0.005)
    assert data["local_voltage"].min() == pytest.approx(0.9131, abs=5e-5)
    assert data["local_voltage"].idxmin() == "a/18"
    assert data["nomination"] == pytest.approx(3.715)
    assert data["actual_injection"] == pytest.approx(3.715 + 0.20268, abs=1e-5)
    assert data["cone_slack"].max() < 1e-9
    assert np.allclose(data["ac_voltage"], data["local_voltage"], atol=1e-9)
    assert data["dispatch"] == pytest.approx(3.715)


def test_a_local_price_is_the_imbalance_price_with_marginal_losses():
    plan = gp.clear(gp.add_feeder(grid(), "a", stub()), PRICED)
    assert values(plan, "local_price") == pytest.approx([30, 30 / np.sqrt(1 - 0.04)])
    assert values(plan, "imbalance_cost") == pytest.approx(30 * (sent(1) - 1))
    assert values(plan, "wholesale_welfare") == pytest.approx(-20 - 30 * (sent(1) - 1))


@pytest.mark.parametrize("seed", range(3))
def test_both_markets_follow_the_papers_equations(seed):
    system, price = System.random(seed), 25
    data = gp.clear(system.case(), gp.Market(imbalance_price=price)).data.squeeze("period")
    for year, growth in enumerate(system.growth):
        now, change = data.isel(year=year), 0.0
        for feeder in system.feeders:
            own = now.sel(feeder=str(feeder.node))
            taken, prices, worth = feeder.clear(growth, own["nomination"].item(), price)
            assert own["actual_injection"] == pytest.approx(taken, abs=1e-4)
            names = [f"{feeder.node}/{k}" for k in (1, 2, 3)]
            assert np.allclose(now["local_price"].sel(local_node=names), prices, atol=2e-3)
            units = [f"{feeder.node}/{kind}{k}" for kind in "gd" for k in (1, 2, 3)]
            change += worth + feeder.prices.ravel() @ now["dispatch"].sel(unit=units).values
        surplus, rent, imbalance = system.year(year, (0, 0, 0), price) / (1 + RATE) ** year
        assert now["wholesale_welfare"] == pytest.approx(surplus + rent - imbalance, rel=1e-5)
        overall = surplus + rent - imbalance + HOURS * change / (1 + RATE) ** year
        assert now["overall_welfare"] == pytest.approx(overall, rel=1e-5)


def test_revised_bids_reach_only_the_local_market():
    units = {
        "pv": unit("e", 3, 0, revised_availability=0.5),
        "d": {"node": "e", "capacity": 1, "bid": 10},
    }
    case = gp.add_feeder(
        grid(node_load=10), "a", stub(0, units), revised_load={"e": 1.25}, revised_bid={"d": 45}
    )
    data = gp.clear(case, PRICED).data.squeeze()
    assert data["nomination"] == pytest.approx(1 - 3)
    assert data["actual_injection"] == pytest.approx(1.25 + 1 - 1.5)
    assert data["local_dispatch"].values == pytest.approx([np.nan, 1.5, -1], nan_ok=True)


def test_the_carbon_price_reaches_the_local_market():
    case = gp.add_feeder(grid(), "a", stub(units={"diesel": unit("e", 1, 25, emission_rate=1)}))
    cheap, dear = (
        gp.clear(case, gp.Market(imbalance_price=30, carbon_price=tax)) for tax in (0, 10)
    )
    assert values(cheap, "imbalance_cost") == pytest.approx(0, abs=1e-7)
    assert values(dear, "actual_injection") == pytest.approx(sent(1))
    assert values(
        gp.plan_central(case, PRICED, damage_cost=10), "actual_injection"
    ) == pytest.approx(sent(1))


def test_limits_on_the_interface_the_lines_and_the_voltage_bind():
    feeder, case = stub(units={"pv": unit("e", 9, 0)}), grid(node_load=20)

    def cleared(**limits):
        return gp.clear(gp.add_feeder(case, "a", feeder, **limits), PRICED).data.squeeze()

    assert cleared(export_limit=2)["nomination"] == pytest.approx(-2)
    for limits in ({"local_line_capacity": 3}, {"reverse_capacity": 3, "local_line_capacity": 1}):
        assert cleared(**limits)["local_dispatch"][1] == pytest.approx(1 + 3)
    # Without losses the squared voltage rises by 2 r p.
    high = cleared(voltage_max=1.02)
    assert high["local_dispatch"][1] == pytest.approx(1 + (1.02**2 - 1) / 0.02)
    assert high["local_voltage"].max() <= 1.02
    assert high["cone_slack"] < 1e-8
    dear = stub(units={"diesel": unit("e", 9, 90)}, load=5)
    low = gp.clear(gp.add_feeder(case, "a", dear, voltage_min=0.98), PRICED).data.squeeze()
    assert low["actual_injection"] == pytest.approx(2)
    assert low["local_price"][1] == pytest.approx(90)


def test_reactive_power_is_sold_at_its_price():
    units = {"pv": unit("e", 0, 0, reactive_min=-0.5, reactive_max=0.5)}
    for price in (10, -10):
        case = gp.add_feeder(grid(), "a", stub(units=units), reactive_price=price)
        plan = gp.clear(case, PRICED)
        assert values(plan, "reactive_injection") == pytest.approx(-np.sign(price) / 2)
        assert values(plan, "reactive_cost") == pytest.approx(-5)
        assert values(plan, "local_reactive_price")[0] == pytest.approx(price)


def test_burning_power_is_reported():
    case = gp.add_feeder(grid(), "a", stub(), revised_load={"e": 0.5})
    with pytest.warns(UserWarning, match="not exact at feeder 'a'.*0.49 MVA"):
        data = gp.clear(case, PRICED).data.squeeze()
    assert data["actual_injection"] == pytest.approx(1)
    assert data["ac_injection"] == pytest.approx(sent(0.5))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("slope", [0, 1])
def test_tied_bids_give_the_nomination_with_the_least_imbalance(order, slope):
    units = {
        "g": unit("a", 100, 20),
        "d": {"node": "a", "capacity": 10, "bid": 90, "demand_slope": slope},
    }
    case = gp.add_feeder(
        grid(units=units),
        "a",
        stub(0, {"chp": unit("e", 4, 20, revised_availability=0.5, revised_min_output=0.5)}),
    )
    case = case.isel(unit=slice(None, None, order))
    for plan in (
        gp.clear(case, PRICED),
        gp.plan_central(case, PRICED),
        gp.plan_merchant(case, PRICED),
    ):
        assert values(plan, "nomination") == pytest.approx(-1)
        assert values(plan, "imbalance_cost") == pytest.approx(0, abs=1e-6)


def test_damage_settles_a_tie_before_the_imbalance_does():
    chp = unit("e", 4, 20, emission_rate=1, revised_availability=0.5, revised_min_output=0.5)
    case = gp.add_feeder(grid(node_load=10), "a", stub(0, {"chp": chp}))
    assert values(gp.clear(case, PRICED, damage_cost=1), "nomination") == pytest.approx(1)


def test_a_local_bid_at_the_imbalance_price_meets_the_nomination():
    case = gp.add_feeder(grid(), "a", stub(units={"chp": unit("s", 4, 30)}))
    assert values(gp.clear(case, PRICED), "imbalance_cost") == pytest.approx(0, abs=1e-6)


def test_parameters_vary_by_year_in_tables_and_keywords(tmp_path):
    case = grid(years=[2030, 2035])
    (tmp_path / "nodes.csv").write_text("Node;Year;Load kW\ne;2030;500,0\ne;2035;1500,0\ns;;0\n")
    by_table = gp.add_feeder(case, "a", stub() | {"nodes": tmp_path / "nodes.csv"})
    loads = pd.DataFrame({"e": [0.5, 1.5]}, pd.Index([2030, 2035], name="year"))
    assert by_table.equals(gp.add_feeder(case, "a", stub(), load=loads))
    assert values(gp.clear(by_table, PRICED), "actual_injection") == pytest.approx(
        [sent(0.5), sent(1.5)]
    )


def test_a_table_of_lines_may_hold_the_loads_and_run_either_way():
    tables = gp.cases.ieee33_feeder()
    lines = tables["lines"].assign(
        load_kw=1000 * tables["nodes"]["load"].values,
        load_kvar=1000 * tables["nodes"]["reactive_load"].values,
    )
    case = gp.add_feeder(grid(), "a", lines, voltage=12.66)
    turned = tables["lines"].rename(columns={"from_node": "to_node", "to_node": "from_node"})
    case = gp.add_feeder(case, "a", tables | {"lines": turned[::-1]})
    plan = gp.clear(case, PRICED)
    assert list(plan.data["feeder"]) == ["a", "a 2"]
    assert values(plan, "local_losses") == pytest.approx([0.202677] * 2, abs=1e-6)


@pytest.mark.parametrize("price", [50, 1e4])
@pytest.mark.parametrize("size", [0.5, np.inf])
def test_a_feeder_without_limits_at_any_price(price, size):
    units = {
        "pump": {"node": "e", "capacity": size, "bid": 60, "demand_slope": 80},
        "pv": unit("e", 1, 0),
    }
    plan = gp.clear(gp.add_feeder(grid(), "a", stub(units=units)), gp.Market(imbalance_price=price))
    assert values(plan, "actual_injection") == pytest.approx(0.5)


def test_a_workbook_a_folder_and_keywords_give_the_same_feeder(tmp_path):
    tables = {
        "lines": pd.DataFrame([branch("s", "e")]),
        "nodes": pd.DataFrame({"node": ["e"], "load": 1.5}),
    }
    tables["units"] = pd.DataFrame([unit("e", 1, 3, name="pv")])
    with pd.ExcelWriter(tmp_path / "f.xlsx") as book:
        for name, table in tables.items():
            table.to_excel(book, sheet_name=name.title(), index=False)
            table.to_csv(tmp_path / f"{name}.csv", index=False)
    case, shared = grid(years=[2030, 2035]), {"voltage": 11, "import_limit": {2030: 4, 2035: 6}}
    expected = gp.add_feeder(case, "a", tables.pop("lines"), **tables, **shared)
    assert expected["local_node_load"].sum() == 1.5
    assert expected["import_limit"].values.ravel().tolist() == [4, 6]
    for path in (tmp_path, tmp_path / "f.xlsx"):
        assert gp.add_feeder(case, "a", path, **shared).equals(expected)


def test_a_bare_pypsa_feeder_and_its_file(tmp_path):
    n = pypsa.Network()
    n.add("Bus", ["s", "e"], v_nom=10)
    n.add("Line", "l", bus0="s", bus1="e", r=1, x=1e-9)
    assert values(gp.clear(gp.add_feeder(grid(), "a", n)), "nomination") == 0
    n.add("Generator", "pv", bus="e", p_set=0.6)
    n.export_to_netcdf(tmp_path / "n.nc")
    plan = gp.clear(gp.add_feeder(grid(node_load=5), "a", tmp_path / "n.nc"))
    assert values(plan, "actual_injection") == pytest.approx(sent(-0.6))
    with pytest.raises(gp.CaseError, match="has its own 'voltage'"):
        gp.add_feeder(grid(), "a", n, voltage=11)


def network():
    n = pypsa.Network()
    n.set_snapshots([1, 2])
    n.add("Bus", ["farm", "street"], v_nom=20)
    n.add("Bus", "station", v_nom=110, v_mag_pu_set=1.02)
    n.add("Transformer", "t", bus0="station", bus1="street", r=0.005, x=0.1, s_nom=25, model="pi")
    n.add(
        "Line", "cable", bus0="farm", bus1="street", type="NA2XS2Y 1x185 RM/25 12/20 kV", length=9
    )
    n.add("Line", "open", bus0="farm", bus1="street", r=1, x=1, active=False)
    n.add("Generator", "grid", bus="station", control="Slack")
    n.add("Generator", "pv", bus="farm", p_nom=2, p_set=[0.5, 2], q_set=0.1)
    n.add("Load", "homes", bus="street", p_set=[3, 1], q_set=[1, 0.2])
    n.add("ShuntImpedance", "bank", bus="street", b=1e-3, g=1e-5)
    return n


def test_a_pypsa_feeder_has_pypsas_power_flow():
    n = network()
    case = gp.add_feeder(grid(periods=[1, 2], node_load=5), "a", n, name="town")
    data = gp.clear(case, PRICED).data.squeeze("year")
    n.pf(x_tol=1e-10)
    for name in ("local_voltage", "ac_voltage"):
        assert np.allclose(data[name], n.buses_t.v_mag_pu, rtol=0, atol=1e-9)
    assert np.allclose(data["actual_injection"].squeeze(), n.buses_t.p["station"], atol=1e-6)
    assert np.allclose(data["reactive_injection"].squeeze(), n.generators_t.q["grid"], atol=1e-6)


def test_what_a_pypsa_feeder_cannot_have_is_refused():
    case = grid(periods=[1, 2])
    for change, message in (
        (lambda n: n.add("StorageUnit", "b", bus="farm"), "StorageUnit 'b' is not supported"),
        (lambda n: n.add("Generator", "v", bus="farm", control="PV"), "holds a voltage"),
        (lambda n: n.add("Line", "ring", bus0="farm", bus1="street", x=1), "meshed"),
        (lambda n: n.set_snapshots([1, 2, 3]), "varies over the periods|NaN"),
    ):
        change(n := network())
        with pytest.raises(gp.CaseError, match=message):
            gp.add_feeder(case, "a", n)


def branch(start, end):
    return {"from_node": start, "to_node": end, "resistance": 1, "reactance": 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"lines": {"l": branch("s", "e"), "m": branch("e", "x"), "n": branch("x", "s")}},
            "Feeder 'a' is meshed: line 'a/n' closes",
        ),
        ({"lines": pd.DataFrame([branch("s", "e")] * 2)}, "meshed: line 'a/s-e 2'"),
        (
            {"lines": {"l": branch("s", "e"), "m": branch("x", "y")}},
            "Feeder 'a' is disconnected.*'a/x', 'a/y'",
        ),
        ({"nodes": {"ee": {"load": 1}}}, "disconnected.*'a/ee'"),
        ({"lines": {"l": branch("s", "e"), "m": branch("x", "e")}}, "root could be 's', 'x'"),
        ({"root": "q"}, "Feeder 'a': feeder_root names the unknown local_node 'a/q'"),
        ({"units": {"pv": unit("ee", 1, 0)}}, "unknown local_node 'a/ee' at unit 'a/pv'.*'a/e'"),
        ({"units": {"pv": unit("e", 1, 0, ramp_up=0.1)}}, "ramp_up does not apply"),
        ({"units": {"pv": unit("e", 1, 0, revised_bid=3)}}, "revised_bid does not apply"),
        ({"lines": {"l": branch("s", "e") | {"resistence": 1}}}, "Did you mean 'resistance'"),
        ({"root_voltage": 10}, "must be in p.u."),
        ({"voltage_max": 11}, "Give it in p.u."),
        ({"voltage": 10_000}, "must be in kV"),
        (
            {"lines": pd.DataFrame([branch(1, 2)]), "nodes": None, "load": {1: 0, 2: 1}},
            "years or names",
        ),
        ({"voltage": -1}, "feeder_voltage is -1"),
        ({"import_limt": 1}, "Did you mean 'import_limit'"),
        ({"voltage_max": 0.9}, "root_voltage is outside"),
        ({"lines": None}, "no table 'lines'"),
        ({"nodes": pd.DataFrame({"node": ["e"], "year": [1], "load": [1]})}, "one row for year 2"),
    ],
)
def test_a_bad_feeder_is_refused(changes, message):
    with pytest.raises(gp.CaseError, match=message):
        gp.add_feeder(grid(years=[1, 2]), "a", stub() | changes)


def test_an_unknown_node_or_voltage_is_refused():
    with pytest.raises(gp.CaseError, match="Feeder 'b' names the unknown node 'b'"):
        gp.add_feeder(grid(), "b", stub())
    with pytest.raises(gp.CaseError, match="nominal voltage"):
        gp.add_feeder(grid(), "a", gp.cases.ieee33_feeder()["lines"])


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"voltage_min": 0.91}, r"voltage_min at local node 'a/18': it is 0.91 p.u.*has 0.9036"),
        ({"local_line_capacity": 4}, "capacity at local line 'a/1-2': it is 4 MW"),
        ({"import_limit": 4.2}, "import_limit"),
        (
            {"local_line_resistance": pd.Series({2030: 0.1, 2040: 90}).rename_axis("year")},
            "beyond what any power flow",
        ),
    ],
)
def test_limits_that_no_dispatch_meets_name_the_feeder_the_year_and_the_place(limits, message):
    case = gp.add_feeder(grid(years=[2030, 2040]), "a", gp.cases.ieee33_feeder(), **limits)
    growth = xr.DataArray([1, 1.1], {"year": case["year"]})
    case = case.assign({name: growth * case[name] for name in ("local_node_load", "reactive_load")})
    for run in (gp.clear, gp.plan_merchant):
        with pytest.raises(gp.InfeasibleError, match=f"feeder 'a' in year 2040 .*{message}"):
            run(case, PRICED)


def test_a_nomination_outside_the_interface_limits_is_named():
    case = gp.add_feeder(grid(), "a", stub(load=3), revised_load={"e": 1}, import_limit=2)
    with pytest.raises(gp.InfeasibleError, match=r"feeder 'a'.* miss its import_limit .* by 1 MW"):
        gp.clear(case)


def test_what_does_not_go_with_feeders_says_so():
    case = gp.add_feeder(
        offer(two_nodes(), {"line": "tie", "kind": "circuit", "cost": 1}), "south", stub()
    )
    for run in (
        lambda: gp.plan_welfare(case, tariffs=gp.Tariffs()),
        lambda: gp.clear(case, tariffs={"tie": 1}),
        lambda: gp.plan_central(case, method="benders"),
        lambda: gp.plan_adequacy(case, voll=100),
        lambda: gp.adequacy_model(case, voll=100),
    ):
        with pytest.raises(gp.CaseError, match="with feeders"):
            run()
    with pytest.warns(UserWarning, match="no feeder"):
        gp.clear(two_nodes(), PRICED)


def test_a_plan_with_feeders_is_saved_and_exported(tmp_path):
    case = grid(nodes=["a", "b"], lines={"l": line("a", "b", 10)})
    plan = gp.plan_merchant(
        gp.add_feeder(case, "b", stub(units={"pv": unit("e", 0.25, 0)})), PRICED
    )
    plan.save(tmp_path / "plan.nc")
    again = gp.load(tmp_path / "plan.nc")
    assert again.data.equals(plan.data)
    assert again.options == plan.options
    assert gp.clear(again.case, PRICED).welfare == plan.welfare
    assert "lowest voltage" in str(again)
    assert plan.to_pypsa().optimize(include_objective_constant=False)[0] == "ok"


def test_a_file_of_nodes_must_name_them(tmp_path):
    (tmp_path / "lines.csv").write_text(
        "from_node,to_node,resistance,reactance\n1,2,1,1\n2,3,1,1\n"
    )
    (tmp_path / "nodes.csv").write_text(",load\n3,0.1\n2,0.2\n")
    with pytest.raises(gp.CaseError, match="needs a column of names"):
        gp.add_feeder(gp.cases.three_node(), "n1", tmp_path, voltage=12)
