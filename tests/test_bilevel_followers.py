"""Several followers, separate ones, games, cones and masks, against closed forms."""

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar

import gridplan as gp

pytestmark = pytest.mark.filterwarnings(
    "ignore:The result is verified, but a big-M is assumed", "ignore:Variable '[xy]' has absent"
)
METHODS = ["auto", "big-m", "sos1", "strong-duality"]
SCENARIOS = pd.Index(["calm", "gale", "storm"], name="scenario")
DEMAND = xr.DataArray([2.0, 5, 9], [SCENARIOS])


@pytest.fixture(params=["legacy", "v1"])
def semantics(request):
    with linopy.options:
        linopy.options["semantics"] = request.param
        yield
        assert linopy.options["semantics"] == request.param


def importing(layout, *, integer=False):
    """A line at 25 saves 20 where it replaces local supply, so it pays up to the second demand."""
    m = gp.Bilevel()
    size = m.leader.add_variables(0, 12, name="size", integer=integer)
    total = 25 * size + 7
    for label in SCENARIOS if layout == "several" else [slice(None)]:
        name, demand = (
            label if layout == "several" else "market",
            DEMAND.sel(scenario=label, drop=True),
        )
        market = m.add_follower(name, None if layout == "several" else "scenario")
        flow, local = (
            market.add_variables(0 * demand, name=f"{name} {n}") for n in ("flow", "local")
        )
        market.add_constraints(flow + local == demand, name=f"{name} balance")
        market.add_constraints(flow <= size, name=f"{name} limit")
        cost = 10 * flow + 30 * local + 1
        market.add_objective(cost.sum() if layout == "summed" else cost)
        total += cost.sum() + 0.01 * flow.sum()
    m.leader.add_objective(total)
    return m


@pytest.mark.usefixtures("semantics")
@pytest.mark.parametrize("layout", ["several", "separate", "summed"])
def test_one_follower_for_each_scenario(layout):
    for method in [*METHODS, "search"]:
        result = importing(layout, integer=method == "search").solve(method)
        assert result.status == "optimal"
        assert result.solution["size"] == pytest.approx(5)
        assert result.objective == pytest.approx(125 + 7 + 243 + 0.12)
    costs = np.concatenate([np.ravel(cost) for cost in result.follower_objective.values()])
    assert list(costs) == pytest.approx([243] if layout == "summed" else [21, 51, 171])
    if layout != "several":
        assert list(result.dual["market balance"].sel(scenario=["calm", "storm"])) == [10, 30]


@pytest.mark.parametrize("method", [*METHODS, "search"])
def test_a_follower_with_tiny_stakes_still_optimises(method):
    m = gp.Bilevel()
    x = m.leader.add_variables(1, 3, name="x", integer=True)
    total = -0.5 * x
    for name, weight in {"large": 1e8, "tiny": 1e-9}.items():
        follower = m.add_follower(name)
        y = follower.add_variables(0, 10, name=name)
        follower.add_constraints(y <= x)
        follower.add_objective(weight * y, sense="max")
        total += y
    m.leader.add_objective(total)
    result = m.solve(method)
    assert (result.objective, result.solution["tiny"]) == pytest.approx((1.5, 1))


def cournot(slopes, *, integer=False):
    """Two firms face a price of 12 less their slope times all output, and pay the leader's tax."""
    m, firms = gp.Bilevel(), pd.Index(["a", "b"], name="firm")
    tax = m.leader.add_variables(0, 12, name="tax", integer=integer)
    follower = m.add_follower("firms", separate="firm")
    q = follower.add_variables(0, coords=[firms], name="q")
    price = 12 - xr.DataArray(slopes, [firms]) * q.sum() - tax
    follower.add_objective(price * q, sense="max")
    m.leader.add_objective(q.sum() * tax, sense="max")
    return m


@pytest.mark.parametrize("method", [*METHODS, "search"])
def test_a_tax_on_cournot_firms(method):
    result = cournot([1, 1], integer=method == "search").solve(method)
    assert result.objective == pytest.approx(24, rel=1e-5)
    assert list(result.solution["q"]) == pytest.approx([2, 2], abs=1e-2)
    assert list(result.follower_objective["firms"]) == pytest.approx([4, 4], abs=1e-1)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_game_that_no_one_objective_expresses(method, integer):
    # 2a + b = 12 - tax and 1.5 (a + 2b) = 12 - tax, so a + b = 5 (12 - tax) / 9.
    model = cournot([1, 1.5], integer=integer)
    result = model.solve(method)
    assert result.objective == pytest.approx(20, rel=1e-5)
    assert list(result.solution["q"]) == pytest.approx([8 / 3, 2 / 3], abs=1e-2)
    with pytest.raises(gp.CaseError, match="react to each other"):
        model.solve("search")


