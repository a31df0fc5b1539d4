"""From the program as written to the one that the methods take."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan._errors import CaseError
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._scaling import Units
from gridplan.bilevel._statement import LEADER, Statement
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._linearisation import discrete, discrete_first, split
from gridplan.bilevel.derived._propagation import propagate
from gridplan.solvers._convexity import is_convex
from gridplan.solvers._program import Function, Program


def lower(statement: Statement) -> Problem:
    """Where a discrete decision is a follower's coefficient, it comes to open and shut gates.

    The follower's program stays linear, and its rows keep their duals.
    """
    program, column_owner = _with_whole_limits(statement.program), statement.column_owner
    form, row_owner = Form.of(program, statement.columns, statement.rows), statement.row_owner
    inside = row_owner[program.products.row] != LEADER
    if inside.any():
        terms = program.products[inside]
        switches = discrete(program) & (column_owner == LEADER)
        if not (able := terms.touching(switches)).all():
            raise _not_linear(statement, int(np.flatnonzero(inside)[able.argmin()]))
        form = replace(form, program=replace(program, products=program.products[~inside]))
        form, parents = split(form, discrete_first(terms, switches))
        # The digits of integers come first, and are the leader's.
        owners = row_owner[parents]
        column_owner = np.r_[
            column_owner,
            np.full(form.program.size - program.size - 2 * len(owners), LEADER),
            owners,
            owners,
        ]
        row_owner = np.r_[
            row_owner, np.full(form.program.height - program.height - len(owners), LEADER), owners
        ]
    program = form.program
    units = replace(
        Units.plain(program),
        leader=statement.leader_sign,
        shares=np.append(statement.signs, 1)[column_owner].astype(float),
    )
    problem = Problem(
        program=program,
        follower_objective=_reaction(statement).padded(program.size),
        columns=form.columns,
        rows=form.rows,
        players=statement.players,
        column_owner=column_owner,
        row_owner=row_owner,
        dual_columns=np.r_[
            statement.dual_columns, np.full(program.height - len(statement.rows), -1)
        ],
        rivals=form.rivals,
        units=units,
    )
    return replace(problem, aligned=_aligned(problem))


def _with_whole_limits(program: Program) -> Program:
    """Integers get whole limits, and those that the rows imply where they have none."""
    bounds, integer = program.bounds, program.integer
    lower, upper = bounds.lower, bounds.upper
    if np.isinf([lower[integer], upper[integer]]).any():
        lower, upper = propagate(program)
    return program.bounded(
        lower=np.where(integer, np.ceil(lower - 1e-6) + 0.0, bounds.lower),
        upper=np.where(integer, np.floor(upper + 1e-6), bounds.upper),
    )


def _reaction(statement: Statement) -> Function:
    terms, size = statement.objectives, statement.program.size
    terms, owner = (
        terms.times(statement.signs[terms.row]),
        np.append(statement.column_owner, LEADER),
    )
    single, double = terms[(terms.first < 0) & (terms.second >= 0)], terms[terms.first >= 0]
    single = single[(owner[single.second] == single.row) | (owner[single.second] == LEADER)]
    row, column = np.r_[double.first, double.second], np.r_[double.second, double.first]
    own = owner[row] == np.tile(double.row, 2)
    hessian = sp.csr_array((np.tile(double.weight, 2)[own], (row[own], column[own])), (size, size))
    hessian.eliminate_zeros()
    linear = np.bincount(single.second, single.weight, size).astype(float)
    return Function(linear, hessian, float(terms.weight[terms.second < 0].sum()))


def _aligned(problem: Problem) -> bool:
    program, own = problem.program, ~problem.leader_columns
    coupled = (program.rows_using(own) & problem.leader_rows).any() or len(program.products)
    if coupled or problem.is_dual.any() or (problem.in_objectives & ~own).any():
        return False
    first, second = program.objective, problem.follower_objective
    curvature = (abs(first.hessian - second.hessian) - 1e-12 * abs(first.hessian))[own].data
    same_slope = np.allclose(first.linear[own], second.linear[own], rtol=1e-12, atol=0)
    return bool(
        same_slope and (curvature <= 0).all() and is_convex(program) and not problem.is_game
    )


def _not_linear(statement: Statement, term: int) -> CaseError:
    program, products = statement.program, statement.program.products
    factors = products.first[term], products.second[term]
    first, second = (statement.columns.describe(factor) for factor in factors)
    mend = (
        "Give the integer variable finite bounds."
        if program.integer[list(factors)].any()
        else "One factor must be a binary or bounded integer variable of the leader. Give the "
        "leader discrete steps, or write a convex quadratic limit with add_cones."
    )
    return CaseError(
        f"The follower's constraint {statement.rows.describe(products.row[term])} multiplies "
        f"{first} by {second}. {mend}"
    )
