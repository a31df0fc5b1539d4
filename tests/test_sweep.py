"""Grids of studies."""

import os
import signal
import threading

import numpy as np
import pytest
import xarray as xr
from small_cases import offer, two_nodes

import gridplan as gp


def study(load, carbon_price):
    case = offer(
        two_nodes(node_load={"south": load}), {"line": "tie", "kind": "circuit", "cost": 900}
    )
    return gp.plan_welfare(case, gp.Market(carbon_price=carbon_price))


def test_a_failed_point_is_recorded_and_the_rest_is_kept(tmp_path):
    with pytest.warns(UserWarning, match="2 of 6 points failed.*InfeasibleError"):
        grid = gp.sweep(study, load=[50, 100, 999], carbon_price=[0, 100])
    assert grid["status"].values.tolist() == [["optimal"] * 2] * 2 + [["failed"] * 2]
    assert grid["cost"].values == pytest.approx(
        np.array([[900, 2500], [2700, 5000], [np.nan] * 2]), nan_ok=True
    )
    assert grid["built"].sel(load=100).values.tolist() == ["1 x tie circuit", ""]
    assert "cannot be served" in grid["error"].sel(load=999, carbon_price=0).item()
    assert (
        grid["price"].sel(load=100, carbon_price=0, drop=True).equals(study(100, 0).data["price"])
    )
    assert grid["price"].attrs["units"] == "currency/MWh"
    grid.to_netcdf(tmp_path / "grid.nc")
    assert xr.load_dataset(tmp_path / "grid.nc").equals(grid)


def test_unlike_plans_labels_and_names_that_clash():
    cases = {"two": two_nodes(), "three": gp.cases.ieee118()}
    grid = gp.sweep(
        lambda price, market: gp.clear(price, market), price=cases, market=[None, gp.Market()]
    )
    assert grid["cost"].sel(price="two").values == pytest.approx([3400] * 2)
    assert grid["plan_price"].count(["node", "year", "period"]).values.tolist() == [
        [2, 2],
        [118, 118],
    ]


def test_points_run_at_the_same_time():
    meeting = threading.Barrier(2, timeout=60)
    grid = gp.sweep(lambda load: (meeting.wait(), study(load, 0))[1], load=[50, 100], workers=2)
    assert (grid["status"] == "optimal").all()


def test_a_dask_client_gives_the_same():
    distributed = pytest.importorskip("distributed")
    axes = {"load": [50, 100], "carbon_price": [0]}
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        spread = gp.sweep(study, client=client, **axes)
    assert spread.drop_vars("seconds").equals(gp.sweep(study, **axes).drop_vars("seconds"))


def test_ctrl_c_keeps_the_finished_points(keyboard):
    done = threading.Event()

    def interrupted(load):
        if load == 100:
            done.wait(0.3)
            os.kill(os.getpid(), signal.SIGINT)
            done.wait(60)
        return study(load, 0)

    with pytest.warns(UserWarning, match="interrupted"):
        grid = gp.sweep(interrupted, load=[50, 100, 150], workers=1)
    done.set()
    assert grid["status"].values.tolist() == ["optimal", "cancelled", "cancelled"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [({}, "nothing to sweep"), ({"load": 5}, "list of values"), ({"load": [1, 1]}, "each once")],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(gp.CaseError, match=message):
        gp.sweep(study, **grid)


def test_periods_keep_their_order_where_plans_differ():
    periods = ["night", "morning", "day"]
    grid = gp.sweep(lambda count: gp.clear(two_nodes(periods=periods[:count])), count=[2, 3])
    assert grid["period"].values.tolist() == periods
