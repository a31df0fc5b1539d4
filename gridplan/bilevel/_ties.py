"""The optimistic convention: among the followers' optima, the one the leader likes best.

The optima of a convex program are all pairs of an optimal primal and an optimal dual point. The
primal ones keep the gradient, and every limit that has a multiplier in one optimum. The dual ones
have no multiplier where that optimum has slack.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._descent import at_decisions, descend, origin_of
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._restriction import Binding
from gridplan.bilevel._statement import LEADER
from gridplan.bilevel.derived._forms import Forms
from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._clock import Clock
from gridplan.solvers._cones import Cones
from gridplan.solvers._program import Function, Program, Solution

# In scaled units, how far off an interior-point solution may be where polishing did not finish.
_ERROR = 1e-6


def break_ties(forms: Forms, x: Array, binding: Binding, clock: Clock) -> Solution:
    """The best point of ``forms.base`` that has the decisions and one optimum as in ``x``.

    It keeps the leader's constraints, or else there is none. Continuous decisions that only move
    right-hand sides may move as well, since the same multipliers still prove the followers optimal.
    """
    problem, own = forms.problem, ~forms.problem.leader_columns
    x = np.pad(x, (0, forms.base.size - len(x)))
    program, cones = at_decisions(forms.base, x), problem.program.cones
    held = binding.columns | (problem.steering & (problem.in_objectives | forms.needs_duals))
    curvature = problem.follower_objective.hessian @ sp.diags_array(own, dtype=float)
    curvature.eliminate_zeros()
    entries = np.diff(curvature.indptr)
    held |= entries == 1
    rows = [sp.diags_array(1 / curvature.diagonal()[entries > 1]) @ curvature[entries > 1]]
    held = np.pad(held, (0, program.size - len(held)))

    cones = cones.among(own)
    normals = [(cones, binding.cone_force)]
    if forms.needs_duals:
        limits, duals = forms.conditions.limits, forms.conditions.duals
        slack = limits.slack(x) > 1e-7 * (abs(limits.matrix) @ np.abs(x[: len(own)])).clip(min=1)
        lower, upper = program.bounds.lower.copy(), program.bounds.upper.copy()
        np.maximum.at(lower, duals[slack], 0)
        np.minimum.at(upper, duals[slack], 0)
        program, values = program.bounded(lower=lower, upper=upper), x[cones.members]
        dual_cones = Cones(duals[limits.cones.members], cones.sizes)
        normals.append((dual_cones, values / cones.norm(values).clip(min=1)[cones.cone]))
    for cones, normal in normals:
        program, ray = _on_faces(program, cones, normal, held)
        rows.append(ray)

    origin = origin_of(program, x)
    steps = _around(
        program.shifted(origin), x - origin, own, held, ~problem.leader_rows, binding.rows
    )
    for matrix in rows:
        steps = steps.with_rows(matrix, np.zeros(matrix.shape[0]), np.zeros(matrix.shape[0]))
    found = descend(steps, clock)
    if found.status == "infeasible" and (len(problem.program.cones) or curvature.nnz):
        found = descend(_forgiving(steps, forms), clock)
    if found.status == "infeasible" and not _is_restricted(problem):
        return Solution("failed")
    return found if found.x is None else replace(found, x=origin + found.x)


def break_ties_again(
    problem: Problem, x: Array, binding: Binding, weights: Array, clock: Clock
) -> Solution:
    """Of the optima that suit the leader as ``x`` does, one with the least ``weights @ x``.

    The leader has no variables, and its objective curves only where the followers' does.
    """
    program = problem.program
    if not problem.aligned:
        slope = program.objective.gradient(x) / program.objective.magnitude
        program = program.with_rows(
            sp.csr_array([slope]), np.array([-np.inf]), np.array([slope @ x])
        )
    added = program.height - problem.program.height
    again = replace(
        problem,
        program=replace(program, objective=Function.affine(weights / np.abs(weights).max())),
        row_owner=np.r_[problem.row_owner, np.full(added, LEADER)],
        dual_columns=np.r_[problem.dual_columns, np.full(added, -1)],
    )
    return break_ties(Forms(again), x, binding, clock)


def _forgiving(steps: Program, forms: Forms) -> Program:
    """With room in the leader's rows and in stationarity for the error in a curved optimum."""
    problem, bounds = forms.problem, steps.bounds
    own = np.pad(~problem.leader_columns, (0, steps.size - problem.program.size))
    room = _ERROR * (abs(steps.matrix) @ own)
    room[: problem.program.height] *= problem.leader_rows
    room[problem.program.height :] += _ERROR
    room[forms.base.height :] = 0
    return steps.bounded(row_lower=bounds.row_lower - room, row_upper=bounds.row_upper + room)


def _is_restricted(problem: Problem) -> bool:
    """Whether the leader can rule a response out. If not, finding none is a numerical failure."""
    bounds = problem.program.bounds
    limited = problem.is_dual & (np.isfinite(bounds.lower) | np.isfinite(bounds.upper))
    return bool(problem.leader_rows.any() or limited.any())


def _on_faces(
    program: Program, cones: Cones, normal: Array, held: Array
) -> tuple[Program, sp.csr_array]:
    """Keep each cone to the face that is perpendicular to ``normal``, and mark a point as held.

    The face is the whole cone, a ray or the apex. The rows that are returned keep a step on a ray.
    """
    pressed, apex = cones.norm(normal) > 1e-8, cones.depth(normal) > 1e-6
    held[cones[apex].members] = True
    heads = cones.head_columns
    along = (pressed & ~apex)[cones.cone] & cones.tails
    slope = normal[along] / cones.norm(normal * cones.tails).clip(min=1e-300)[cones.cone[along]]
    ray = picking(cones.members[along], program.size)
    ray += picking(heads[cones.cone[along]], program.size, slope)
    lower, whole = program.bounds.lower.copy(), program.cones
    lower[heads[pressed]] = 0
    whole = whole[~np.isin(whole.head_columns, heads[pressed])]
    return replace(program, cones=whole).bounded(lower=lower), ray


def _around(
    steps: Program, here: Array, own: Array, held: Array, rows: Array, rows_held: Array
) -> Program:
    """The followers' limits, made to hold ``here`` exactly, and held there where they bind."""
    bounds = steps.bounds
    lower, upper = _room(here, bounds.lower, bounds.upper, own, held)
    row_lower, row_upper = _room(
        steps.matrix @ here, bounds.row_lower, bounds.row_upper, rows, rows_held
    )
    return steps.bounded(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


def _room(value: Array, lower: Array, upper: Array, own: Array, held: Array) -> tuple[Array, Array]:
    own, held = (np.pad(mask, (0, len(value) - len(mask))) for mask in (own, held))
    held = held | (own & (lower == upper))
    down, up = np.minimum(lower, value), np.maximum(upper, value)
    lower, upper = np.where(own, down, lower), np.where(own, up, upper)
    return np.where(held, value, lower), np.where(held, value, upper)
