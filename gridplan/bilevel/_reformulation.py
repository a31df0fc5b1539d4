"""Solving a one-level form of the problem without taking the solver's word for it."""

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._problem import LeaderUnboundedError
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._linearisation import discrete, in_digits
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import choose, solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._convexity import is_convex
from gridplan.solvers._program import Program, Solution

# Seconds that valuing a solver's last decision may take where that is not convex either.
_LAST_WORD = 5.0
# A leader who gains a thousandfold so many times in a row counts as unbounded.
_MOST_PLUNGES = 3


def solve_once(
    incumbent: Incumbent, program: Program, clock: Clock, solver: str | None, *, exact: bool = True
) -> tuple[Solution, float]:
    """Solve a program whose first columns are the problem's, and evaluate its decision.

    Unless it is ``exact``, its bound is not shown and no decision is too poor to be returned.
    """
    # In the bare relaxation the followers obey, so its values are no decision's worth.
    relaxation = program is incumbent.forms.relaxation.program or incumbent.problem.aligned
    obeying = relaxation and not incumbent.problem.aligned

    def watch(best: float, bound: float) -> None:
        incumbent.report(np.inf if obeying else best, bound if exact else -np.inf)

    found = solve(
        program,
        clock,
        solver,
        duals=False,
        bounded=relaxation and incumbent.relaxation_is_bounded,
        gap=incumbent.gap,
        cutoff=incumbent.cutoff if exact else np.inf,
        watch=watch,
    )
    if found.x is None:
        return found, -np.inf
    # A solver that was stopped still hands over its best decision.
    after = Clock.lasting(None if is_convex(program) else max(_LAST_WORD, clock.remaining))
    if relaxation:
        return found, incumbent.offer(found.x, after)
    return found, incumbent.offer_equilibrium(found.x, found.objective, after)


def solve_to_proof(
    incumbent: Incumbent, form: Form, solver: str | None, seconds: float = np.inf
) -> None:
    """Solve until the bound meets the value of an evaluated decision.

    Tolerances let a solver credit a decision with slightly more than the followers give. Such a
    decision is cut off once its true value is known, and the rest are solved again.
    """
    problem, program = incumbent.problem, form.program
    integers = np.flatnonzero(problem.program.integer)
    settled_by_integers = problem.aligned or not (problem.steering.any() or problem.is_game)
    settled_by_integers &= bool(discrete(problem.program)[integers].all())
    choose(program, solver, duals=False)  # One that does not suit is refused even if never needed.
    digits, own, plunges = None, Clock.lasting(seconds), 0
    while not (incumbent.proven or incumbent.clock.expired or own.expired):
        before = incumbent.cutoff
        found, value = solve_once(incumbent, program, incumbent.clock.within(own.remaining), solver)
        incumbent.raise_bound(min(found.bound, incumbent.objective))
        if found.status == "stopped":
            continue
        # A much better decision deepens the floor under a relaxation that is unbounded.
        if found.status == "unbounded" and -np.inf < value < before:
            if (plunges := plunges + 1) == _MOST_PLUNGES:
                raise LeaderUnboundedError(program)
            continue
        if found.status in ("failed", "unbounded"):
            incumbent.failure = "failed numerically"
        if found.x is None or value == -np.inf or not settled_by_integers:
            return
        if incumbent.proven or incumbent.failure:
            return
        if digits is None:
            form, digits = in_digits(form, integers)
            program = form.program
        steps = (found.x[integers] - program.bounds.lower[integers]).round().astype(int)
        program = _without(program, sp.coo_array(digits[integers]), steps)


def solve_or_hand_over(
    incumbent: Incumbent, form: Form, solver: str | None, seconds: float = np.inf
) -> None:
    """As ``solve_to_proof``, for a form so frail that another method must confirm its failures."""
    before = incumbent.bound
    solve_to_proof(incumbent, form, solver, seconds)
    if incumbent.x is None and before < np.inf:
        incumbent.bound, incumbent.failure = before, "found no point"
    elif not incumbent.proven:
        incumbent.failure = "left the gap open"


def _without(program: Program, digits: sp.coo_array, steps: Array) -> Program:
    """With a row that the integers break only at so many steps above their lower bounds."""
    taken = (steps[digits.row] & digits.data.astype(int)) > 0
    differs = sp.csr_array((1.0 - 2 * taken, digits.col, [0, digits.nnz]), (1, program.size))
    return program.with_rows(differs, np.array([1.0 - taken.sum()]), np.array([np.inf]))
