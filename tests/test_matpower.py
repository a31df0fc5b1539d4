"""MATPOWER files, against published costs and cases small enough to solve on paper."""

import numpy as np
import pytest
from conftest import NETWORKS
from small_cases import values

import gridplan as gp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TEXT = """function [mpc] = small  % it's 100% made up
mpc.version = '2';
mpc.baseMVA = 50;
%{
mpc.baseMVA = 1;
%}
mpc.bus = [
  1  3  0   0 0  0 1 1 0 0   1 1.1 0.9;
  70 1  90  0 10 0 1 1 0 230 1 1.1 0.9;  % with a shunt
  9  4  500 0 0  0 1 1 0 230 1 1.1 0.9
];
mpc.gen = [1, 0, 0, Inf, -Inf, 1, 100, 1, 200, 0; 70 0 0 0 0 1 100 1 ...
  200 0
  70 0 0 0 0 1 100 0 200 0; 9 0 0 0 0 1 100 1 200 0];
mpc.branch = [
  1 70 0.05 0.1 0 30 0 0 0 0 1 -360 360;
  1 70 0    0.1 0 0  0 0 2 0 1 0    0;
  1 70 0    0.1 0 99 0 0 0 0 0 0    0;
  1 9  0    0.1 0 99 0 0 0 0 1 0    0;
];
mpc.gencost = [
  2 0 0 2 10 7 99 99;
  2 0 0 3 0 50 0 99;
  2 0 0 2 0 0 0 0;
  2 0 0 2 0 0 0 0;
];
mpc.bus_name = {'a; % ]'; 'O''Hare}'; 'c'};
mpc.genfuel = {'coal'; 'ng'; 'ng'; 'ng'};
"""


@pytest.fixture
def read(tmp_path):
    def read(*changes, more="", **options):
        text = TEXT
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "case.m").write_text(text + more)
        return gp.read(tmp_path / "case.m", **options)

    return read


def cost(imported):
    return 7 + 10 * imported + 50 * (100 - imported)


def test_labels_taps_ratings_statuses_and_padding(read):
    case = read()
    assert list(case["node"].values) == ["1", "70"]
    assert list(case["unit_carrier"].values) == ["coal", "ng"]
    assert case["reactance"].values == pytest.approx([0.2, 0.4])
    assert gp.clear(case).cost == pytest.approx(cost(30 + 15))
    assert gp.clear(read(susceptance="series")).cost == pytest.approx(cost(30 + 30 * 1.25))


def test_shifts_and_angle_limits(read):
    shift = np.degrees(0.02)
    assert gp.clear(read(("2 0 1 0    0", f"2 {shift} 1 0 0"))).cost == pytest.approx(cost(30 + 10))
    for limits, imported in ((f"-1 {shift}", 15), (f"{-shift} {shift}", 15), (f"{-shift} 0", 0)):
        assert gp.clear(read(("-360 360", limits))).cost == pytest.approx(cost(imported))
    with pytest.raises(gp.InfeasibleError):
        gp.clear(read(("-360 360", f"-9 {-shift}")))


def test_piecewise_costs_go_on_beyond_their_points(read):
    case = read(("2 0 0 3 0 50 0 99", "1 0 0 3 10 300 30 700 40 1300"), ("200 0\n", "200 20\n"))
    plan = gp.clear(case)
    assert plan.cost == pytest.approx(7 + 450 + 1300 + 15 * 60)
    assert values(plan, "price") == pytest.approx([10, 60])


def test_a_dc_line_and_candidates(read):
    link = "mpc.dcline = [1 70 1 0 0 0 0 1 1 0 20 0 0 0 0 1 0.1];\nmpc.dclinecost = [2 0 0 2 3 5];"
    assert gp.clear(read(more=link)).cost == pytest.approx(7 + 650 + 60 + 5 + 50 * (101 - 45 - 18))
    names = "construction_cost f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status"
    rows = "[100 1 70 0 0.1 0 0 0 0 0 0 1 0 0; 9000 1 70 0 0.1 0 40 0 0 0 0 1 0 0]"
    plan = gp.plan_central(
        read(more=f"%column_names% {names} angmin angmax\nmpc.ne_branch = {rows};")
    )
    assert plan.cost == pytest.approx(100 + cost(75))