@pytest.mark.parametrize("method", METHODS)
def test_a_follower_that_reacts_to_anothers_price_and_quantity(method):
    m = gp.Bilevel()
    demand = m.leader.add_variables(1, 4, name="demand")
    market, taker = m.add_follower("market"), m.add_follower("taker")
    supply = market.add_variables(0, name="supply")
    market.add_constraints(supply == demand, name="balance")
    market.add_objective(supply * supply)
    own = taker.add_variables(0, name="own")
    taker.add_constraints(own + supply <= 9, name="room")
    taker.add_objective(market.dual("balance") * own - 0.5 * own * own, sense="max")
    m.leader.add_objective(1 * own, sense="max")
    result = m.solve(method)
    assert (result.objective, result.dual["balance"]) == pytest.approx((6, 6))


def ball(*, integer, sense="max", priced=False):
    """The follower goes along (3, 4) to the rim, or along the rim once its second part hits 2."""
    m, axes = gp.Bilevel(), pd.Index(["u", "v"], name="axis")
    radius = m.leader.add_variables(1, 6, name="radius", integer=integer)
    follower = m.add_follower("follower")
    y = follower.add_variables(upper=xr.DataArray([np.inf, 2], [axes]), name="y")
    follower.add_cones(y, radius, dim="axis", name="rim")
    gain = (xr.DataArray([3, 4], [axes]) * y).sum()
    follower.add_objective(gain if sense == "max" else -gain, sense=sense)
    goal = y.sel(axis="u", drop=True) - 1.2 * radius
    m.leader.add_objective(goal - 2 * follower.dual("rim") if priced else goal, sense="max")
    return m


def on_the_ball(radius, priced):
    first = 0.6 * radius if radius <= 2.5 else np.sqrt(radius**2 - 4)
    return first - 1.2 * radius - 2 * priced * 3 * radius / first


@pytest.mark.parametrize("priced", [False, True])
@pytest.mark.parametrize("method", ["auto", "search", "strong-duality"])
def test_a_cone_under_a_discrete_leader(method, priced):
    result = ball(integer=True, priced=priced).solve(method)
    best = max(range(1, 7), key=lambda radius: on_the_ball(radius, priced))
    assert (result.status, result.solution["radius"]) == ("optimal", best)
    assert result.objective == pytest.approx(on_the_ball(best, priced), abs=1e-7)
    assert list(result.solution) == ["radius", "y"] + ["rim-dual"] * priced


