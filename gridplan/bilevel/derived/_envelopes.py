"""Linear cuts from the duality gap, where a leader's prices multiply the followers' variables.

Each product gets a variable above McCormick's envelope, which is as tight as the factors' bounds
are. Those bounds are narrowed over the points that are good enough to be of interest.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel.derived._conditions import Conditions
from gridplan.bilevel.derived._duality import identities
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._forms import Forms
from gridplan.bilevel.derived._linearisation import TRUSTED
from gridplan.solvers._arrays import Array, picking, widened
from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock
from gridplan.solvers._labels import Origin
from gridplan.solvers._program import Function, Program

_MOST_ROUNDS = 8


def with_envelopes(conditions: Conditions, form: Form, box: Array, x: Array | None) -> Form:
    """``box`` has the lower and the upper bounds of the problem's columns.

    The followers' own squares stand in the cuts by their tangents at ``x``.
    """
    problem, found = conditions.problem, identities(conditions)
    _, first, block = np.unique(
        problem.blocks[found.anchors], return_index=True, return_inverse=True
    )
    terms, size = found.products.in_rows(block[found.products.row]).summed(), problem.program.size
    priced = terms.touching(np.pad(problem.steering, (0, form.program.size - size)))
    squares, terms = terms[~priced], terms[priced]
    bounds = form.program.bounds
    form = form.bounded(np.r_[box[0], bounds.lower[size:]], np.r_[box[1], bounds.upper[size:]])
    origin = Origin(
        form.columns, np.where(problem.steering[terms.first], terms.second, terms.first), "-paid"
    )
    form, paid = form.with_columns(origin, sizes=form.sizes[terms.first] * form.sizes[terms.second])
    width, signs = form.program.size, np.sign(terms.weight)
    for corner in (0, 1):
        one, other = (
            box[corner, terms.first],
            box[np.where(signs > 0, corner, 1 - corner), terms.second],
        )
        known = np.isfinite(one) & np.isfinite(other)
        one, other = np.where(known, one, 0), np.where(known, other, 0)
        plane = picking(paid, width, signs) - picking(terms.first, width, signs * other)
        plane -= picking(terms.second, width, signs * one)
        named = Origin(form.columns, paid[known], "-envelope")
        form = form.with_rows(named, plane[known], (-signs * one * other)[known], np.inf)

    point = np.zeros(width) if x is None else np.pad(x[:size], (0, width - size))
    gap = widened(sp.csr_array(picking(block, len(first)).T @ found.linear), width)
    gap += sp.csr_array((terms.weight, (terms.row, paid)), gap.shape)
    gap += squares.jacobian(point, len(first))
    players = Origin(problem.players, problem.column_owner[found.anchors[first]], "-priced-gap")
    # Divided so, the row's tolerance is relative to a typical quantity.
    return form.with_rows(players, gap / 64, -np.inf, squares.values(point, len(first)) / 64 + 1e-7)


def narrowed(
    forms: Forms, cutoff: float, x: Array | None, clock: Clock, prove: Callable[[float], None]
) -> Array:
    """Bounds that hold for all equilibria below the cutoff. ``prove`` hears the objective's."""
    problem, conditions = forms.problem, forms.conditions
    bounds, prices = problem.program.bounds, problem.steering
    priced = abs(problem.follower_objective.hessian) @ prices > 0
    factors = np.r_[np.flatnonzero(priced), np.flatnonzero(prices)]
    box = np.array([bounds.lower, bounds.upper])
    for _ in range(_MOST_ROUNDS):
        program = _linear(with_envelopes(conditions, conditions.form, box, x).program, cutoff, x)
        session, before = open_session(program), np.diff(box[:, factors], axis=0)
        prove(bound := min(cutoff, session.solve(program.bounds, clock).bound))
        if bound >= cutoff:
            break
        for column in factors:
            size = conditions.form.sizes[column]
            for side, sign in enumerate((1, -1)):
                session.reprice(sign * picking(np.array([column]), program.size).toarray()[0])
                reach = session.solve(program.bounds, clock).bound - program.objective.constant
                if abs(reach) <= TRUSTED * size:
                    box[side, column] = sign * max(sign * box[side, column], reach - 1e-6 * size)
        if clock.expired or not (np.diff(box[:, factors], axis=0) < 0.7 * before).any():
            break
    return box


def _linear(program: Program, cutoff: float, x: Array | None) -> Program:
    """A linear relaxation of the points below the cutoff. A convex objective gives its tangent."""
    program, goal = program.relaxed(), program.objective
    point = np.zeros(program.size) if x is None else np.pad(x, (0, program.size - len(x)))
    slope = goal.gradient(point)
    goal = replace(Function.affine(slope), constant=goal(point) - slope @ point)
    limit = np.array([cutoff - goal.constant])
    program = replace(program, objective=goal)
    return program.with_rows(sp.csr_array([slope]), np.array([-np.inf]), limit)
