"""Which solver takes which program."""

from collections.abc import Callable

import numpy as np

from gridplan._errors import CaseError
from gridplan.solvers import _child, _gurobi, _highs
from gridplan.solvers._clarabel import ClarabelSession
from gridplan.solvers._clock import Clock
from gridplan.solvers._convexity import is_convex
from gridplan.solvers._floor import solve_above_floor
from gridplan.solvers._program import Program, Session, Solution
from gridplan.solvers._split import linear_session

SOLVERS = ("highs", "clarabel", "scip", "gurobi")


def is_continuous(program: Program) -> bool:
    """Whether it is convex and needs no branching, so that it has duals."""
    return not (program.integer.any() or _needs_scip(program))


def _needs_scip(program: Program) -> bool:
    logical = len(program.gates) or len(program.exclusive)
    return bool(logical or len(program.products) or not is_convex(program))


def choose(program: Program, solver: str | None, *, duals: bool = True) -> str:
    """The solver asked for if it can take the program, or else the best one that can."""
    curved = program.objective.hessian.nnz > 0 or len(program.cones) > 0
    if is_continuous(program):
        kind = "a quadratic or conic program" if curved else "a linear program with duals"
        able = ["highs"] * (not curved) + ["clarabel"] + ["scip"] * (not duals)
    elif curved or _needs_scip(program):
        kind, able = "a program that needs branching and has quadratic or logical terms", ["scip"]
    else:
        kind, able = "a mixed-integer linear program", ["highs", "scip"]
    if solver is not None and solver not in (*able, "gurobi"):
        raise CaseError(
            f"This is {kind}, which gridplan does not give to solver {solver!r}. "
            f"Use solver={able[0]!r}, or leave the solver out."
        )
    return solver or able[0]


def open_session(program: Program, solver: str | None = None, *, quick: bool = False) -> Session:
    """Load a continuous program. ``quick`` may give up duals and the last digits."""
    solver = choose(program, solver)
    if solver == "clarabel" or not program.size:
        return ClarabelSession(program, quick=quick)
    return linear_session(program) if solver == "highs" else _gurobi.GurobiSession(program)


def solve(
    program: Program,
    clock: Clock,
    solver: str | None = None,
    *,
    duals: bool = True,
    bounded: bool = False,
    gap: float = 1e-6,
    cutoff: float = np.inf,
    watch: Callable[[float, float], None] = lambda best, bound: None,
) -> Solution:
    """Solve once. Two hints save time: that solutions above ``cutoff`` are of no interest, and that
    the relaxation is known to be ``bounded``.
    """
    solver = choose(program, solver, duals=duals)
    if solver != "scip" and is_continuous(program):
        return open_session(program, solver).solve(program.bounds, clock)

    def branch(program: Program) -> Solution:
        if solver == "highs":
            return _highs.solve_integer(program, clock, gap, watch, cutoff)
        if solver == "gurobi":
            return _gurobi.solve_integer(program, clock, gap, watch)
        if not is_convex(program):
            return _child.solve_integer(program, clock, gap, watch, cutoff)
        from gridplan.solvers import _scip  # Loading SCIP is slow, and most runs never need it.

        return _scip.solve_integer(program, clock, gap, watch, cutoff)

    if bounded or has_lower_limit(program, clock):
        return branch(program)
    return solve_above_floor(branch, program, cutoff)


def has_lower_limit(program: Program, clock: Clock) -> bool:
    """Whether the continuous relaxation is known to have one."""
    relaxed = program.relaxed()
    goal, bounds = relaxed.objective, relaxed.bounds
    curved = np.diff(goal.hessian.indptr) > 0
    below, above = np.isfinite(bounds.lower), np.isfinite(bounds.upper)
    if (below | ~curved & (goal.linear <= 0)).all() and (
        above | ~curved & (goal.linear >= 0)
    ).all():
        return True
    if not is_convex(relaxed):
        return False
    found = open_session(relaxed, quick=True).solve(bounds, clock)
    return found.status in ("optimal", "infeasible")
