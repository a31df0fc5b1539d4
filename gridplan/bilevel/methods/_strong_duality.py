"""The follower's objective may not exceed its dual's: one convex row replaces complementarity."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._conditions import derive
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_to_proof
from gridplan.solvers._program import Function, Program


def objection(problem: Problem) -> str | None:
    if problem.continuous_columns.any():
        return "continuous decisions of the leader would multiply the follower's duals"
    return None


def run(incumbent: Incumbent, solver: str | None) -> None:
    solve_to_proof(incumbent, reformulate(incumbent.problem), solver or "scip")


def reformulate(problem: Problem) -> Program:
    """Add ``c y + y Q y <= duals @ (limits - matrix @ binaries)``.

    Each binary multiplies one sum of duals. That sum is split into a part that is zero while the
    binary is off, which is the product, and a part that is zero while it is on. Gates do this
    without a bound on the duals, so nothing is assumed.
    """
    conditions, binary = derive(problem), np.flatnonzero(problem.program.integer)
    count, start = len(binary), conditions.program.size
    sums = sp.csr_array(conditions.matrix[:, binary].T)
    never_negative = (abs(sums) @ conditions.equal == 0) & (sums.minimum(0).sum(axis=1) == 0)
    lower = np.tile(np.where(never_negative, 0, -np.inf), 2)
    program = conditions.program.with_columns(lower, np.full(2 * count, np.inf))
    on, off = start + np.arange(2 * count).reshape(2, count)

    column = sp.eye_array(program.size, format="csr")
    split = sums @ column[conditions.duals] - column[on] - column[off]
    program = program.with_rows(split, np.zeros(count), np.zeros(count))
    gates = np.column_stack([np.r_[on, off], np.tile(binary, 2), np.repeat([0, 1], count)])

    primal = conditions.objective.padded(program.size)
    slopes = primal.linear.copy()
    slopes[conditions.duals], slopes[on] = -conditions.limits, 1
    return replace(
        program,
        gates=np.vstack([program.gates, gates]),
        convex_rows=(Function(slopes, 2 * primal.hessian),),
    )
