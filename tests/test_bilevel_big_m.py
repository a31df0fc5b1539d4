"""Big-M values: derived or given, proven or assumed, reached and leaking."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bilevel_problems import design_example
from scipy.optimize import linprog

import gridplan as gp
from gridplan.bilevel import _incumbent, _reformulation, _route
from gridplan.bilevel.methods import _big_m
from gridplan.solvers._program import Solution

pytestmark = pytest.mark.filterwarnings("ignore:The result is verified, but a big-M is assumed")
ITEMS = pd.Index(["a", "b"], name="item")


@pytest.fixture
def cold(monkeypatch):
    """Without the first guesses, which solve small problems before any big-M is tried."""

    def bound_only(incumbent, solver):
        incumbent.raise_bound(
            _reformulation.solve(incumbent.forms.relaxation.program, incumbent.clock).bound
        )

    monkeypatch.setattr(_big_m, "warm_start", bound_only)


def test_the_derived_values_are_proven_and_tight():
    result = design_example().solve("big-m")
    values = {name: float(block["value"]) for name, block in result.big_m.items()}
    expected = {"limit-dual": 100, "y-lower-dual": 1, "limit-slack": 1, "y-lower-slack": 100}
    assert values == pytest.approx(expected, rel=1e-4)
    assert all(block["proven"] for block in result.big_m.values())
    assert result.certificate.residuals["big_m_reached"] == 0


@pytest.mark.parametrize("start", ["warm", "cold"])
@pytest.mark.parametrize("big_m", [{"limit-dual": 50}, 50, {"limit-dual": 1e-6}], ids=str)
def test_a_bound_that_is_too_small_never_gives_a_wrong_optimum(big_m, start, request):
    if start == "cold":
        request.getfixturevalue("cold")
    result = design_example().solve(big_m=big_m)
    assert result.bound >= 102 - 1e-6
    if result.status == "optimal":
        assert result.objective == pytest.approx(102)
    else:
        assert not result.big_m["limit-dual"]["proven"]
        assert result.bound == design_example().solve_relaxation().bound == np.inf


def test_a_given_bound_is_proven_where_it_is_wide_enough():
    for value in (100, 1e12):
        result = design_example().solve(big_m={"limit-dual": value})
        assert (result.status, result.objective) == ("optimal", pytest.approx(102))
        assert result.big_m["limit-dual"]["value"] == pytest.approx(100, rel=1e-4)


def test_the_record_covers_the_reported_point_and_can_be_given_back():
    result = design_example().solve(big_m=1e-3)
    assert result.big_m["y-lower-slack"]["value"] >= result.solution["y"]
    again = design_example().solve(big_m=design_example().solve("big-m").big_m)
    assert (again.status, again.objective) == ("optimal", pytest.approx(102))


def endless():
    """Nothing bounds the follower's slacks, and the leader wants each y as large as 5 x allows."""
    m = gp.Bilevel()
    x = m.leader.add_variables(0, coords=[ITEMS], name="x")
    follower = m.add_follower("follower")
    y = follower.add_variables(0, coords=[ITEMS], name="y")
    follower.add_constraints(y >= 5 * x, name="floor")
    follower.add_objective(y.sum())
    return m, x, y


def test_values_by_label_are_recorded_one_by_one():
    m, x, y = endless()
    m.leader.add_constraints(x <= 2)
    m.leader.add_objective((y - x).sum() - 9 * y.sel(item="a", drop=True), sense="max")
    for given in (xr.DataArray([0.5, 7], [ITEMS[::-1]]), pd.Series({"b": 0.5})):
        with pytest.warns(UserWarning, match="'floor-dual' is assumed"):
            record = m.reformulate("big-m", big_m={"floor-dual": given}).big_m["floor-dual"]
        assert list(record["value"]) == pytest.approx([1, 0.5], rel=1e-4)
        assert list(record["proven"]) == [True, False]


def test_an_assumed_bound_leaves_the_status_feasible_and_the_relaxations_bound():
    m, x, y = endless()
    m.leader.add_constraints(y <= 1000 + x)
    m.leader.add_objective((y - 6 * x).sum(), sense="max")
    with pytest.warns(UserWarning, match="a big-M is assumed"):
        result = m.solve(big_m={"floor-slack": 3})
    assert (result.status, result.objective, result.bound) == ("feasible", 0, pytest.approx(2000))
    assert "assumed      floor-slack" in repr(result)
    assert m.solve().status == "optimal"


def test_auto_avoids_a_bound_that_it_cannot_prove():
    m, x, y = endless()
    m.leader.add_objective((y - 6 * x).sum(), sense="max")
    result = m.solve()
    assert (result.method, result.status, result.objective) == ("sos1", "optimal", 0)
    assert "no big-M could be proven for" in result.reason
    assert m.solve("big-m").status == "feasible"


