"""Whole cases as folders, workbooks and netCDF files, and readers that are given anything."""

import contextlib
import random
import warnings
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from conftest import further
from small_cases import line, offer, two_nodes, unit
from test_matpower import TEXT

import gridplan as gp

SAVED = Path(__file__).parent / "saved"
FORMS = ("folder", "case.xlsx", "case.nc")
CASES = gp.cases
STUDIES = {
    "three_node": (CASES.three_node, lambda case: gp.plan_welfare(case, damage_cost=50)),
    "garver": (CASES.garver, gp.plan_central),
    "garver_fixed": (lambda: CASES.garver(False), gp.plan_central),
    "ieee24": (CASES.ieee24, None),
    "ieee118": (CASES.ieee118, gp.clear),
    "garver_wind": (
        lambda: CASES.garver_wind(2),
        lambda case: gp.plan_central(case, gp.Market(security=gp.Wasserstein(0.1, 0.1))),
    ),
    "adequacy": (
        lambda: CASES.random_adequacy(4, 2, 4),
        lambda case: gp.plan_adequacy(case, lole=1),
    ),
    "T2D33": (
        lambda: CASES.local_markets("T2D33", years=3),
        lambda case: gp.plan_merchant(case, gp.Market(imbalance_price=30)),
    ),
    "T6D33": (lambda: CASES.local_markets("T6D33", years=2), None),
    "T118D33": (lambda: CASES.local_markets("T118D33", years=2), None),
    "ranges": (
        lambda: CASES.accommodation("garver").isel(sample=slice(20), period=slice(4)),
        lambda case: gp.plan_accommodation(case, 1e4),
    ),
    "ranges118": (lambda: CASES.accommodation("ieee118").isel(sample=slice(20)), None),
}
LARGE = ("T6D33", "T118D33", "ranges118")


def round_trip(case, path):
    gp.write(case, path)
    return gp.read(path)


@pytest.mark.parametrize(
    "name", [*(name for name in STUDIES if name not in LARGE), *further(*LARGE)]
)
def test_built_in_cases_and_their_plans_survive(name, tmp_path):
    make, study = STUDIES[name]
    case = make()
    copies = [round_trip(case, tmp_path / form) for form in FORMS]
    assert copies[0].equals(case)
    assert copies[2].equals(case)
    # A workbook keeps 16 digits.
    xr.testing.assert_allclose(copies[1], case, rtol=1e-15, atol=0)
    if study is not None:
        plan, again = study(case), study(copies[1])
        assert again.objective == pytest.approx(plan.objective)
        pd.testing.assert_frame_equal(again.built, plan.built, rtol=1e-6)
        plan.save(tmp_path / "plan.nc")
        loaded = gp.load(tmp_path / "plan.nc")
        assert (loaded.options, loaded.certificate) == (plan.options, plan.certificate)
        assert all(
            getattr(loaded, part).equals(getattr(plan, part))
            for part in ("data", "case", "built", "history")
        )


def awkward():
    names = ["007", "NA", "=1+1", "period", "a;b,c", 'say "x"', "Süd", "1e3", "TRUE"]
    periods = pd.date_range("2030-02-01", periods=2, freq="h")
    case = gp.build_case(
        nodes=names,
        lines={name: line("007", name, np.inf) for name in names[1:]},
        units={name: unit(name, 10, k) for k, name in enumerate(names)},
        storage={"value": {"node": "NA", "capacity": 1, "cyclic": True}},
        periods=periods,
        years=[2030, 2040],
        scenarios={"dry": {"probability": 0.25}, "wet": {"probability": 0.75}},
        load=pd.DataFrame(np.arange(18).reshape(2, 9) / 8, periods, names),
        unit_active=xr.DataArray([[True], [False]], {"year": [2030, 2040], "unit": ["NA"]}),
        period_weight=xr.DataArray([[1, 2], [3, 4]], {"year": [2030, 2040], "period": periods}),
        availability=xr.DataArray([0.5, 1], {"scenario": ["dry", "wet"]}),
        voll=1000,
    )
    return case.assign_coords(Region=("node", list("NNNSSSEEE")))


@pytest.mark.parametrize("form", FORMS)
def test_awkward_names_and_every_shape_of_parameter_survive(form, tmp_path):
    case = awkward()
    xr.testing.assert_allclose(round_trip(case, tmp_path / form), case)
    one = case.sel(year=2040, scenario="wet")
    assert gp.clear(round_trip(one, tmp_path / form)).cost == pytest.approx(gp.clear(one).cost)


