"""The optimistic convention: among the follower's optima, the one the leader likes best."""

import numpy as np
import scipy.sparse as sp

from gridplan._errors import SolverError
from gridplan.bilevel._problem import UnboundedError
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._optimality import measure
from gridplan.solvers._program import Array, Bounds, Function, Program


def break_ties(
    follower: Program, x: Array, duals: Array, goal: Function, movable: Array, clock: Clock
) -> Array | None:
    """Minimise ``goal`` over the points at which ``duals`` still prove the follower optimal.

    Those points keep the follower's gradient and every limit that has a multiplier. The ``movable``
    columns are the leader's: they appear in no stationarity condition, so they may move as well.
    The program is written in the step from ``x``, so that no rounding can make it infeasible.
    None means that the time ran out.
    """
    bounds, curvature = follower.bounds, follower.objective.hessian
    rows_held, held = np.split(measure(follower, x, duals).binding, [len(duals)])
    curved = curvature[np.diff(curvature.indptr) > 0]
    curved = sp.diags_array(1 / curvature.diagonal()[np.diff(curvature.indptr) > 0]) @ curved
    level = np.zeros(curved.shape[0])
    room = Bounds(
        *_room(x, bounds.lower, bounds.upper, held & ~movable),
        *_room(follower.matrix @ x, bounds.row_lower, bounds.row_upper, rows_held),
    )
    # The tangent is exact unless the goal curves where the follower's objective does not.
    for objective in (Function.affine(goal.gradient(x)), Function(goal.gradient(x), goal.hessian)):
        face = Program.continuous(objective, follower.matrix, room).with_rows(curved, level, level)
        step = solve(face, clock)
        if step.status == "stopped":
            return None
        if step.x is not None:
            before, after = goal(x), goal(x + step.x)
            if after - before - step.objective <= 1e-9 * max(1, abs(before)):
                return x + step.x if after < before else x
    if step.status == "unbounded":
        raise UnboundedError("The leader gains without limit among the follower's optima.")
    raise SolverError("The solver could not choose among the follower's optima.")


def _room(value: Array, lower: Array, upper: Array, held: Array) -> tuple[Array, Array]:
    held = held | (lower == upper)
    down, up = np.minimum(lower - value, 0), np.maximum(upper - value, 0)
    return np.where(held, 0, down), np.where(held, 0, up)