@pytest.mark.parametrize(
    ("changes", "more", "message"),
    [
        (
            [],
            "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
            r"line 29 is not plain data.*/ 1e3",
        ),
        ([("0.9\n];", "0.9\n] / 1000;")], "", "line 7 is not plain data"),
        ([("0.9\n];", "0.9\n]';")], "", "line 7 is not plain data"),
        ([("= 50;", "= 100 / 2;")], "", "line 3 is not plain data"),
        ([("70 1  90", "70 1 9*10")], "", "line 9: row 2 of bus is not plain numbers"),
        ([("70 1  90", "70 1 NaN")], "", "Row 2 of bus has nan as its pd"),
        ([("70 1  90", "70 1")], "", "row 2 of bus has 12 numbers"),
        ([("1 9  0", "1 8  0")], "", "Row 4 of branch names the unknown bus 8"),
        ([("9  4", "70 4")], "", "Bus '70' is listed twice"),
        ([("0.05 0.1", "0.05 0")], "", "reactance is zero at line '1-70'"),
        ([("2 0 0 2 10 7 99", "2 0 0 4 10 7 99")], "", "degree above 2"),
        ([("2 0 0 2 10 7 99 99", "1 0 0 3 0 0 1 9 2 10")], "", "not convex"),
        ([("2 0 0 2 10", "2 0 0 9 10")], "", "NCOST of 9"),
        ([("  2 0 0 2 0 0 0 0;\n", "")], "", "gencost has 3 rows"),
        ([("'2'", "'1'")], "", "format 2"),
        ([], "mpc.storage = [1 2 3];", "mpc.storage would change the optimum"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(read, changes, more, message):
    with pytest.raises(gp.CaseError, match=rf"case\.m: .*{message}"):
        read(*changes, more=more)


def test_a_field_that_is_not_read_is_named(read):
    with pytest.warns(UserWarning, match="'gen_extra' is not read"):
        read(more="mpc.gen_extra = [1 2];")


def shared(name, **options):
    if not (found := list(NETWORKS.glob(f"{name}.m"))):
        pytest.skip(f"The PGLib and PowerModels cases are not in {NETWORKS}")
    return gp.read(found[0], **options)


@pytest.mark.parametrize(
    ("name", "series", "matpower", "tolerance"),
    [
        ("pglib/*case14_*", 2051.5, None, 0.05),
        ("pglib/*case24_*", 61_001, None, 0.5),
        ("pglib/*case118_*", 93_100.73, 93_132.68, 0.006),
        ("pglib/*case300_*", 517_851.08, 517_585.53, 0.006),
        ("powermodels/case5", 17_613, None, 1),
        ("powermodels/case5_pwlc", 42_575, None, 1),
        ("powermodels/case5_db", 16_710, None, 1),
        ("powermodels/case5_gap", -27_410, None, 1),
        ("powermodels/case5_uc", 18_064.5, None, 1),
        ("powermodels/case6", 11_391.8, None, 1),
        ("powermodels/case14", 7642.6, None, 1),
    ],
)
def test_published_costs(name, series, matpower, tolerance):
    assert gp.clear(shared(name, susceptance="series")).cost == pytest.approx(series, abs=tolerance)
    if matpower:
        assert gp.clear(shared(name)).cost == pytest.approx(matpower, abs=tolerance)


@pytest.mark.parametrize(("name", "least"), [("case5_tnep", 1), ("case3_tnep", 2)])
def test_published_construction_costs(name, least):
    case = shared(f"powermodels/{name}", susceptance="series")
    free = case.drop_vars(
        [name for name in case if name.endswith("_cost") and name != "upgrade_cost"]
    )
    assert gp.plan_central(free).cost == pytest.approx(least)