@pytest.mark.parametrize("form", FORMS)
def test_fractions_and_flags_survive_as_labels(form, tmp_path):
    case = gp.build_case(
        nodes=["a", "b"],
        units={"1.0": unit("a", 1, 1), "2.0": unit("b", 1, 1)},
        periods=[0, 0.5, 1],
        load=pd.DataFrame({"a": [1, 2, 3]}, [0, 0.5, 1]),
    ).assign_coords(coastal=("node", [True, False]))
    assert round_trip(case, tmp_path / form).equals(case)


def test_names_are_text_in_a_workbook(tmp_path):
    gp.write(awkward(), tmp_path / "case.xlsx")
    cells = [
        cell
        for sheet in openpyxl.load_workbook(tmp_path / "case.xlsx")
        for row in sheet
        for cell in row
    ]
    assert {cell.data_type for cell in cells if cell.value in ("=1+1", "007", "TRUE")} == {"s"}


CLEAN = {
    "nodes": "node,voll\n007,\nSüd,1000.5\n",
    "lines": "line,from_node,to_node,capacity,reactance\nNA,007,Süd,40,0.25\n",
    "units": "unit,node,capacity,marginal_cost\ncoal,007,200,10.5\ngas,Süd,200,50\n",
    "load": "period,Süd\n2030-02-13 00:00,100.5\n2030-02-13 01:00,60\n",
    "upgrades": "line,kind,capacity,step,cost_per_mw\nNA,reconductor,40,20,0.5\n",
}


def folder(path, change=lambda text: text, **tables):
    for name, text in (CLEAN | tables).items():
        content = change(text)
        (path / f"{name}.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
    return path


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n"),
        lambda text: (
            " " + text[: text.index("\n")].upper().replace(",", " , ") + text[text.index("\n") :]
        ),
        lambda text: "My study\n\n" + text + "\n,\n",
        *(
            lambda text, date=date: text.replace("2030-02-13", date)
            for date in ("13.02.2030", "13/02/2030", "2/13/30", "13 Feb 2030", "2030/02/13")
        ),
        lambda text: (
            text.replace("period", "Timestamp").replace(":00,", ":00:00Z,").replace("13 0", "13T0")
        ),
    ],
)
def test_a_folder_reads_the_same_however_it_was_saved(change, tmp_path):
    clean = gp.read(folder(tmp_path))
    assert gp.plan_central(clean).cost == pytest.approx(20 + 140 * 10.5 + 20.5 * 50)
    assert gp.read(folder(tmp_path, change)).equals(clean)


def test_a_code_page_can_be_named(tmp_path):
    folder(tmp_path, lambda text: text.replace("Süd", "Южная").encode("cp1251"))
    with pytest.raises(gp.CaseError, match="encoding='cp1251'"):
        gp.read(tmp_path)
    assert "Южная" in gp.read(tmp_path, encoding="cp1251")["node"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"load": CLEAN["load"].replace("2030-02-13", "01/02/2030")}, "day or the month first"),
        ({"load": CLEAN["load"].replace("Süd", "Sud")}, "no node 'Sud'. Did you mean 'Süd'"),
        ({"load": CLEAN["load"].replace("01:00", "00:00")}, "row 3 is a repeat"),
        (
            {"load": CLEAN["load"].replace("60", "")},
            "node_load is NaN at node 'Süd', period 2030-02-13 01:00",
        ),
        ({"periods": "period\n2030-02-13 00:00\n"}, "no period '2030-02-13 01:00'"),
        (
            {"min_output": "period,gas\n2030-02-13 00:00,1\n"},
            "1 rows. It needs one for each period",
        ),
        ({"unit": CLEAN["units"]}, "unit.csv is no table of a case. Did you mean 'units'"),
        ({"settings": "parameter,value\ndiscount_rat,0.05\n"}, "Did you mean 'discount_rate'"),
        ({"settings": "parameter,value\nvoll,1\n"}, "voll is also a column"),
        ({"units": "unit,node\ngas,007\n"}, "the column 'capacity' is missing"),
        ({"load": "Süd\n5\n\n7\n8\n"}, "row 3 is empty"),
        ({"availability": "gas\n1\n1\n1\n"}, "3 rows. It needs one for each period"),
        ({"years": "year\n2030\n2040\n", "load": ",Süd\n2030,5\n2040,6\n"}, "'year' or 'period'"),
    ],
)
def test_a_doubtful_folder_is_refused_with_the_cause(tables, message, tmp_path):
    with pytest.raises(gp.CaseError, match=message):
        gp.read(folder(tmp_path, **tables))


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({"load": ",3\n0,50\n1,2\n2,60\n"}, [50, 2, 60]),
        ({"load": "Load\n\n2,3\n1,2\n1,3\n"}, [2, 3]),
        ({"load": "2;3\n1,5;2,5\n"}, [2.5]),
        ({"load": ",3\n2,20\n1,10\n", "periods": "period\n1\n2\n"}, [10, 20]),
        ({"load": ",3\n0,20\n1,10\n", "periods": "period\n1\n0\n"}, [10, 20]),
        ({"load": "3\n20\n10\n", "periods": "period\nnight\nday\n"}, [20, 10]),
        ({"load": "3\n20\n10\n", "voll": "period,3\nnight,1\nday,2\n"}, [20, 10]),
        ({"load": "hour,3\n1,50\n2,3\n3,60\n"}, "no node 'hour'"),
        ({"load": "hour,C\n1,3\n2,60\n"}, "no header row"),
        ({"load": "3\n1,5\n2,5\n"}, "2 cells under 1 headers"),
    ],
)
def test_numbers_are_not_mistaken_for_the_names_of_nodes_or_periods(tables, expected, tmp_path):
    for name, text in ({"nodes": "node\n1\n2\n3\n5\n"} | tables).items():
        (tmp_path / f"{name}.csv").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(gp.CaseError, match=expected):
            gp.read(tmp_path)
    else:
        assert gp.read(tmp_path)["node_load"].sel(node="3").values.tolist() == expected


