"""The choice among the duals of an optimum."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Bounds, Function, Program, Solution


def best_duals(program: Program, x: Array, duals: Array, weights: Array, clock: Clock) -> Solution:
    """As ``x``, the duals with the greatest weighted sum that prove the point as the given ones do.

    The program has no cones. They are found as a step, so that rounding cannot leave none.
    """
    bounds, matrix, unit = program.bounds, program.matrix, program.objective.magnitude / 64
    reduced = program.objective.gradient(x) - duals @ matrix

    def room(force: Array, value: Array, size: Array, lower: Array, upper: Array) -> Array:
        """How far a multiplier may fall and rise: it has a sign only at a limit that is reached."""
        near = 1e-9 * size.clip(min=1)
        fall = np.where(upper - value <= near, np.inf, force.clip(min=0))
        return np.array([-fall, np.where(value - lower <= near, np.inf, -force.clip(max=0))]) / unit

    rows = room(duals, matrix @ x, abs(matrix) @ np.abs(x), bounds.row_lower, bounds.row_upper)
    columns = room(reduced, x, np.abs(x), bounds.lower, bounds.upper)
    goal = Function.affine(-weights / (np.abs(weights).max(initial=0) or 1))
    limits = Bounds(rows[0], rows[1], columns[0], columns[1])
    found = solve(Program.continuous(goal, sp.csr_array(-matrix.T), limits), clock)
    return found if found.x is None else replace(found, x=duals + unit * found.x)
