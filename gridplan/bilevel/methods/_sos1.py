"""Complementarity as pairs of which one is zero. It needs no big-M and takes continuous leaders."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._conditions import derive
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_to_proof
from gridplan.solvers._choice import solve
from gridplan.solvers._program import Function, Program


def objection(problem: Problem) -> str | None:
    return None


def run(incumbent: Incumbent, solver: str | None) -> None:
    incumbent.hopeless = True
    _start(incumbent)
    solve_to_proof(incumbent, reformulate(incumbent.problem), solver or "scip")


def _start(incumbent: Incumbent) -> None:
    """Try what is best for the leader, for the follower and in between.

    The first gives the bound. Branching on pairs is slow to find any decision in a large problem.
    """
    problem = incumbent.problem
    program, follower = problem.program, problem.follower_objective
    paying = np.where(problem.leader_columns, program.objective.linear, follower.linear)
    other = Function(paying, follower.hessian, program.objective.constant)
    for share in (0.0, 1.0, 0.5):
        if incumbent.proven or incumbent.clock.expired:
            return
        blend = replace(program, objective=(1 - share) * program.objective + share * other)
        found = solve(blend, incumbent.clock.within(incumbent.clock.remaining / 2))
        if found.x is not None:
            incumbent.offer(found.x)
        if share == 0:
            incumbent.raise_bound(found.bound)


def reformulate(problem: Problem) -> Program:
    conditions = derive(problem)
    rows = np.flatnonzero(~conditions.equal)
    slacks = conditions.program.size + np.arange(len(rows))
    program = conditions.program.with_columns(np.zeros(len(rows)), np.full(len(rows), np.inf))
    column = sp.eye_array(program.size, format="csr")
    definition = conditions.matrix[rows] @ column[: problem.program.size] - column[slacks]
    program = program.with_rows(definition, conditions.limits[rows], conditions.limits[rows])
    return replace(program, exclusive=np.column_stack([slacks, conditions.duals[rows]]))
