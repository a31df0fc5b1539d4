import json
import subprocess
import sys

import pytest
from small_cases import two_nodes
from wind_cases import one_farm

import gridplan as gp
from gridplan import cli


@pytest.fixture
def run(monkeypatch, capfd, tmp_path):
    """Run a command line, and return its exit code, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        monkeypatch.setattr(sys, "argv", ["gridplan", *command.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code or 0, *capfd.readouterr()

    return run


def test_the_main_job_in_its_own_process():
    options = "--competition cournot --carbon-price 25 --damage-cost 50 --json --no-progress"
    command = [sys.executable, "-m", "gridplan", "plan", "welfare", "three-node", *options.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout)
    assert (result["status"], done.stderr) == ("optimal", "")
    assert result["welfare"] == pytest.approx(21829.5, abs=0.1)
    assert [row["capacity"] for row in result["built"]] == [12.2, 42.7]


def test_files_in_and_out(run, tmp_path):
    two_nodes().to_netcdf(tmp_path / "case.nc")
    (tmp_path / "u.csv").write_text("line,kind,cost\ntie,circuit,100\n")
    assert "upgrade 1" in run("check case.nc --upgrades u.csv")[1]
    code, out, _ = run("plan central case.nc --upgrades u.csv --out plan.nc --report plan.html")
    assert code == 0
    assert "tie circuit" in out
    assert "tie circuit" in (tmp_path / "plan.html").read_text()
    assert gp.load(tmp_path / "plan.nc").cost == pytest.approx(1900)
    assert json.loads(run("clear case.nc --json")[1])["cost"] == pytest.approx(3400)
    assert json.loads(run("clear plan.nc --built plan.nc --json")[1])["cost"] == pytest.approx(1900)


def test_a_chance_constraint_and_tariffs(run, tmp_path):
    one_farm([0.0]).drop_dims("sample").to_netcdf(tmp_path / "case.nc")
    (tmp_path / "e.csv").write_text("Errors in MW\nsample;Wind\n1;10,5\n2;-3\n")
    (tmp_path / "u.csv").write_text("line,kind,count,cost\ntie,circuit,2,500\n")
    rule = "--risk 0.5 --radius 1 --slack city --json"
    options = "--errors e.csv --upgrades u.csv --capacity-ratio 3 --out plan.nc"
    plan = json.loads(run(f"plan welfare case.nc {options} {rule}")[1])
    # A second new circuit carries the last 12.5 MW, and leaves no congestion rent.
    assert (plan["cost"], plan["capacity_revenue"]) == pytest.approx((5000 + 1000, 750))
    again = json.loads(run(f"clear plan.nc --built plan.nc --tariffs plan.nc {rule}")[1])
    assert again["volumetric_revenue"] == pytest.approx(250)
    for command, message in (
        ("clear plan.nc --risk 0.1", "both --risk and --radius"),
        ("clear plan.nc --capacity-ratio 1", "only with 'welfare'"),
        ("plan central plan.nc --tariffs plan.nc", "only with 'clear'"),
    ):
        assert message in run(command)[2]


def test_a_loss_of_load_standard(run, tmp_path):
    case = two_nodes(node_load={"south": 300}, line_extendable=True, line_capital_cost=500)
    case.to_netcdf(tmp_path / "case.nc")
    plan = json.loads(run("plan adequacy case.nc --lole 0 --threshold 0 --voll 99 --json")[1])
    assert plan["built"][0]["capacity"] == pytest.approx(100)
    assert "--lole does not go with 'central'" in run("plan central case.nc --lole 1")[2]


def test_a_merchant_and_ranges(run):
    pure = json.loads(run("plan merchant T2D33 --imbalance-price 30 --no-fee --json")[1])
    assert (pure["status"], pure["incentive_fee"]) == ("optimal", 0)
    assert pure["imbalance_cost"] > 0
    wide = json.loads(run("plan accommodation accommodation-garver --probability 0.9 --json")[1])
    assert wide["utilisation_probability"] >= 0.9
    assert "only with 'accommodation'" in run("plan central garver --weight 1")[2]


def test_a_template_is_written_and_all_its_problems_are_listed(run, tmp_path):
    assert run("write garver mine")[0] == 0
    assert json.loads(run("plan central mine --json")[1])["cost"] == 110
    for name, old, new in (("nodes", "80.0", "eighty"), ("units", "g1,1", "g1,11")):
        file = tmp_path / "mine" / f"{name}.csv"
        file.write_bytes(file.read_bytes().replace(old.encode(), new.encode()))
    code, _, error = run("check mine")
    assert (code, error.count("\n- ")) == (1, 2)


def test_every_listed_case_is_valid(run):
    names = [line.split()[0] for line in run("cases")[1].splitlines()]
    assert {"three-node", "garver", "ieee24"} <= set(names)
    assert all(run(f"check {name}")[0] == 0 for name in names)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("clear three-nod", "Did you mean 'three-node'"),
        ("clear missing.nc", "no file or folder"),
        ("clear garver", "cannot be served at node"),
        ("plan central garver --carbon-price 5", "damage_cost"),
        ("plan welfare garver --method quick", "Unknown method"),
        ("plan welfare garver --out no/such/plan.nc", "Cannot write"),
        ("clear in.nc --out in.nc", "would be overwritten"),
        ("check garver --upgrades missing.csv", "no file"),
    ],
)
def test_an_expected_error_is_one_line_on_standard_error(run, command, message):
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_help_loads_no_heavy_library():
    code = "import sys, gridplan.cli; print({'numpy', 'xarray', 'linopy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
