"""The follower's dual variables and stationarity, derived from its matrices."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._problem import Problem
from gridplan.solvers._program import Array, Function, Program


@dataclass(frozen=True)
class Conditions:
    """The high-point relaxation with dual feasibility added. Only complementarity is missing.

    The follower's rows and bounds read ``matrix @ x >= limits``, with equality where ``equal``.
    ``duals`` are the columns of their multipliers, and ``objective`` is the follower's as scaled.
    """

    program: Program
    objective: Function
    matrix: sp.csr_array
    limits: Array
    equal: Array
    duals: Array


def derive(problem: Problem) -> Conditions:
    program, bounds, own = problem.program, problem.program.bounds, ~problem.leader_columns
    identity = sp.eye_array(program.size, format="csr")
    rows = ~problem.leader_rows
    stack = sp.vstack([program.matrix[rows], identity[own]], format="csr")
    lower = np.r_[bounds.row_lower[rows], bounds.lower[own]]
    upper = np.r_[bounds.row_upper[rows], bounds.upper[own]]
    above, below = np.isfinite(lower), np.isfinite(upper) & (lower != upper)
    matrix = sp.vstack([stack[above], -stack[below]], format="csr")
    equal = np.r_[(lower == upper)[above], np.zeros(below.sum(), bool)]

    # A closed gate is the equality "column = 0". Its multiplier is gated the opposite way.
    column, binary, value = program.gates.T
    count, gated = len(equal), len(column)
    gates = np.column_stack([program.size + count + np.arange(gated), binary, 1 - value])
    floors = np.r_[np.where(equal, -np.inf, 0), np.full(gated, -np.inf)]
    extended = program.with_columns(floors, np.full(count + gated, np.inf))

    # Scaling leaves the follower's optimum alone and keeps its multipliers near one hundred.
    goal = problem.follower_objective
    scale = 100 / goal.on(own).magnitude
    objective = Function(scale * goal.linear * own, scale * goal.hessian)
    stationarity = sp.hstack([objective.hessian, -matrix.T, -identity[column].T], format="csr")
    extended = extended.with_rows(stationarity[own], -objective.linear[own], -objective.linear[own])
    return Conditions(
        program=replace(extended, gates=np.vstack([program.gates, gates])),
        objective=objective,
        matrix=matrix,
        limits=np.r_[lower[above], -upper[below]],
        equal=equal,
        duals=program.size + np.arange(count),
    )