def test_what_may_be_a_slip_is_not_passed_over(tmp_path):
    with pytest.warns(UserWarning, match="row 2: a cell is missing, and 'marginal_cost'"):
        gp.read(folder(tmp_path, units=CLEAN["units"].replace("200,10.5", "10.5")))
    with pytest.warns(UserWarning, match="0.25 h apart"):
        gp.read(folder(tmp_path, load=CLEAN["load"].replace("01:00", "00:15")))
    (tmp_path / "upgrades.csv").rename(tmp_path / "Upgrades.txt")
    with pytest.raises(gp.CaseError, match=r"Upgrades\.txt is not read"):
        gp.read(tmp_path)


def test_all_problems_are_listed_at_once(tmp_path):
    tables = {
        "units": "unit,node,capacity,marginal_cots\ncoal,07,-200,1\ngas,Süd,many,50\n",
        "lines": CLEAN["lines"].replace("0.25", "0"),
        "upgrades": "line,kind,cost\nNA,circuit,dear\n",
    }
    with pytest.raises(gp.CaseError, match="There are 6 problems") as caught:
        gp.read(folder(tmp_path, **tables))
    for words in (
        "'marginal_cost'?",
        "row 3: capacity is 'many'",
        "is -200",
        "node '07'",
        "reactance is zero",
        "'dear'",
    ):
        assert words in str(caught.value)
    with pytest.raises(gp.CaseError, match=r"(?s)is -200.*unknown line 'zz'"):
        gp.read(folder(tmp_path, **tables | {"upgrades": "line,kind,cost\nzz,circuit,1\n"}))


def test_what_is_too_large_is_refused_unread(tmp_path):
    with (tmp_path / "big.m").open("wb") as file:
        file.truncate(300_000_000)
    book = openpyxl.Workbook()
    book.active["XFD1000000"] = 1
    book.save(tmp_path / "wide.xlsx")
    for name in ("big.m", "wide.xlsx"):
        with pytest.raises(gp.CaseError, match="the limit is"):
            gp.read(tmp_path / name)


def test_writing_replaces_a_case_and_nothing_else(tmp_path):
    gp.write(offer(two_nodes(), {"line": "tie", "kind": "circuit", "cost": 1}), tmp_path)
    (tmp_path / "notes.csv").write_text("mine")
    assert "upgrade" not in round_trip(two_nodes(), tmp_path).dims
    assert (tmp_path / "notes.csv").read_text() == "mine"
    (tmp_path / "buses.csv").write_text("name\na\n")
    with pytest.raises(gp.CaseError, match="no case's folder"):
        gp.write(two_nodes(), tmp_path)
    for name in ("case.xlsx", "case.nc") * 2:
        gp.write(two_nodes(), tmp_path / name)
    book = openpyxl.load_workbook(tmp_path / "case.xlsx")
    book.create_sheet("notes")["A1"] = "mine"
    book.save(tmp_path / "case.xlsx")
    gp.clear(two_nodes()).save(tmp_path / "case.nc")
    for name in ("case.xlsx", "case.nc", "case.ods"):
        with pytest.raises(gp.CaseError, match=r"would be lost|other than a case|name a folder"):
            gp.write(two_nodes(), tmp_path / name)


@pytest.mark.parametrize("name", ["case-format-1", "case-format-1.xlsx", "case-format-1.nc"])
def test_saved_cases_still_open(name):
    xr.testing.assert_allclose(gp.read(SAVED / name), awkward())


