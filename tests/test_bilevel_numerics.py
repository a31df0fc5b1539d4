"""Models on which rounding, scaling or a solver's shortcuts would give a wrong optimum."""

import numpy as np
import pytest

import gridplan as gp

pytestmark = pytest.mark.filterwarnings("ignore:The result is verified, but a big-M is assumed")
METHODS = ["search", "big-m", "sos1", "strong-duality"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("use", ["dual", "limit"])
def test_a_curved_variable_at_a_bound_that_has_no_multiplier(use, method):
    m = gp.Bilevel()
    x = m.leader.add_variables(0, 1, integer=True, name="x")
    follower = m.add_follower()
    a, b, c = (follower.add_variables(0, 5, name=name) for name in "abc")
    follower.add_constraints(a + b + c <= 8 + x, name="total")
    follower.add_objective(2 * b * b + c * c - 3 * a + 4 * b)
    if use == "limit":
        m.leader.add_constraints(c <= 0)
    m.leader.add_objective(x + a + follower.dual("total") if use == "dual" else x + a)
    assert m.solve(method).objective == pytest.approx(5)


@pytest.mark.parametrize("method", METHODS)
def test_a_price_of_zero_under_free_wind(method):
    m = gp.Bilevel()
    farms = m.leader.add_variables(0, 4, integer=True, name="farms")
    market, cost, bill = m.add_follower(), 0, 6 * farms
    hours = [(3, 2, 6, 3, 0.5), (1, 7, 3, 2, 2)]
    for hour, (breeze, demand, most, fuel, pain) in enumerate(hours):
        wind, shed, gas = (market.add_variables(0, limit) for limit in (np.inf, np.inf, most))
        market.add_constraints(wind <= breeze * farms)
        market.add_constraints(wind + shed + gas == demand, name=str(hour))
        cost, bill = pain * shed * shed + fuel * gas + cost, bill + demand * market.dual(str(hour))
    market.add_objective(cost)
    m.leader.add_objective(bill)
    # Four farms cost 24, and leave gas at 2 on the margin for a demand of 7.
    assert m.solve(method).objective == pytest.approx(38)


def test_scips_dual_reductions_do_not_cut_the_optimum_off():
    m = gp.Bilevel()
    n, x = m.leader.add_variables(0, 3, integer=True), m.leader.add_variables(0, 1)
    first, second = m.add_follower(), m.add_follower()
    a, one, b = first.add_variables(-3, 4), first.add_variables(1, 1), second.add_variables(0, 5)
    first.add_constraints(a + one <= 4)
    first.add_constraints(-2 * a - one + 2 * n + 2 * x >= -3)
    second.add_constraints(1 * b <= 6)
    second.add_constraints(2 * n * b - b - 2 * n - x - one, "==", 4, name="tie")
    m.leader.add_constraints(second.dual("tie") <= 8)
    m.leader.add_constraints(second.dual("tie") >= -8)
    own = b * a - 2 * n * a + 5 * a - 5 * one
    first.add_objective(own)
    second.add_objective(2 * b, sense="max")
    m.leader.add_objective(own - 2 * b - 3 * n)
    # At n = 2 and x = 1, b is 10 / 3 and a is -3.
    assert m.solve().objective == pytest.approx(-92 / 3)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize(("huge", "step"), [(1e9, 1), (1e9, 0.01), (1e12, 1)])
def test_bounds_that_stand_in_for_infinity(huge, step, integer):
    m = gp.Bilevel()
    x = m.leader.add_variables(0, 5, integer=integer)
    follower = m.add_follower()
    y, z = follower.add_variables(0, huge), follower.add_variables(0, huge)
    follower.add_constraints(y <= step * x)
    follower.add_constraints(z <= y)
    follower.add_objective(3 * y - 5 * z)
    m.leader.add_objective(2 / step * y - x, sense="max")
    for method in ("auto", "sos1"):
        assert m.solve(method).objective == pytest.approx(5)


@pytest.mark.parametrize("method", ["search", "strong-duality"])
def test_a_best_decision_that_leaves_no_room_in_a_cone(method):
    m = gp.Bilevel()
    rating = m.leader.add_variables(1, 3, integer=True)
    follower = m.add_follower()
    forced, free = follower.add_variables(2, 2), follower.add_variables()
    follower.add_cones([forced, free], rating)
    follower.add_objective(1 * free, sense="max")
    m.leader.add_objective(rating + free)
    assert m.solve(method).objective == pytest.approx(2, abs=1e-4)


def test_a_leader_who_is_unbounded_through_a_product():
    m = gp.Bilevel()
    n, x = m.leader.add_variables(0, 3, integer=True), m.leader.add_variables(-2, 1)
    follower = m.add_follower()
    a = follower.add_variables(-3, 4)
    follower.add_constraints(3 * a - n + x == 3)
    follower.add_constraints(a - n - 2 * x - 2 * n * a, ">=", -3, name="row")
    follower.add_objective(n * a - 3 * a)
    dual = follower.dual("row")
    m.leader.add_objective(-1 * dual * x - 2 * n * n - 1.5 * n - x - 4 * a - 1.99 * dual)
    with pytest.raises(gp.CaseError, match="leader's objective is unbounded"):
        m.solve()
