"""The certified optimum of a follower whose leader has nothing left to decide."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gridplan._errors import InfeasibleError, SolverError, numerical_failure
from gridplan.bilevel._certificate import Certificate, certify
from gridplan.bilevel._problem import Problem, UnboundedError
from gridplan.bilevel._restriction import Binding
from gridplan.bilevel._ties import break_ties
from gridplan.bilevel.derived._forms import Forms
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock


@dataclass(frozen=True)
class Response:
    """A dual is the derivative of the follower's objective by the right-hand side."""

    solution: dict[str, xr.DataArray]
    dual: dict[str, xr.DataArray]
    leader_objective: float
    follower_objective: float
    certificate: Certificate


def respond(
    problem: Problem,
    clock: Clock,
    solver: str | None = None,
    ceilings: Mapping[str, Array] | None = None,
) -> Response:
    """``ceilings`` by block choose among the optima. If none keeps them, the certificate fails."""
    if problem.leader_columns.any():
        raise ValueError("The leader still has variables.")
    follower = replace(problem.program, objective=problem.follower_objective)
    session = open_session(follower, solver)
    found = session.solve(follower.bounds, clock)
    if found.status == "infeasible":
        raise InfeasibleError("The follower has no feasible point.")
    if found.status == "unbounded":
        raise UnboundedError("The follower gains without limit.")
    x, duals = found.x, found.duals
    if x is not None and duals is not None and not problem.aligned:
        found = break_ties(Forms(problem), x, Binding.of(follower, x, duals), clock)
        x = found.x
    if x is not None and ceilings:
        most = problem.columns.vector(ceilings, np.inf) / problem.units.columns
        if (x > most).any():
            upper = np.minimum(follower.bounds.upper, most)
            x = session.solve(replace(follower.bounds, upper=upper), clock).x
    if found.status == "stopped":
        raise out_of_time(clock)
    if x is None or duals is None:
        raise numerical_failure()
    return _certified(problem, x, duals)


def adopted(
    problem: Problem, solution: dict[str, xr.DataArray], dual: dict[str, xr.DataArray]
) -> Response:
    """A point that was found in another model with the same blocks, with its certificate here."""
    x = problem.columns.vector(solution) / problem.units.columns
    return _certified(problem, x, problem.rows.vector(dual) / problem.dual_units)


def _certified(problem: Problem, x: Array, duals: Array) -> Response:
    follower = replace(problem.program, objective=problem.follower_objective)
    return Response(
        solution=problem.solution(x),
        dual=problem.rows.labelled(problem.dual_units * duals),
        leader_objective=problem.units.leader * problem.program.objective(x),
        follower_objective=problem.follower_value(x),
        certificate=certify(follower, x, duals),
    )


def out_of_time(clock: Clock) -> BaseException:
    """What to raise when the clock expires with nothing to return."""
    if clock.interrupt.is_set():
        return KeyboardInterrupt()
    return SolverError("No solution was found within the time limit. Raise time_limit.")