@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_cones_dual_is_the_derivative_by_its_limit(sense):
    m = ball(integer=False, sense=sense)
    m.leader.add_constraints(m.variables["radius"] == 4)
    slope = 3 * 4 / np.sqrt(12)
    assert m.solve().dual["rim"] == pytest.approx(slope if sense == "max" else -slope, rel=1e-8)


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_a_cone_under_a_continuous_leader(solver, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    best = minimize_scalar(lambda radius: -on_the_ball(radius, True), bounds=(2.5, 6))
    result = ball(integer=False, priced=True).solve(solver=solver, gap=1e-4)
    assert (result.status, result.method) == ("optimal", "strong-duality")
    assert result.objective == pytest.approx(-best.fun, rel=1e-4)
    assert result.bound >= -best.fun - 1e-6


@pytest.mark.parametrize("method", ["search", "strong-duality"])
@pytest.mark.parametrize(("wish", "expected"), [(1, 3.0), (-1, 0.0)])
def test_ties_along_a_cones_ray_go_to_the_leader(wish, expected, method):
    m = gp.Bilevel()
    x = m.leader.add_variables(1, 5, name="x", integer=True)
    follower = m.add_follower()
    a, b, t = (follower.add_variables(name=name) for name in "abt")
    follower.add_cones([a, b], t)
    follower.add_constraints(t <= x)
    follower.add_objective(5 * t - 3 * a - 4 * b)
    m.leader.add_objective(wish * a + 0.01 * x, sense="max")
    assert m.solve(method).solution["a"] == pytest.approx(expected, abs=1e-7)


@pytest.mark.usefixtures("semantics")
@pytest.mark.parametrize("method", ["search", "strong-duality"])
def test_masked_cones_with_constants_and_a_switch(method):
    m = gp.Bilevel()
    wide = m.leader.add_variables(coords=[SCENARIOS], binary=True, name="wide")
    follower = m.add_follower("follower", separate="scenario")
    y = follower.add_variables(0, 20, [SCENARIOS], name="y")
    follower.add_cones([y - 0.5 * wide * y, 3], 5, name="rim", mask=DEMAND < 9)
    follower.add_objective(1 * y, sense="max")
    m.leader.add_objective((y - DEMAND * wide).sum(), sense="max")
    result = m.solve(method)
    assert list(result.solution["y"]) == pytest.approx([8, 4, 20])
    assert list(result.dual["rim"]) == pytest.approx([2.5, 1.25, np.nan], nan_ok=True)


@pytest.mark.parametrize("method", [*METHODS, "search"])
def test_a_cone_of_the_leader(method):
    m = gp.Bilevel()
    x = m.leader.add_variables(0, 9, name="x", integer=method == "search")
    follower = m.add_follower()
    y = follower.add_variables(name="y")
    follower.add_constraints(3 * y >= 4 * x)
    follower.add_objective(1 * y)
    m.leader.add_cones([x, y], 5)
    m.leader.add_objective(2 * x - y, sense="max")
    assert m.solve(method).objective == pytest.approx(2, rel=1e-6)


@pytest.mark.usefixtures("semantics")
@pytest.mark.parametrize("method", METHODS)
def test_masked_elements_are_left_out_and_come_back_as_nan(method):
    m = gp.Bilevel()
    x = m.leader.add_variables(0, 3, [SCENARIOS], name="x", mask=DEMAND > 2)
    follower = m.add_follower("follower")
    y = follower.add_variables(0, DEMAND, name="y", mask=DEMAND < 9)
    follower.add_constraints(
        y.to_linexpr().fillna(0) - x.to_linexpr().fillna(0) <= 1, name="cap", mask=DEMAND > 2
    )
    follower.add_objective(2 * y.sum() + 100, sense="max")
    m.leader.add_objective(2 * y.sum() - x.sum() + follower.dual("cap").sum(), sense="max")
    result = m.solve(method)
    assert result.objective == pytest.approx(12 - 3 + 2)
    assert list(result.solution["y"]) == pytest.approx([2, 4, np.nan], nan_ok=True)
    assert list(result.dual["cap"]) == pytest.approx([np.nan, 2, 0], nan_ok=True)
    assert result.follower_objective["follower"] == pytest.approx(112)
    assert result.value(y * y * 2).sum() == pytest.approx(40)
    xr.testing.assert_allclose(result.value(follower.dual("cap")), result.dual["cap"])


def test_followers_without_a_leader():
    m = gp.Bilevel()
    follower = m.add_follower("follower")
    y = follower.add_variables(name="y")
    follower.add_objective(-1 * y * y + 4 * y + 1, sense="max")
    result = m.solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(5))


@pytest.mark.parametrize("method", ["auto", "single-level", "sos1"])
def test_a_leader_who_wants_what_the_follower_wants(method):
    m = importing("summed")
    v = m.variables
    m.leader.add_objective(
        (10 * v["market flow"] + 30 * v["market local"]).sum() + 25 * v["size"], overwrite=True
    )
    result = m.solve(method)
    assert (result.objective, result.method) == (
        pytest.approx(365),
        method.replace("auto", "single-level"),
    )


def test_the_relaxation_is_a_bound_and_its_certificate_tells_whether_it_is_more():
    m = importing("separate")
    relaxed = m.solve_relaxation()
    assert relaxed.bound == pytest.approx(m.solve().objective)
    assert relaxed.certificate.passed
    m.leader.add_objective(m.variables["market flow"].sum() - m.variables["size"], overwrite=True)
    relaxed = m.solve_relaxation()
    assert (relaxed.bound, m.solve().objective) == pytest.approx((-12, 0))
    assert relaxed.certificate.residuals["follower_objective"] > 0.1