def test_saved_plans_with_feeders_and_ranges_still_open():
    plan = gp.load(SAVED / "merchant-format-1.nc")
    again = gp.plan_merchant(plan.case, gp.Market(imbalance_price=plan.options["imbalance_price"]))
    xr.testing.assert_allclose(again.data[list(plan.data)], plan.data, atol=1e-6)
    assert plan.history["objective"].iloc[-1] == plan.objective
    plan = gp.load(SAVED / "ranges-format-1.nc")
    assert plan.reliability(pd.DataFrame({"wind": [24, 26]})).item() == 0.5


# Raise it for a longer hunt.
FUZZ = 1
JUNK = [
    "",
    "nan",
    "inf",
    "-inf",
    "-1",
    "0",
    "1e400",
    "1e300",
    "x",
    "'",
    '"',
    ";",
    "\n",
    "\0",
    "[",
    "]",
    "%",
    "1,5",
    "2030-13-45",
    "period",
    "value",
    "node",
    "year",
    "sample",
    "name",
    "0.5",
    "true",
]


def mangled(text, separator, rng):
    rows = [row.split(separator) for row in text.split("\n")]
    for _ in range(rng.randint(1, 3)):
        row = rng.choice(rows)
        k, what = rng.randrange(len(row)), rng.random()
        if what < 0.6:
            row[k] = rng.choice(JUNK)
        elif what < 0.7:
            row[k] = rng.choice(rng.choice(rows))
        elif what < 0.8:
            rows = (
                [own[:k] + own[k + 1 :] or [""] for own in rows]
                if separator == ","
                else rows[: rows.index(row) + 1]
            )
        elif what < 0.9:
            rows.append(list(row))
        elif len(rows) > 1:
            rows.remove(row)
    return "\n".join(separator.join(row) for row in rows)


def case_or_refusal(path):
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(gp.CaseError):
        gp.check(gp.read(path))
        return True
    return False


@cache
def rich():
    case = offer(
        two_nodes(
            years=[1, 2], periods=pd.date_range("2030", periods=2, freq="h"), discount_rate=0.1
        ),
        {"line": "tie", "kind": "circuit", "cost": 1},
    )
    case = case.assign(
        node_load=case["node_load"] * xr.DataArray([[1, 2], [3, 4]], dims=["year", "period"])
    )
    lines = {"l": {"from_node": "s", "to_node": "e", "resistance": 1, "reactance": 1}}
    case = gp.add_feeder(
        case, "south", {"lines": lines, "units": {"pv": unit("e", 1, 0)}}, voltage=10
    )
    return gp.add_forecast_errors(case, pd.DataFrame({"coal": [1, 2]})).assign_coords(
        zone=("node", ["a", "b"])
    )


@pytest.mark.parametrize("seed", [0])
def test_any_tables_give_a_case_or_a_case_error(seed, tmp_path):
    rng, read = random.Random(seed), []
    gp.write(rich(), tmp_path)
    for _ in range(25 * FUZZ):
        file = rng.choice(sorted(tmp_path.iterdir()))
        before = file.read_bytes()
        file.write_text(mangled(before.decode("utf-8-sig"), ",", rng), "utf-8")
        read.append(case_or_refusal(tmp_path))
        file.write_bytes(before)
    assert set(read) == {True, False}


@pytest.mark.parametrize("seed", [0])
def test_any_matpower_text_gives_a_case_or_a_case_error(seed, tmp_path):
    rng, read = random.Random(seed), []
    more = "mpc.dcline = [1 70 1 0 0 0 0 1 1 0 20 0 0 0 0 1 0.1 ];\n"
    more += "mpc.ne_branch = [ 1 70 0 0.1 0 0 0 0 0 0 1 -9 9 5 ];\n"
    text = "\n".join(
        " ".join(row.split())
        for row in (TEXT + more).replace("2 0 0 3 0 50 0 99", "1 0 0 2 0 0 9 90").split("\n")
    )
    for _ in range(60 * FUZZ):
        (tmp_path / "case.m").write_text(mangled(text, " ", rng))
        read.append(case_or_refusal(tmp_path / "case.m"))
    assert set(read) == {True, False}


@pytest.mark.parametrize("form", FORMS[1:])
def test_a_damaged_file_gives_a_case_or_a_case_error(form, tmp_path):
    rng, path = random.Random(0), tmp_path / form
    gp.write(two_nodes(), path)
    whole = path.read_bytes()
    for _ in range(10):
        path.write_bytes(whole[: rng.randrange(len(whole) - 30)])
        assert not case_or_refusal(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "<")
    assert not case_or_refusal(path)
