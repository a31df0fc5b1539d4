"""Reading PyPSA networks: what is refused, and what is left untouched."""

import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pypsa
import pytest
from random_networks import optimise, random_network

import gridplan as gp


@pytest.fixture(scope="module")
def template():
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["a", "b", "c"], v_nom=380)
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.add("Line", "ab", bus0="a", bus1="b", type="Al/St 240/40 4-bundle 380.0", length=50, s_nom=99)
    n.add("Generator", "g", bus="a", p_nom=99, marginal_cost=5, carrier="gas", efficiency=0.5)
    n.add("Load", "town", bus="b", p_set=[10.0, 20.0])
    return n


@pytest.fixture
def network(template):
    return template.copy()


LINK = {"bus0": "a", "bus1": "b"}


@pytest.mark.parametrize(
    ("component", "attributes", "message"),
    [
        ("Generator", {"bus": "a", "committable": True}, "commitment"),
        ("Generator", {"bus": "a", "maintainable": True}, "maintenance"),
        ("Generator", {"bus": "a", "e_sum_max": 5}, "e_sum_max"),
        ("Generator", {"bus": "a", "p_init": 5}, "p_init"),
        ("Generator", {"bus": "a", "p_nom_extendable": True, "p_nom_mod": 5}, "modular"),
        (
            "Generator",
            {"bus": "a", "p_nom": 9, "marginal_cost": {0.0: 1, 0.5: 2, 1.0: 3}},
            "piecewise",
        ),
        ("Generator", {"bus": "nowhere"}, "unknown node"),
        ("Generator", {"bus": "a", "p_nom": -5}, "capacity is -5"),
        ("Generator", {"bus": "a", "p_max_pu": [1, np.nan]}, "p_max_pu .* NaN at snapshot 1"),
        ("Load", {"bus": "a", "p_set": [np.nan, 1]}, "p_set .* NaN at snapshot 0"),
        ("Line", LINK | {"s_nom": 5}, "zero reactance"),
        ("Line", LINK | {"x": 1, "v_ang_min": -5}, "v_ang_min"),
        ("Transformer", LINK | {"x": 1}, "no finite reactance"),
        ("Transformer", LINK | {"x": 1, "s_nom": 1, "phase_shift_max": 9}, "optimised phase shift"),
        ("Link", LINK | {"bus2": "c"}, "multiple ports"),
        ("Link", LINK | {"delay": 1}, "delay"),
        ("Link", LINK | {"committable": True}, "commitment"),
        ("Process", LINK, "component type Process"),
        ("StorageUnit", {"bus": "a", "p_store_set": [1, np.nan]}, "p_store_set"),
        ("Store", {"bus": "a", "carrier": "gas"}, "emissions from storage"),
        ("Store", {"bus": "a", "sign": -1}, "sign"),
        ("ShuntImpedance", {"bus": "a", "g": 1}, "conductance"),
        ("Bus", {"nom_max_gas": 5}, "nom_max_gas"),
        ("GlobalConstraint", {"sense": ">="}, "'>='"),
        ("GlobalConstraint", {"sense": "<=", "carrier_attribute": "nox"}, "'nox'"),
        ("GlobalConstraint", {"sense": "<=", "investment_period": 2040}, "investment_period"),
        *(
            ("GlobalConstraint", {"type": kind, "sense": "<="}, kind)
            for kind in (
                "operational_limit",
                "tech_capacity_expansion_limit",
                "transmission_expansion_cost_limit",
                "transmission_volume_expansion_limit",
            )
        ),
    ],
)
def test_refused_by_name(network, component, attributes, message):
    network.add(component, "odd", **attributes)
    with pytest.raises(gp.CaseError, match=message) as error:
        gp.from_pypsa(network)
    assert "'odd'" in str(error.value)


def test_risk_preferences_are_refused(network):
    network.set_scenarios(["x", "y"])
    network.set_risk_preference(alpha=0.9, omega=0.5)
    with pytest.raises(gp.CaseError, match="risk preference"):
        gp.from_pypsa(network)


