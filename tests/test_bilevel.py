"""The bilevel layer on problems that have nothing to do with power."""

import linopy
import numpy as np
import pandas as pd
import pytest

from gridplan import InfeasibleError
from gridplan.bilevel._certificate import certify
from gridplan.bilevel._decision import decide
from gridplan.bilevel._model import Bilevel
from gridplan.bilevel._response import respond
from gridplan.solvers._clock import Clock


def test_a_continuous_leader_with_a_large_dual():
    m = Bilevel()
    x = m.leader.add_variables(lower=0, upper=2, name="x")
    y = m.follower.add_variables(lower=0, name="y")
    m.follower.add_constraints(x - 0.01 * y <= 1, name="limit")
    m.follower.add_objective(1 * y)
    m.leader.add_objective(x + y, sense="max")
    decision = decide(m.compile(), Clock())
    assert (decision.objective, decision.bound) == pytest.approx((102, 102))


@pytest.mark.parametrize("method", ["search", "strong-duality", "sos1"])
def test_a_leader_with_a_budget(method):
    m, items = Bilevel(), pd.RangeIndex(4, name="item")
    blocked = m.leader.add_variables(coords=[items], binary=True, name="blocked")
    taken = m.follower.add_variables(0, coords=[items], name="taken")
    m.leader.add_constraints(blocked.sum() <= 2)
    m.follower.add_constraints(taken + blocked <= 1)
    m.follower.add_constraints(taken.sum() <= 1)
    m.follower.add_objective((taken * pd.Series([4, 3, 2, 1], items)).sum(), sense="max")
    m.leader.add_objective((taken * pd.Series([9, 8, 5, 0], items)).sum())
    decision = decide(m.compile(), Clock(), method=method)
    assert decision.objective == pytest.approx(5)
    assert list(decision.solution["blocked"].values) == [1, 1, 0, 0]


def follower(quadratic):
    m = Bilevel()
    x, y = (m.follower.add_variables(lower=0, upper=9, name=name) for name in "xy")
    m.follower.add_constraints(x + y >= 4, name="enough")
    m.follower.add_constraints(x - y <= 1, name="even")
    m.follower.add_objective(x + 3 * y + 2 * y * y if quadratic else x + 3 * y)
    return m


@pytest.mark.parametrize(
    ("solver", "quadratic", "duals"),
    [("highs", 0, (2, -1)), ("clarabel", 0, (2, -1)), (None, 1, (5, -4))],
)
def test_duals_are_derivatives_on_every_solver(solver, quadratic, duals):
    response = respond(follower(quadratic).compile(), Clock(), solver)
    assert (response.dual["enough"], response.dual["even"]) == pytest.approx(duals)
    assert response.certificate.passed


@pytest.mark.parametrize(
    ("x", "duals", "fault"),
    [
        ([2.5, 1.4], [2, -1], "primal_feasibility"),
        ([2.5, 1.5], [2, 1], "dual_signs"),
        ([2.6, 1.6], [2, -1], "complementarity"),
        ([2.5, 1.5], [1.9, -1], "complementarity"),
        ([2.5, np.nan], [2, -1], "primal_feasibility"),
    ],
)
def test_the_certificate_fails_a_wrong_point(x, duals, fault):
    program = follower(quadratic=False).compile().program
    assert certify(program, np.array([2.5, 1.5]), np.array([2.0, -1])).passed
    certificate = certify(program, np.array(x), np.array(duals, float))
    assert not certificate.passed
    assert not certificate.residuals[fault] < 1e-3


def test_the_certificate_fails_a_free_variable_that_could_still_move():
    m = Bilevel()
    x = m.follower.add_variables(name="x")
    m.follower.add_objective(x * x - 2 * x)
    assert (
        certify(m.compile().program, np.array([0.9]), np.empty(0)).residuals["stationarity"] > 0.01
    )


@pytest.mark.parametrize("solver", ["highs", "clarabel"])
def test_an_empty_row_is_not_dropped(solver):
    m = follower(quadratic=False)
    with linopy.options:
        m.follower.add_constraints(0 * m.model["x"] == 1, name="impossible")
    with pytest.raises(InfeasibleError):
        respond(m.compile(), Clock(), solver)