@pytest.mark.usefixtures("cold")
def test_a_bound_that_is_reached_is_widened():
    m = gp.Bilevel()
    x = m.leader.add_variables(0, name="x")
    follower = m.add_follower("follower")
    y = follower.add_variables(0, name="y")
    follower.add_constraints(y >= 5 * x, name="floor")
    follower.add_objective(1 * y)
    m.leader.add_objective(y * y - 800 * y + x)
    result = m.solve(big_m={"y-lower-slack": 2})
    assert (result.method, result.solution["y"]) == ("big-m", pytest.approx(399.9))
    assert result.big_m["y-lower-slack"]["value"] > 2


@pytest.mark.usefixtures("cold")
def test_infeasibility_under_assumed_bounds_is_left_to_sos1():
    m = gp.Bilevel()
    x = m.leader.add_variables(1, 1, name="x")
    follower = m.add_follower("follower")
    y = follower.add_variables(0, coords=[pd.RangeIndex(5, name="step")], name="y")
    before = y.roll(step=1) * xr.DataArray([0, 1, 1, 1, 1], dims="step")
    follower.add_constraints(y >= 100 * before + xr.DataArray([1, 0, 0, 0, 0], dims="step") * x)
    follower.add_objective(y.sum())
    m.leader.add_objective(1 * x)
    result = m.solve("big-m")
    assert (result.method, result.reason, result.big_m) == ("sos1", "big-m found no point", {})
    assert result.solution["y"][-1] == pytest.approx(1e8)


def leak(monkeypatch):
    """A solver returns the relaxation's point, as it may when a binary of 1e-9 counts as zero."""
    solve = _reformulation.solve

    def leaking(program, clock, solver=None, **options):
        if not program.integer.any():
            return solve(program, clock, solver, **options)
        return solve(program.relaxed(), clock)

    monkeypatch.setattr(_reformulation, "solve", leaking)
    m, x, y = endless()
    m.leader.add_constraints(y <= 1000 + x)
    m.leader.add_objective((y - 6 * x).sum(), sense="max")
    return m


@pytest.mark.parametrize("big_m", [None, {"floor-slack": 500}])
def test_a_leak_is_repaired(big_m, monkeypatch):
    result = leak(monkeypatch).solve("big-m", big_m=big_m)
    assert (result.status, result.objective, result.method) == ("optimal", 0, "sos1")


def test_a_leak_that_reaches_the_certificate_fails_it(monkeypatch):
    monkeypatch.setattr(_incumbent, "settle", lambda conditions, x, clock: Solution("optimal", x))
    model = leak(monkeypatch)
    result = model.solve("big-m")
    assert (result.objective, result.reason) == (0, "big-m failed its certificate")
    monkeypatch.setattr(_route.Route, "spare", lambda self, failure: None)
    with pytest.raises(gp.SolverError, match=r"FAILED.*follower_objective \d.\de(\+00|-01)"):
        model.solve("big-m")


@pytest.mark.parametrize("value", [1e9, 1e12, 1e15])
def test_huge_values_give_the_right_answer_or_no_claim(value):
    m, x, y = endless()
    m.leader.add_objective((y - 6 * x).sum(), sense="max")
    result = m.solve(big_m=value)
    assert result.objective == pytest.approx(0)
    assert result.status == ("optimal" if result.method == "sos1" else "feasible")


def test_a_transport_market_of_any_size_has_proven_duals():
    rng, count = np.random.default_rng(0), 12
    nodes, m = pd.RangeIndex(count, name="node"), gp.Bilevel()
    costs, demand = xr.DataArray(rng.uniform(10, 50, count), [nodes]), rng.uniform(1, 4, count)
    extra = m.leader.add_variables(0, 3, name="extra")
    market = m.add_follower("market")
    supply, flow = (
        market.add_variables(0, 5, [nodes], "supply"),
        market.add_variables(-9, 9, [nodes], "flow"),
    )
    market.add_constraints(
        supply + flow.roll(node=1) - flow == xr.DataArray(demand, [nodes]), name="balance"
    )
    market.add_constraints(supply <= 1 + extra, name="limit")
    market.add_objective((costs * supply).sum())
    m.leader.add_objective(extra - (costs * supply).sum(), sense="min")
    result = m.solve()
    assert (result.method, result.status) == ("big-m", "optimal")
    assert result.objective == pytest.approx(m.solve("sos1").objective)
    ring = np.c_[np.eye(count), np.roll(np.eye(count), 1, 0) - np.eye(count)]
    bounds = [(0, 1 + float(result.solution["extra"]))] * count + [(-9, 9)] * count
    cleared = linprog(np.r_[costs, np.zeros(count)], A_eq=ring, b_eq=demand, bounds=bounds)
    assert result.follower_objective["market"] == pytest.approx(cleared.fun)
