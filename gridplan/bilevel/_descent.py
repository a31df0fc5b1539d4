"""The leader's best point in a program on which every point is an equilibrium.

Such programs are written in the step from a known point, so that rounding cannot empty them.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._problem import LeaderUnboundedError
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import is_continuous, solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._products import Products
from gridplan.solvers._program import Function, Program, Solution


def at_decisions(program: Program, x: Array) -> Program:
    """With the integers as in ``x``, and their gates shut or gone."""
    bounds, integer = program.bounds, program.integer
    return program.closed(np.where(integer, x, bounds.lower), np.where(integer, x, bounds.upper))


def origin_of(program: Program, x: Array) -> Array:
    """``x``, except in the cones, which cannot be shifted."""
    origin = x.copy()
    origin[program.cones.members] = 0
    return origin


def descend(steps: Program, clock: Clock, *, near: Array | None = None) -> Solution:
    """The best step. If ``near`` is a solver's optimum already, products move only a little."""
    moving = sp.diags_array((steps.bounds.lower != 0) | (steps.bounds.upper != 0), dtype=float)
    hessian = sp.csr_array(moving @ steps.objective.hessian @ moving)
    hessian.eliminate_zeros()
    products = steps.products[~steps.products.touching(moving.diagonal() == 0)]
    steps = replace(steps, objective=Function(steps.objective.linear, hessian), products=products)
    if is_continuous(steps):
        found = _convex(steps, clock)
    elif near is not None:
        found = _refined(steps, np.zeros(steps.size), np.abs(near), clock)
    else:
        found = solve(steps, clock, gap=1e-9)
        if found.x is not None:
            better = _refined(steps, found.x, np.abs(found.x), Clock())
            found = found if better.x is None else replace(found, x=better.x)
    if found.status == "unbounded":
        raise LeaderUnboundedError(steps)
    return found


def _convex(steps: Program, clock: Clock) -> Solution:
    """The tangent is tried first: it is exact unless the objective curves along its step."""
    goal = steps.objective
    found = solve(replace(steps, objective=Function.affine(goal.linear)), clock)
    if not goal.hessian.nnz or found.status in ("stopped", "infeasible"):
        return found
    if found.x is not None and found.x @ goal.hessian @ found.x <= 1e-9 * goal.magnitude:
        return found
    return solve(steps, clock)


def _refined(steps: Program, step: Array, sizes: Array, clock: Clock) -> Solution:
    """Remove what a solver's tolerance left: within a small box, products are as good as linear."""
    terms = steps.products + Products.of(steps.objective.hessian)
    room = np.full(steps.size, np.inf)
    room[terms.first], room[terms.second] = 1 + sizes[terms.first], 1 + sizes[terms.second]

    def within(start: Array, radius: float) -> Solution:
        origin = origin_of(steps, start)
        tangent, reach = steps.shifted(origin), radius * room
        tangent = replace(
            tangent, objective=Function.affine(tangent.objective.linear), products=Products()
        )
        lower, upper = tangent.bounds.lower, tangent.bounds.upper
        found = solve(
            tangent.bounded(lower=np.maximum(lower, -reach), upper=np.minimum(upper, reach)), clock
        )
        return found if found.x is None else replace(found, x=origin + found.x)

    found = within(step, 1e-5)
    if found.status == "infeasible" and (further := within(step, 1e-3)).x is not None:
        found = within(further.x, 1e-5)
    return found
