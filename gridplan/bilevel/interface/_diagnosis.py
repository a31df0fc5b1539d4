"""Why a bilevel model has no solution, by the names of its blocks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gridplan._errors import CaseError, GridplanError, InfeasibleError, listing
from gridplan.bilevel._problem import LeaderUnboundedError, Problem, UnboundedError
from gridplan.bilevel._statement import LEADER, Statement
from gridplan.bilevel.derived._conditions import primal_form
from gridplan.bilevel.derived._linearisation import linearised, with_known_gates_as_rows
from gridplan.bilevel.interface._verification import Reaction
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._elastic import least_violation
from gridplan.solvers._program import Bounds, Function, Program

_SECONDS = 30.0


@contextmanager
def explained(statement: Statement, problem: Problem) -> Iterator[None]:
    try:
        yield
    except (InfeasibleError, UnboundedError) as error:
        raise _cause(statement, problem, error) from None


def _cause(statement: Statement, problem: Problem, error: GridplanError) -> GridplanError:
    bounds, clock = problem.program.bounds, Clock.lasting(_SECONDS)
    if (crossed := bounds.lower > bounds.upper).any():
        where = problem.columns.describe(int(crossed.argmax()))
        return InfeasibleError(f"Variable {where} has no value within its bounds. Widen them.")
    form = primal_form(problem).having(objective=Function.affine(np.zeros(problem.program.size)))
    program = with_known_gates_as_rows(linearised(form)).program
    found = solve(program, clock)
    if found.status == "infeasible":
        return InfeasibleError(_conflict(statement, problem, linearised(form).program, clock))
    if found.x is not None and not isinstance(error, LeaderUnboundedError):
        size = statement.program.size
        reaction = Reaction(
            statement, (problem.units.columns * found.x[: problem.program.size])[:size]
        )
        if (ray := _ray(reaction.program, clock)) is not None:
            column = np.flatnonzero(reaction.columns)[
                np.abs(ray * reaction.program.objective.linear).argmax()
            ]
            whose = statement.players.describe(statement.column_owner[column])
            return CaseError(
                f"Follower {whose} is unbounded: "
                f"it gains without limit along {statement.columns.describe(column)}. Bound that "
                "variable, or check the sense of the objective."
            )
    if isinstance(error, UnboundedError):
        ray = _ray(getattr(error, "program", problem.program).relaxed(), clock)
        size = statement.program.size
        moves = np.zeros(size) if ray is None else np.abs(ray[:size])
        # The leader's own variables and the duals are what a user can bound.
        moves *= np.where(statement.column_owner == LEADER, 1e3, 1)
        along = f" along {statement.columns.describe(int(moves.argmax()))}" if moves.any() else ""
        return CaseError(
            f"The leader's objective is unbounded{along}. Bound the leader's variables, and any "
            "dual that it gains from: a dual has no limit where a follower has no room."
        )
    coupling = problem.leader_rows & problem.program.rows_using(
        ~problem.leader_columns | problem.is_dual
    )
    if names := statement.rows.names(np.flatnonzero(coupling[: len(statement.rows)])):
        return InfeasibleError(
            f"No optimal response meets the leader's constraints {listing(names)}. "
            "Loosen them, or give them to a follower if it has to obey them."
        )
    return InfeasibleError(
        "The constraints can be met, but no decision of the leader has an optimal response. "
        "Check the bounds on duals, and that each follower is bounded."
    )


def _conflict(statement: Statement, problem: Problem, program: Program, clock: Clock) -> str:
    room = np.where(np.arange(program.height) < len(statement.rows), np.inf, 0)
    violation = least_violation(program, room, room, clock)
    if violation is None or not violation.any():
        return "The constraints of all levels cannot be met together."
    row = int(np.abs(violation).argmax())
    mend = "Loosen it, or what it conflicts with."
    if not statement.program.rows_using(np.ones(statement.program.size, bool))[row]:
        mend = "It has no variable: give it one, or leave it out with mask."
    return (
        f"The constraints of all levels cannot be met together: {statement.rows.describe(row)} is "
        f"missed by {abs(violation[row] * problem.units.rows[row]):.6g}. {mend}"
    )


def _ray(program: Program, clock: Clock) -> Array | None:
    """A direction in which a convex program improves without end."""
    bounds, goal = program.bounds, program.objective
    reach = np.ones(program.size)
    reach[program.cones.members] = np.inf
    directions = Bounds(
        np.where(np.isfinite(bounds.lower), 0, -reach),
        np.where(np.isfinite(bounds.upper), 0, reach),
        np.where(np.isfinite(bounds.row_lower), 0, -np.inf),
        np.where(np.isfinite(bounds.row_upper), 0, np.inf),
    )
    flat = np.zeros(program.size)
    recession = replace(program, objective=Function.affine(goal.linear), bounds=directions)
    found = solve(recession.with_rows(goal.hessian, flat, flat), clock)
    return found.x if found.objective < -1e-7 else None
