"""The leader's best decision: choose a method, run it, and say what is proven."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gridplan._errors import CaseError, InfeasibleError, SolverError
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._response import out_of_time
from gridplan.bilevel.methods import _search, _single_level, _sos1, _strong_duality
from gridplan.solvers._clock import Clock

# Seconds past the time limit that the first decision and the first bound may take.
_GRACE = 1.0

METHODS = {
    "search": _search,
    "single-level": _single_level,
    "sos1": _sos1,
    "strong-duality": _strong_duality,
}


@dataclass(frozen=True)
class Decision:
    """The best decision found, with the response it was valued at, in the user's senses."""

    solution: dict[str, xr.DataArray]
    objective: float
    bound: float
    follower_objective: float
    method: str


def choose_method(problem: Problem, method: str, solver: str | None) -> str:
    """Resolve "auto", and refuse a method that does not apply."""
    program = problem.program
    if method != "auto":
        if objection := METHODS[method].objection(problem):
            raise CaseError(f"Method {method!r} does not apply: {objection}. Use method='auto'.")
        return method
    if _search.objection(problem):
        return "sos1"
    if solver == "scip":
        return "single-level" if problem.aligned else "strong-duality"
    milp = not (program.objective.hessian.nnz or len(program.gates) or solver == "clarabel")
    return "single-level" if problem.aligned and (milp or not program.integer.any()) else "search"


def decide(
    problem: Problem,
    clock: Clock,
    *,
    method: str = "auto",
    solver: str | None = None,
    gap: float = 1e-6,
    patient: bool = True,
    watch: Callable[[float, float], None] = lambda best, bound: None,
) -> Decision:
    """Solve until the gap is proven or the clock expires.

    Unless ``patient``, a proof that looks hopeless is given up after a few minutes.
    """
    method = choose_method(problem, method, solver)
    if method in ("sos1", "strong-duality"):
        problem = problem.scaled()
    unit = problem.leader_unit
    incumbent = Incumbent(
        problem,
        clock,
        # Half the gap is left for the rounding between one solve and the next.
        max(gap / 2, 1e-9),
        patient=patient,
        solver=solver if method == "search" else None,
        watch=lambda best, bound: watch(unit * best, unit * bound),
    )
    if not incumbent.choices.count:
        raise InfeasibleError("The leader's constraints allow no decision.")
    if problem.program.integer.any():
        _start(incumbent)
    METHODS[method].run(incumbent, solver)
    if incumbent.x is None:
        if incumbent.bound == np.inf:
            raise InfeasibleError("No decision of the leader leaves the follower a feasible point.")
        if incumbent.clock.expired:
            raise out_of_time(clock)
        raise SolverError(f"Method {method!r} failed numerically. Try another method or solver.")
    return Decision(
        solution=problem.solution(incumbent.x),
        objective=unit * incumbent.objective,
        bound=unit * incumbent.bound,
        follower_objective=problem.follower_unit * problem.follower_objective(incumbent.x),
        method=method,
    )


def _start(incumbent: Incumbent) -> None:
    """Hold the cheapest decision and a bound, so that even a short time limit has a result.

    The decision takes one cold solve, as the caller's final check will: that time is set aside.
    """
    choices, grace = incumbent.choices, incumbent.limit.shifted(_GRACE)
    with ThreadPoolExecutor(1) as pool:
        root = pool.submit(incumbent.relax, choices.everything, grace)
        started = time.monotonic()
        incumbent.offer_pick((0,) * len(choices.sizes), grace)
        incumbent.limit = incumbent.limit.shifted(-1.2 * (time.monotonic() - started))
    incumbent.raise_bound(root.result().bound)
    if (x := root.result().x) is not None and not incumbent.clock.expired:
        incumbent.offer_pick(choices.nearest(x[incumbent.problem.program.integer]))
