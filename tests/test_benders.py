"""Benders decomposition against the one-piece program, and in threads, on Dask and from a file."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import seeds
from random_networks import random_network
from small_cases import buyer, line, two_nodes, unit, values
from wind_cases import one_farm

import gridplan as gp
from gridplan.bilevel.benders._benders import Benders


def agrees(case, market=None, **options):
    whole, parts = (gp.plan_central(case, market, method=m, **options) for m in ("auto", "benders"))
    assert (parts.status, parts.options["method"]) == ("optimal", "benders")
    assert parts.welfare == pytest.approx(whole.welfare, rel=1e-6)
    assert parts.bound >= whole.welfare - 1e-9 * abs(whole.welfare)
    assert set(parts.data) == set(whole.data)


def at_evaluation(monkeypatch, number, action):
    evaluate = Benders.evaluate

    def counted(self, x):
        if len(self.points) == number:
            monkeypatch.setattr(Benders, "evaluate", evaluate)
            action()
        return evaluate(self, x)

    monkeypatch.setattr(Benders, "evaluate", counted)


@pytest.mark.parametrize("seed", range(2))
def test_it_equals_the_one_piece_program_on_the_papers_instances(seed):
    agrees(gp.cases.random_adequacy(8, 4, 6, seed=seed, flow_cost=5))


@pytest.mark.parametrize("seed", seeds(1, 4))
def test_it_equals_it_on_pypsa_networks_with_dc_flow_and_storage(seed):
    agrees(gp.from_pypsa(random_network(seed, scenarios=True)))


def test_it_equals_it_on_pypsas_stochastic_example(networks):
    agrees(gp.read(networks / "stochastic-network.nc").isel(period=slice(0, None, 13)))


@pytest.mark.parametrize("share", [1.0, 0.95, 1.1])
def test_it_equals_it_where_the_optimum_is_on_the_edge_of_feasibility(networks, share):
    case = gp.read(networks / "storage-hvdc.nc")
    agrees(case.assign(node_load=case.node_load * xr.DataArray([1, share], [("scenario", [1, 2])])))


def test_it_equals_it_with_no_floor_under_the_costs_and_no_feasible_start():
    wind = unit("north", 0, -1, extendable=True, capital_cost=50)
    load = xr.DataArray([[5], [100]], [("scenario", [1, 2]), ("node", ["north"])])
    agrees(
        two_nodes(nodes=["north", "south"], units={"wind": wind}, scenarios=[1, 2], node_load=load)
    )


def test_it_equals_it_on_quadratic_markets_with_upgrades():
    agrees(gp.cases.three_node().isel(upgrade=[2, 5, 14, 23]), damage_cost=50)


def test_it_equals_it_under_a_chance_constraint():
    tie = line("coast", "city", 0, extendable=True, capital_cost=10)
    agrees(one_farm([9.0, -3, 1], lines={"tie": tie}), gp.Market(security=gp.Wasserstein(0.4, 1)))


def test_it_names_what_no_plan_can_serve_and_what_is_unbounded():
    with pytest.raises(gp.InfeasibleError, match="cannot be served at node 'south'"):
        gp.plan_central(two_nodes(node_load={"south": 500}), method="benders")
    units = {"coal": unit("north", 0, 1, extendable=True), "town": buyer("north", 50, 0)}
    with pytest.raises(gp.CaseError, match="unbounded"):
        gp.plan_central(two_nodes(units=units, voll=99), method="benders")


def test_flow_costs_either_way():
    costs = pd.DataFrame({"coal": [10, 60, 45]}, index=[1, 2, 3])
    nodes = {"north": {"load": 100}, "south": {"load": 100}}
    plan = gp.clear(
        two_nodes(nodes=nodes, periods=[1, 2, 3], marginal_cost=costs, line_flow_cost=7)
    )
    assert values(plan, "flow") == pytest.approx([40, -40, 0])
    assert plan.cost == pytest.approx(100 * (115 + 150) - 40 * (33 + 3))
    with pytest.raises(gp.CaseError, match="nothing like line_flow_cost"):
        plan.to_pypsa()


def test_cyclic_ramps_close_each_block():
    periods = {k: {"block": "ab"[k // 3]} for k in range(6)}
    load = pd.DataFrame({"north": [0, 100, 100, 100, 100, 100]}, dtype=float)
    units = {
        "coal": unit("north", 100, 10, ramp_up=1, ramp_down=0.3),
        "gas": unit("north", 200, 50),
    }
    case = two_nodes(nodes=["north", "south"], units=units, periods=periods, node_load=load)
    coal = gp.clear(case.assign(ramp_cyclic=True)).data["dispatch"].sel(unit="coal")
    assert coal.values.ravel() == pytest.approx([0, 60, 30, 100, 100, 100])


def test_capacity_that_is_paid_for_costs_nothing():
    tie = line(
        "north", "south", 40, extendable=True, capital_cost=7, capacity_min=40, capacity_paid=40
    )
    case = two_nodes(lines={"tie": tie})
    for planner in (gp.plan_central, gp.plan_welfare):
        plan = planner(case)
        assert (plan.cost, plan.investment_cost) == pytest.approx((1000 + 7 * 60, 7 * 60))
    assert gp.clear(case).objective == pytest.approx(-3400)
    with pytest.raises(gp.CaseError, match="line_capacity_paid is above"):
        gp.check(case.assign(line_capacity_paid=41))


def test_serial_threaded_and_dask_runs_agree_even_if_a_worker_dies(monkeypatch):
    distributed = pytest.importorskip("distributed")
    case, options = gp.cases.random_adequacy(4, 4, 4), {"method": "planning-voll"}
    serial, threaded = (gp.plan_adequacy(case, workers=count, **options) for count in (1, 2))
    xr.testing.assert_equal(serial.data, threaded.data)
    relaxed = gp.plan_central(case).cost
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        spread = gp.plan_adequacy(case, client=client, **options)
        assert (spread.cost, spread.certificate.passed) == (pytest.approx(serial.cost), True)
        assert not any(client.run(_batches_held).values())
        pids = list(client.run(os.getpid).values())
        at_evaluation(monkeypatch, 5, lambda: os.kill(pids[0], getattr(signal, "SIGKILL", 9)))
        hurt = gp.plan_central(case, method="benders", client=client)
        assert (hurt.status, hurt.cost) == ("optimal", pytest.approx(relaxed))
        assert pids[0] not in client.run(os.getpid).values()


def _batches_held():
    from gridplan.bilevel.benders import _workers

    return len(_workers._LOADED)


def test_a_killed_run_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    from gridplan.bilevel.benders import _checkpoint

    case, path = gp.cases.random_adequacy(6, 3, 6), tmp_path / "run.npz"
    whole = gp.plan_adequacy(case, method="planning-voll")

    def kill():
        # Nothing is written after this point, as if the process were gone.
        monkeypatch.setattr(_checkpoint.Checkpoint, "save", lambda *_, **__: None)
        raise SystemExit

    monkeypatch.setattr(_checkpoint, "_RARITY", 0)
    at_evaluation(monkeypatch, 30, kill)
    with pytest.raises(SystemExit):
        gp.plan_adequacy(case, method="planning-voll", checkpoint=path)
    monkeypatch.undo()
    resumed = gp.plan_adequacy(case, method="planning-voll", checkpoint=path)
    stages = resumed.data["search_stage"].values
    assert np.count_nonzero(stages == "checkpoint") == 30
    assert len(stages) - 30 < whole.data.sizes["iteration"] - 15
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-2)
    assert [file.name for file in tmp_path.iterdir()] == ["run.npz"]

    with pytest.raises(gp.CaseError, match="checkpoint of another case"):
        gp.plan_adequacy(case.assign(node_load=case.node_load + 1e-9), checkpoint=path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(gp.CaseError, match="not a whole checkpoint"):
        gp.plan_adequacy(case, checkpoint=path)