def test_uneven_investment_periods_are_refused(network):
    network.set_snapshots(pd.MultiIndex.from_tuples([(2030, 0), (2030, 1), (2040, 0)]))
    with pytest.raises(gp.CaseError, match="different numbers of snapshots"):
        gp.from_pypsa(network)


def test_the_network_is_left_as_it_was_even_when_solved(network):
    before = network.copy()
    case = gp.from_pypsa(network)
    assert network.equals(before)
    assert network.lines.at["ab", "x"] == 0
    assert case["reactance"].item() == pytest.approx(100 * 0.246 * 50 / 380**2)
    assert case["emission_rate"].item() == pytest.approx(0.4)
    assert optimise(network) == pytest.approx(gp.clear(gp.from_pypsa(network)).cost)
    assert network.model.solver_model is not None


def test_files_give_the_same_case_as_the_network(tmp_path):
    network = random_network(0, years=True)
    network.export_to_netcdf(tmp_path / "n.nc")
    network.export_to_csv_folder(tmp_path / "folder")
    cost = gp.plan_central(gp.from_pypsa(network)).cost
    for name in ("n.nc", "folder"):
        assert gp.plan_central(gp.read(tmp_path / name)).cost == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("loads-p_set.csv", ",", ";", "not comma-separated"),
        ("loads-p_set.csv", "town", "Town", "column 'Town'"),
        ("loads-p_set.csv", "20.0", "", "NaN at snapshot 1"),
        ("loads-p_set.csv", ",town", "", "no column of values"),
        ("generators.csv", "name,bus", "bus,name", "Move 'name' there"),
        ("generators.csv", "p_nom", "P_Nom", "Rename it to 'p_nom'"),
        ("generators.csv", "99.0", "many", "PyPSA cannot read it"),
    ],
)
def test_a_folder_that_pypsa_would_misread_is_refused(network, tmp_path, file, old, new, message):
    network.export_to_csv_folder(tmp_path)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    with pytest.raises(gp.CaseError, match=message):
        gp.read(tmp_path)


@pytest.mark.parametrize("name", ["load-p_set.csv", "loads-pset.csv", "Loads-p_set.csv"])
def test_a_misnamed_series_file_is_not_skipped(network, tmp_path, name):
    network.export_to_csv_folder(tmp_path)
    (tmp_path / "loads-p_set.csv").rename(tmp_path / "moved")
    (tmp_path / "moved").rename(tmp_path / name)
    with pytest.raises(gp.CaseError, match=r"'loads'|'p_set'"):
        gp.read(tmp_path)


def test_slips_in_a_hand_edited_table(network):
    network.generators["marginal_cots"] = 1.0
    with pytest.warns(UserWarning, match="Did you mean 'marginal_cost'"):
        gp.from_pypsa(network)
    network.generators["p_nom"] = "many"
    with pytest.raises(gp.CaseError, match="p_nom of Generator 'g' is 'many'"):
        gp.from_pypsa(network)


def test_odd_but_legal_assets(network):
    network.add("Line", "off", bus0="a", bus1="c", active=False)
    network.add("Load", "off", bus="c", p_set=[np.nan, 1], active=False)
    network.add("Link", "loop", bus0="a", bus1="a", p_nom=2, efficiency=0.5, marginal_cost=-9)
    network.add(
        "StorageUnit", "sea", bus="b", p_nom=4, max_hours=np.inf, state_of_charge_initial=99
    )
    assert gp.clear(gp.from_pypsa(network)).cost == pytest.approx(5 * (30 - 8 + 2) - 36)


def test_reading_prints_nothing_and_leaves_logging_alone(network, tmp_path):
    network.export_to_netcdf(tmp_path / "n.nc")
    code = (
        "import logging, sys, gridplan as gp; gp.clear(gp.cases.three_node());"
        "assert 'pypsa' not in sys.modules; gp.clear(gp.read('n.nc')).to_pypsa();"
        "print(logging.root.level, logging.root.handlers)"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (run.stdout, run.stderr) == (f"{logging.WARNING} []\n", "")
