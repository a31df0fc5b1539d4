"""Discrete coefficients, and price times quantity, against enumeration and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import further, seeds
from scipy.optimize import linprog

import gridplan as gp
from gridplan.solvers import _child

pytestmark = pytest.mark.filterwarnings("ignore:The result is verified, but a big-M is assumed")
METHODS = ["auto", "big-m", "sos1", "strong-duality"]


def is_linear(model):
    single = model.reformulate("sos1")
    return single.is_linear and not any(name.endswith("-products") for name in single.variables)


def switching(seed):
    """A binary and an integer scale rows and costs of both levels. Also the optimum, by listing."""
    rng, items = np.random.default_rng(seed), pd.RangeIndex(3, name="item")
    rows, costs, wishes = (
        rng.uniform(0.5, 2, (3, 2, 3)),
        rng.normal(size=(3, 3)),
        rng.normal(size=(3, 3)),
    )
    rows[1:] *= rng.choice([-0.1, 0, 0.3], (2, 2, 3))
    best = np.inf
    for mix in itertools.product([1], range(2), range(-1, 4)):
        y = linprog(
            mix @ costs - 1, np.tensordot(mix, rows, 1), [4, 5], bounds=(0, None if seed % 2 else 3)
        ).x
        best = min(best, mix @ wishes @ y + 0.1 * mix[1] * mix[2] + 0.2 * mix[2] ** 2)

    m = gp.Bilevel()
    u = m.leader.add_variables(binary=True, name="u")
    k = m.leader.add_variables(-1, 3, integer=True, name="k")
    follower = m.add_follower("follower")
    y = follower.add_variables(0, np.inf if seed % 2 else 3, [items], name="y")

    def mixed(numbers, *dims):
        fixed, by_u, by_k = (
            (y * xr.DataArray(part, dims=[*dims, "item"])).sum("item") for part in numbers
        )
        return by_u * u + by_k * k + fixed

    follower.add_constraints(
        mixed(rows, "row"), "<=", xr.DataArray([4, 5], dims="row"), name="rows"
    )
    follower.add_objective(mixed(costs) - y.sum())
    m.leader.add_objective(mixed(wishes) + 0.1 * u * k + 0.2 * k * k)
    return m, best


@pytest.mark.parametrize("seed", seeds(2, 6))
def test_discrete_decisions_as_coefficients(seed):
    model, best = switching(seed)
    assert is_linear(model)
    for method in [*METHODS, "search"]:
        result = model.solve(method)
        assert result.objective == pytest.approx(best, abs=1e-6), method
        assert result.status == "optimal" or method == "big-m"


@pytest.mark.parametrize("method", [*METHODS, "search"])
def test_a_switched_row_keeps_its_dual(method):
    m = gp.Bilevel()
    k = m.leader.add_variables(1, name="k", integer=True)
    m.leader.add_constraints(k <= 6.5)
    follower = m.add_follower("follower")
    y = follower.add_variables(name="y")
    follower.add_constraints(k * y, ">=", 6, name="need")
    follower.add_objective(12 * y)
    price = follower.dual("need")
    m.leader.add_constraints(k * k, "<=", 8 * price, name="budget")
    m.leader.add_objective(1 * price)
    result = m.solve(method)
    assert (result.solution["k"], result.dual["need"]) == pytest.approx((4, 3))


def offering(*, integer=False):
    """Rivals offer 4 at 10, 4 at 25 and plenty at 40, for a demand of 10. Own output costs 15."""
    m, rivals = gp.Bilevel(), pd.RangeIndex(3, name="rival")
    offer = m.leader.add_variables(0, 50, name="offer", integer=integer)
    market = m.add_follower("market")
    own = market.add_variables(0, 5, name="own")
    other = market.add_variables(0, xr.DataArray([4, 4, 20], [rivals]), name="other")
    market.add_constraints(own + other.sum() == 10, name="balance")
    market.add_objective(offer * own + (xr.DataArray([10, 25, 40], [rivals]) * other).sum())
    m.leader.add_objective(market.dual("balance") * own - 14 * own, sense="max")
    return m


@pytest.mark.parametrize("method", [*METHODS, "search"])
def test_a_strategic_offer_earns_price_times_quantity(method):
    model = offering(integer=method == "search")
    result = model.solve(method)
    # 5 at 25 earn 55, and 2 at 40 earn 52.
    assert (result.objective, result.dual["balance"]) == pytest.approx((55, 25))
    assert is_linear(model)


def merchant(*, quadratic, integer=False, rent="spread"):
    """The price gap is 90 - 3 f with rising costs, and else 30 until the flow f is 12, then 10."""
    m, nodes = gp.Bilevel(), pd.Index(["west", "east"], name="node")
    size = m.leader.add_variables(0, 30, name="size", integer=integer)
    market = m.add_follower("market")
    flow = market.add_variables(name="flow")
    supply = market.add_variables(0, coords=[nodes], name="supply")
    hydro = market.add_variables(0, 0 if quadratic else 18, name="hydro")
    east = xr.DataArray([0, 1], [nodes])
    inflow = (2 * east - 1) * flow
    market.add_constraints(supply + east * hydro + inflow == 30 * east, name="balance")
    market.add_constraints(flow <= size, name="limit")
    if quadratic:
        market.add_objective(((0.5 + 0.5 * east) * supply * supply + 30 * east * supply).sum())
    else:
        market.add_objective(((10 + 30 * east) * supply).sum() + 20 * hydro)
    price = market.dual("balance")
    earned = {
        "spread": (inflow * price).sum(),
        "surplus": ((30 * east - supply - east * hydro) * price).sum(),
        "capacity": -1 * market.dual("limit") * size,
    }[rent]
    return m, earned, size


@pytest.mark.parametrize("rent", ["spread", "surplus", "capacity"])
@pytest.mark.parametrize("quadratic", [True, *further(False)])
def test_congestion_rent_is_linearised_however_it_is_written(quadratic, rent):
    for method in [*METHODS, "search"]:
        m, earned, size = merchant(quadratic=quadratic, rent=rent, integer=method == "search")
        m.leader.add_objective(earned - 6 * size, sense="max")
        result = m.solve(method)
        assert result.objective == pytest.approx(588 if quadratic else 288, rel=1e-6), method
        assert result.value(earned - 6 * size) == pytest.approx(result.objective)
    m, earned, size = merchant(quadratic=quadratic, rent=rent)
    m.leader.add_objective(earned - 6 * size, sense="max")
    single = m.reformulate("sos1")
    curvature = np.linalg.eigvalsh(single.matrices.Q.toarray()) if quadratic else [0]
    assert single.is_linear != quadratic
    assert max(curvature) < 1e-9


@pytest.mark.parametrize("method", [*METHODS, "search"])
@pytest.mark.parametrize(("quadratic", "largest"), [(False, 12), (True, 25)])
def test_cost_recovery_as_a_constraint(quadratic, largest, method):
    m, earned, size = merchant(quadratic=quadratic, integer=method == "search")
    m.leader.add_constraints(earned, ">=", (15 if quadratic else 30) * size, name="recovery")
    m.leader.add_objective(1 * size, sense="max")
    assert m.solve(method).objective == pytest.approx(largest, rel=1e-6)


def bilinear(*, integer=False):
    """The west's price f times the east's supply 30 - f is no sum of the identities."""
    m, _, size = merchant(quadratic=True, integer=integer)
    price, supply = m.followers["market"].dual("balance"), m.variables["supply"]
    product = price.sel(node="west", drop=True) * supply.sel(node="east", drop=True)
    m.leader.add_objective(product - 2 * size, sense="max")
    return m


@pytest.mark.parametrize("method", [*METHODS, "search"])
def test_other_products_are_solved_as_bilinear(method):
    model = bilinear(integer=method == "search")
    result = model.solve(method)
    assert result.objective == pytest.approx(196, rel=1e-6)
    assert result.status == "optimal" or method == "big-m"


@pytest.mark.usefixtures("gurobi")
def test_gurobi_solves_products():
    assert bilinear().solve(solver="gurobi").objective == pytest.approx(196, rel=1e-6)
    model, best = switching(1)
    for method in ("sos1", "strong-duality"):
        assert model.solve(method, solver="gurobi").objective == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("import os; os.abort()", "failed numerically"),
        ("import time; time.sleep(99)", "time limit"),
    ],
    ids=["crash", "hang"],
)
def test_a_solver_that_crashes_or_hangs_takes_only_its_own_process(command, message, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_child, "_idle", [])
        patch.setattr(_child, "_COMMAND", command)
        patch.setattr(_child, "_GRACE", 0.1)
        with pytest.raises(gp.SolverError, match=message):
            bilinear().solve("sos1", time_limit=1 if "sleep" in command else None)
    assert bilinear().solve("sos1").status == "optimal"
