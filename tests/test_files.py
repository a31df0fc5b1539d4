"""Tables as people save them, and gridplan's own files."""

from pathlib import Path

import netCDF4
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from small_cases import line, offer, two_nodes

import gridplan as gp

CLEAN = "line,kind,capacity,cost\n007,rebuild,80.5,1200\nNA,reconductor,10,3\nSüd,circuit,,2.25\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def case():
    return two_nodes(lines={name: line("north", "south", 40) for name in ("007", "NA", "Süd")})


def read(case, path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return gp.add_upgrades(case, path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("line,kind", " Line,KIND").replace("rebuild", "Rebuild"),
        "Candidates, 2030\n\n" + CLEAN + ",,,\n\n",
        CLEAN.replace("1200", '"1,200.00"'),
        GERMAN,
        GERMAN.replace("1200", "1.200"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(case, tmp_path, content):
    upgrades = read(case, tmp_path / "u.csv", content)
    assert list(upgrades["upgrade_line"].values) == ["007", "NA", "Süd"]
    assert list(upgrades["upgrade_cost"].values) == [1200, 3, 2.25]
    assert list(upgrades["upgrade_capacity"].fillna(0).values) == [80.5, 10, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "line;kind;cost\n007;circuit;1.200\n",
            r"row 2: cost is '1.200', and the file does not show",
        ),
        (CLEAN.replace("80.5", "80,5"), "row 2: 5 cells under 4 headers"),
        (CLEAN.replace("10,3", "ten,3"), "u.csv, row 3: capacity is 'ten'"),
        (CLEAN.replace("capacity", "capacty"), "Did you mean 'capacity'"),
        (CLEAN.replace("1200", "#N/A"), "row 2: cost is '#N/A'"),
        (CLEAN.replace("Süd", "Южная").encode("cp1251"), "not in a known text encoding"),
        ("", "no header row"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_row(case, tmp_path, content, message):
    with pytest.raises(gp.CaseError, match=message):
        read(case, tmp_path / "u.csv", content)


def test_a_code_page_is_not_guessed_silently(case, tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert "Süd" in read(case, tmp_path / "u.csv", CLEAN.encode("cp1252"))["upgrade_line"]


def test_a_workbook(case, tmp_path):
    book = openpyxl.Workbook()
    for row in (["Candidates"], [], ["Line", "Kind", "Annual cost"], ["007", "circuit", 1.125]):
        book.active.append(row)
    book.save(tmp_path / "u.xlsx")
    assert gp.add_upgrades(case, tmp_path / "u.xlsx")["upgrade_annual_cost"].item() == 1.125
    book.active["C4"] = "=1+1"
    book.save(tmp_path / "u.xlsx")
    with pytest.raises(gp.CaseError, match="C4: the formula has no stored result"):
        gp.add_upgrades(case, tmp_path / "u.xlsx")


def test_numbers_serve_as_names(tmp_path):
    table = pd.DataFrame({"line": ["1-2", "x"], "from_node": [None, 3], "to_node": [None, 6]})
    table = table.assign(kind="circuit", capacity=9, cost=1, reactance=0.1)
    table.to_csv(tmp_path / "u.csv")
    for source in (table, table.set_index(["line", "kind"]), tmp_path / "u.csv"):
        case = gp.add_upgrades(gp.cases.garver(), source)
        assert case["from_node"].sel(line="x") == "3"
        assert list(case["upgrade"].values[-2:]) == ["1-2 circuit 2", "x circuit"]


@pytest.mark.parametrize("make", [gp.cases.three_node, gp.cases.garver, two_nodes])
def test_a_plan_and_its_case_survive_saving(make, tmp_path):
    plan, path = gp.plan_welfare(make()), tmp_path / "plan.nc"
    plan.save(path)
    loaded = gp.load(path)
    assert loaded.summary().equals(plan.summary())
    assert loaded.built.equals(plan.built)
    assert (loaded.certificate, loaded.options) == (plan.certificate, plan.options)
    assert loaded.data.equals(plan.data)
    assert xr.load_dataset(path)["price"].identical(plan.data["price"])
    assert gp.read(path).identical(plan.case)
    plan.case.to_netcdf(tmp_path / "case.nc")
    assert gp.plan_welfare(gp.read(tmp_path / "case.nc")).welfare == pytest.approx(plan.welfare)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["case.nc", "plan.nc"]


def test_a_case_with_the_users_own_labels_and_notes_is_saved(tmp_path):
    case = two_nodes(periods=pd.to_timedelta([0, 1], "h"), unit_firm={"coal": "x"})
    case = case.assign_coords(region=("node", ["N", "S"])).assign_attrs(checked=True)
    gp.clear(case).save(tmp_path / "plan.nc")
    plan = gp.load(tmp_path / "plan.nc")
    assert list(plan.data["price"].groupby("region").mean(...).values) == [10, 50]
    assert (plan.case["period"] == case["period"]).all()
    assert list(plan.case["unit_firm"].values) == ["x", ""]


def test_series_by_year_and_period():
    rows = pd.MultiIndex.from_product([[2031, 2030], [1]], names=["year", "period"]).sort_values()
    load = pd.DataFrame({"south": [10.0, 20.0]}, rows)
    for table in (load, load.droplevel("period")):
        assert gp.clear(two_nodes(years=[2030, 2031], load=table)).cost == pytest.approx(300)


def test_format_1_still_opens():
    plan = gp.load(Path(__file__).parent / "saved" / "plan-format-1.nc")
    assert plan.welfare == pytest.approx(21829.5, abs=0.1)
    assert list(plan.built["capacity"]) == [12.2, 42.7]
    market = gp.Market(competition="cournot", carbon_price=25)
    again = gp.clear(plan.case, market, plan.built, damage_cost=50)
    xr.testing.assert_allclose(again.data[list(plan.data)], plan.data, atol=1e-3)


def test_a_saved_plan_keeps_its_tariffs_and_its_chance_constraint():
    plan = gp.load(Path(__file__).parent / "saved" / "tariffs-format-1.nc")
    market = gp.Market(security=gp.Wasserstein(**plan.options["security"]))
    assert market.security == gp.Wasserstein(0.5, 1, "cvar", "city", weights={"tie": (1, 2)})
    again = gp.clear(plan.case, market, plan.built, plan.tariffs)
    xr.testing.assert_allclose(again.data[list(plan.data)], plan.data, atol=1e-6)
    assert plan.data["volumetric_revenue"].item() == pytest.approx(250)
    assert plan.reliability(pd.DataFrame({"wind": [99, 101]})).item() == 0.5


def test_files_that_cannot_be_opened(tmp_path):
    path = tmp_path / "plan.nc"
    with pytest.raises(gp.CaseError, match="no file"):
        gp.load(path)
    gp.clear(two_nodes()).save(path)
    with netCDF4.Dataset(path, "a") as file:
        file.gridplan_format = 99
    with pytest.raises(gp.CaseError, match="Upgrade gridplan"):
        gp.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(gp.CaseError, match="not a whole netCDF file"):
        gp.read(path)


def test_names_stay_text_in_the_report(tmp_path):
    case = offer(two_nodes(), {"upgrade": "<b>x", "line": "tie", "kind": "circuit", "cost": 1})
    gp.plan_central(case).report(tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text()
    assert "&lt;b&gt;x" in page
    assert "1,801.00" in page
