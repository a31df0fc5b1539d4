"""The certificate accepts optima, and fails each way of being wrong."""

import numpy as np
import pytest
from bilevel_problems import design_example

import gridplan as gp
from gridplan.bilevel._certificate import certify
from gridplan.bilevel._response import respond
from gridplan.bilevel.interface._checks import checked
from gridplan.bilevel.interface._verification import Reaction
from gridplan.solvers._clock import Clock


def compiled(model):
    return checked(model._hierarchy)[1]


def follower(quadratic):
    m = gp.Bilevel()
    own = m.add_follower("own")
    x, y = (own.add_variables(lower=0, upper=9, name=name) for name in "xy")
    own.add_constraints(x + y >= 4, name="enough")
    own.add_constraints(x - y <= 1, name="even")
    own.add_objective(x + 3 * y + 2 * y * y if quadratic else x + 3 * y)
    return m


@pytest.mark.parametrize(
    ("solver", "quadratic", "duals"),
    [("highs", 0, (2, -1)), ("clarabel", 0, (2, -1)), (None, 1, (5, -4))],
)
def test_duals_are_derivatives_on_every_solver(solver, quadratic, duals):
    response = respond(compiled(follower(quadratic)), Clock(), solver)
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
    program = compiled(follower(quadratic=False)).program
    assert certify(program, np.array([2.5, 1.5]), np.array([2.0, -1])).passed
    certificate = certify(program, np.array(x), np.array(duals, float))
    assert not certificate.passed
    assert not certificate.residuals[fault] < 1e-3


def test_the_certificate_fails_a_free_variable_that_could_still_move():
    m = gp.Bilevel()
    own = m.add_follower("own")
    x = own.add_variables(name="x")
    own.add_objective(x * x - 2 * x)
    assert (
        certify(compiled(m).program, np.array([0.9]), np.empty(0)).residuals["stationarity"] > 0.01
    )


@pytest.mark.parametrize("solver", ["highs", "clarabel"])
def test_an_empty_row_is_not_dropped(solver):
    m = follower(quadratic=False)
    m.followers["own"].add_constraints(0 * m.variables["x"] == 1, name="impossible")
    with pytest.raises(gp.InfeasibleError):
        respond(compiled(m), Clock(), solver)


@pytest.mark.parametrize(
    ("x", "dual", "fault"),
    [
        ([2, 101], -100, "follower_objective"),
        ([2, 101], None, "complementarity"),
        ([2, 99], -100, "primal_feasibility"),
        ([2, 100], -50, "complementarity"),
        ([2, 100], 100, "dual_signs"),
        ([2.5, 150], -100, "leader_constraints"),
    ],
)
def test_the_bilevel_certificate_fails_a_wrong_point(x, dual, fault):
    statement = checked(design_example()._hierarchy)[0]

    def residuals(x, dual):
        duals = None if dual is None else np.array([dual], float)
        return Reaction(statement, np.array(x, float)).verified(duals, Clock())[0]

    assert max(residuals([2, 100], -100).values()) < 1e-12
    assert residuals(x, dual)[fault] > 1e-3


@pytest.mark.parametrize(
    ("point", "duals", "fault"),
    [
        ([3.1, 4], [1, 0.6, 0.8], "primal_feasibility"),
        ([4, 3], [1, 0.6, 0.8], "complementarity"),
        ([3, 4], [0.9, 0.6, 0.8], "dual_signs"),
    ],
)
def test_the_certificate_fails_a_wrong_point_in_a_cone(point, duals, fault):
    m = gp.Bilevel()
    own = m.add_follower()
    a, b = own.add_variables(name="a"), own.add_variables(name="b")
    own.add_cones([a, b], 5)
    own.add_objective(-0.6 * a - 0.8 * b)
    program, signs = compiled(m).program, np.array([-1, 1, 1])
    assert certify(program, np.array([3.0, 4, 5, 3, 4]), signs * [1, 0.6, 0.8]).passed
    assert certify(program, np.array([*point, 5.0, *point]), signs * duals).residuals[fault] > 1e-3
