"""Solving a one-level form of the problem without taking the solver's word for it."""

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._incumbent import Incumbent
from gridplan.solvers._choice import choose, solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Program, Solution


def solve_once(
    incumbent: Incumbent, program: Program, clock: Clock, solver: str | None
) -> tuple[Solution, float]:
    """Solve a program whose first columns are the problem's, and evaluate its decision."""
    problem = incumbent.problem
    # In the bare relaxation the follower obeys, so its values are no decision's worth.
    relaxed = program is problem.program and not problem.aligned

    def watch(best: float, bound: float) -> None:
        incumbent.report(np.inf if relaxed else best, bound)

    found = solve(program, clock, solver, gap=incumbent.gap, cutoff=incumbent.cutoff, watch=watch)
    if found.x is None:
        return found, -np.inf
    # A solver that was stopped still hands over its best decision.
    return found, incumbent.offer(found.x[: problem.program.size], Clock())


def solve_to_proof(incumbent: Incumbent, program: Program, solver: str | None) -> None:
    """Solve until the bound meets the value of an evaluated decision.

    Tolerances let a solver credit a decision with slightly more than the follower gives. Such a
    decision is cut off once its true value is known, and the rest are solved again.
    """
    problem = incumbent.problem
    binary = np.flatnonzero(problem.program.integer)
    settled_by_binaries = len(binary) and (problem.aligned or not problem.continuous_columns.any())
    choose(program, solver)  # A solver that does not suit is refused even if no solve is needed.
    while not incumbent.proven and not incumbent.clock.expired:
        found, value = solve_once(incumbent, program, incumbent.clock, solver)
        incumbent.raise_bound(min(found.bound, incumbent.objective))
        if found.x is None or value == -np.inf or not settled_by_binaries:
            return
        taken = found.x[binary].round()
        differs = sp.csr_array((1 - 2 * taken, binary, [0, len(binary)]), (1, program.size))
        program = program.with_rows(differs, np.array([1 - taken.sum()]), np.array([np.inf]))
