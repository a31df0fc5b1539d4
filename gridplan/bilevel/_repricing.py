"""The prices under which a given response is optimal, and which the leader may accept."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._scaling import typical
from gridplan.bilevel.derived._forms import Forms
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Bounds, Function, Program, Solution


def try_prices(incumbent: Incumbent, prices: Array) -> bool:
    """Whether the response to these prices is one that some acceptable prices give."""
    x = incumbent.response(prices)
    return (
        x is not None
        and incumbent.keep(lowest_prices(incumbent.forms, x, incumbent.clock)) < np.inf
    )


def lowest_prices(forms: Forms, x: Array, clock: Clock) -> Solution:
    """The prices that raise the least, and the duals, under which the response in ``x`` is optimal.

    With the response held, every product is linear, and so is the program.
    """
    problem, conditions = forms.problem, forms.conditions
    limits, program, size = conditions.limits, conditions.form.program, problem.program.size
    held = np.pad(~problem.leader_columns, (0, program.size - size))
    origin = np.where(held, np.pad(x[:size], (0, program.size - size)), 0)
    slack = limits.slack(origin) > 1e-7 * (abs(limits.matrix) @ np.abs(origin[:size])).clip(min=1)
    held[conditions.duals[slack]] = True
    steps, free = program.shifted(origin), np.flatnonzero(~held)
    leading = np.pad(problem.leader_rows, (0, steps.height - problem.program.height))
    rows, goal = np.flatnonzero(steps.rows_using(~held) | leading), problem.follower_objective
    paid = np.abs((problem.units.gradients * origin[:size]) @ goal.hessian)
    paid = np.pad((paid / (paid.max() or 1) + 1e-9) * problem.steering, (0, program.size - size))
    # The conditions are scaled to the steepest cost, so the usual ones need a finer tolerance.
    zoom = np.clip(goal.magnitude / typical(goal.linear), 1, 1e3)
    bounds = Bounds(*(zoom * limits for limits in vars(steps.bounds.on(free, rows)).values()))
    matrix = sp.csr_array(steps.matrix[rows][:, free])
    found = solve(Program.continuous(Function.affine(100 * paid[free]), matrix, bounds), clock)
    if found.x is None:
        return found
    origin[free] = found.x / zoom
    return replace(found, x=origin)
