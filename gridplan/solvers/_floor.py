"""Branching where the relaxation has no lower limit.

With pairs, gates or products the program itself may still have one. SCIP then often calls some
poor point optimal, and Gurobi gives up. So they minimise the larger of the objective and a floor,
which is exact whenever the floor is not reached.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._products import Products
from gridplan.solvers._program import Function, Program, Solution

# In multiples of the objective's size. A deep floor troubles the solver, so it comes last.
_DEPTHS = (10, 1e3)


def solve_above_floor(
    branch: Callable[[Program], Solution], program: Program, cutoff: float
) -> Solution:
    """If the deepest floor is reached, the status is "unbounded", with a point that reaches one."""
    goal, bounds = program.objective, program.bounds
    limits = np.abs(np.concatenate(list(vars(bounds).values())))
    limits = limits[(limits > 0) & (limits < 1e7)]  # The rest stand in for infinity.
    quantity = np.median(limits) if len(limits) else 1.0
    size = quantity * np.abs(goal.linear).sum() + quantity**2 * np.abs(goal.hessian.data).sum()
    size = max(size + abs(goal.constant), abs(cutoff) if np.isfinite(cutoff) else 0, 1.0)
    if _DEPTHS[-1] * size > 1e18:  # Solvers would take the floor for minus infinity.
        return Solution("failed")
    reached = None
    for depth in _DEPTHS:
        found = branch(_with_floor(program, -depth * size))
        if found.x is not None:
            found = replace(found, x=found.x[:-1])
        if found.x is None and reached is not None:
            break
        if found.bound > -0.999 * depth * size:
            return found
        if found.status != "optimal":
            return replace(found, bound=-np.inf)
        reached = found
    assert reached is not None
    return replace(reached, status="unbounded", bound=-np.inf)


def _with_floor(program: Program, floor: float) -> Program:
    goal, size = program.objective, program.size
    program = program.with_columns(np.array([floor]), np.array([np.inf]))
    row, limit = sp.csr_array([np.r_[goal.linear, -1]]), np.array([-goal.constant])
    program = program.with_rows(row, np.array([-np.inf]), limit, Products.of(goal.hessian))
    return replace(program, objective=Function.affine(np.r_[np.zeros(size), 1]))
