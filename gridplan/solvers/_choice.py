"""Which solver takes which program."""

from collections.abc import Callable

import numpy as np

from gridplan._errors import CaseError
from gridplan.solvers import _highs
from gridplan.solvers._clarabel import ClarabelSession
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Program, Session, Solution

SOLVERS = ("highs", "clarabel", "scip")


def is_continuous(program: Program) -> bool:
    return not (program.integer.any() or _needs_scip(program))


def _needs_scip(program: Program) -> bool:
    return bool(len(program.gates) or len(program.exclusive) or program.convex_rows)


def choose(program: Program, solver: str | None) -> str:
    """The solver asked for if it can take the program, or else the best one that can."""
    quadratic = program.objective.hessian.nnz > 0
    if is_continuous(program):
        kind = "a quadratic program" if quadratic else "a linear program with duals"
        able = ["clarabel"] if quadratic else ["highs", "clarabel"]
    elif quadratic or _needs_scip(program):
        kind, able = "a mixed-integer program with quadratic or logical terms", ["scip"]
    else:
        kind, able = "a mixed-integer linear program", ["highs", "scip"]
    if solver is not None and solver not in able:
        raise CaseError(
            f"This is {kind}, which gridplan does not give to solver {solver!r}. "
            f"Use solver={able[0]!r}, or leave the solver out."
        )
    return solver or able[0]


def open_session(program: Program, solver: str | None = None, *, quick: bool = False) -> Session:
    """Load a continuous program. ``quick`` may give up duals and the last digits."""
    if choose(program, solver) == "highs" and program.size:
        return _highs.HighsSession(program)
    return ClarabelSession(program, quick=quick)


def solve(
    program: Program,
    clock: Clock,
    solver: str | None = None,
    *,
    gap: float = 1e-6,
    cutoff: float = np.inf,
    watch: Callable[[float, float], None] = lambda best, bound: None,
) -> Solution:
    """Solve once. ``cutoff`` is a hint: solutions above it are of no interest."""
    if is_continuous(program):
        return open_session(program, solver).solve(program.bounds, clock)
    if choose(program, solver) == "highs":
        return _highs.solve_integer(program, clock, gap, watch)
    from gridplan.solvers import _scip  # Loading SCIP is slow, and most runs never need it.

    return _scip.solve_integer(program, clock, gap, watch, cutoff)
