"""The certified optimum of a follower whose leader has nothing left to decide."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gridplan._errors import InfeasibleError, SolverError
from gridplan.bilevel._certificate import Certificate, certify
from gridplan.bilevel._problem import Problem, UnboundedError
from gridplan.bilevel._ties import break_ties
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock


@dataclass(frozen=True)
class Response:
    """A dual is the derivative of the follower's objective by the right-hand side."""

    solution: dict[str, xr.DataArray]
    dual: dict[str, xr.DataArray]
    leader_objective: float
    follower_objective: float
    certificate: Certificate


def respond(problem: Problem, clock: Clock, solver: str | None = None) -> Response:
    if problem.leader_columns.any():
        raise ValueError("The leader still has variables.")
    goal = problem.program.objective
    follower = replace(problem.program, objective=problem.follower_objective)
    found = solve(follower, clock, solver)
    if found.status == "infeasible":
        raise InfeasibleError("The follower has no feasible point.")
    if found.status == "unbounded":
        raise UnboundedError("The follower gains without limit.")
    if found.status == "failed":
        raise SolverError("The solver failed numerically. Look for extreme values in the input.")
    x, duals = found.x, found.duals
    if x is not None and duals is not None and not problem.aligned:
        x = break_ties(follower, x, duals, goal, np.zeros(len(x), bool), clock)
    if x is None or duals is None:
        raise out_of_time(clock)
    return Response(
        solution=problem.solution(x),
        dual=problem.rows.labelled(problem.follower_unit * duals / problem.units.rows),
        leader_objective=problem.leader_unit * goal(x),
        follower_objective=problem.follower_unit * follower.objective(x),
        certificate=certify(follower, x, duals),
    )


def out_of_time(clock: Clock) -> BaseException:
    """What to raise when the clock expires with nothing to return."""
    if clock.interrupt.is_set():
        return KeyboardInterrupt()
    return SolverError("No solution was found within the time limit. Raise time_limit.")
