"""The followers' dual variables and stationarity, derived from their matrices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._problem import Problem
from gridplan.bilevel.derived._form import Form
from gridplan.solvers._arrays import Array, largest, picking, row_of, widened
from gridplan.solvers._cones import Cones
from gridplan.solvers._convexity import row_senses
from gridplan.solvers._labels import Labels, Origin


@dataclass(frozen=True)
class Limits:
    """All that has a multiplier: the followers' rows, bounds, gates and members of cones.

    ``side`` is 1 where ``matrix @ x >= values``, -1 where it is ``<=``, and 0 elsewhere. ``own``
    has the entries in the follower's own columns. ``place`` numbers the program's rows and then its
    columns. ``gated`` and ``cones`` refer to positions in this list.
    """

    names: Labels
    matrix: sp.csr_array
    own: sp.csr_array
    values: Array
    side: Array
    place: Array
    gated: Array
    cones: Cones

    @cached_property
    def anchors(self) -> Array:
        """One of the follower's own columns in each."""
        return self.own.indices[self.own.indptr[:-1]]

    @cached_property
    def norms(self) -> Array:
        return largest(row_of(self.own), self.own.data, len(self.side))

    def slack(self, x: Array) -> Array:
        return self.side * (self.matrix @ x[: self.matrix.shape[1]] - self.values)


@dataclass(frozen=True)
class Conditions:
    """The high-point relaxation with dual feasibility added. Only complementarity is missing.

    ``duals`` are the limits' columns, with linopy's signs, and ``weights`` turn these into the
    multipliers of the objective as ``problem`` has it. ``watched`` masks the limits whose duals
    somebody uses. The followers' rows are multiplied by ``scale``.
    """

    problem: Problem
    form: Form
    limits: Limits
    duals: Array
    weights: Array
    watched: Array
    scale: float

    def on(self, form: Form) -> "Conditions":
        return replace(self, form=form)


def primal_form(problem: Problem) -> Form:
    form = Form.of(problem.program, problem.columns, problem.rows)
    return replace(form, units=problem.units.columns, rivals=problem.rivals)


def derive(problem: Problem) -> Conditions:
    form, limits, goal = primal_form(problem), _limits(problem), problem.follower_objective
    program, own = problem.program, np.flatnonzero(~problem.leader_columns)
    # Scaling leaves the followers' optima alone and keeps their multipliers near one hundred.
    steepest = np.maximum(np.abs(goal.linear), abs(goal.hessian) @ form.sizes)[own]
    scale = 100 / goal.on(own).magnitude if problem.is_scaled else 1.0
    worth = problem.units.gradients[limits.anchors]
    worth /= np.r_[problem.units.rows, problem.units.columns][limits.place]
    worth[limits.cones.members] = np.abs(worth[limits.cones.members])

    duals = np.r_[problem.dual_columns, np.full(program.size, -1)][limits.place]
    used = program.columns_in(np.ones(program.height, bool)) | problem.in_objectives
    used |= program.objective.used
    used |= np.isfinite(program.bounds.lower) | np.isfinite(program.bounds.upper)
    watched, new = np.append(used, False)[duals], np.flatnonzero(duals < 0)
    origin = Origin(limits.names, new, "-dual")
    form, duals[new] = form.with_columns(origin, units=np.abs(worth[new]) / scale)
    weights = form.units[duals] / worth

    sizes, rivals = form.sizes.copy(), form.rivals.copy()
    slope = steepest.max(initial=0) or 1.0
    sizes[duals] = slope / np.abs(weights * limits.norms)
    # Limits on one variable alone can pass their multipliers to one another.
    alone = (np.diff(limits.own.indptr) == 1) & ~watched
    alone[limits.cones.members] = False
    first = np.empty(program.size, int)
    first[limits.anchors[alone]] = duals[alone]
    rivals[duals[alone]] = first[limits.anchors[alone]]
    form = _signed(replace(form, sizes=sizes, rivals=rivals), problem, limits, duals, weights)

    size = form.program.size
    pull = limits.own.T @ picking(duals, size, weights)
    stationarity = scale * sp.csr_array(widened(goal.hessian, size) - pull)[own]
    level = 0.0 - scale * goal.linear[own]
    form = form.with_rows(Origin(problem.columns, own, "-stationarity"), stationarity, level, level)
    return Conditions(problem, form, limits, duals, weights, watched, scale)


def _limits(problem: Problem) -> Limits:
    program, bounds, own = problem.program, problem.program.bounds, ~problem.leader_columns
    finite = np.isfinite(bounds.row_lower) | np.isfinite(bounds.row_upper)
    rows = np.flatnonzero((problem.anchors >= 0) & finite)
    row_side = -row_senses(program)[rows]
    row_values = np.where(row_side < 0, bounds.row_upper[rows], bounds.row_lower[rows])
    fixed = bounds.lower == bounds.upper
    floors = np.flatnonzero(own & np.isfinite(bounds.lower))
    ceilings = np.flatnonzero(own & np.isfinite(bounds.upper) & ~fixed)
    # A shut gate is the equality "column = 0".
    gated, cones = program.gates[:, 0], program.cones.among(own)

    names = Labels().extended(Origin(problem.rows, rows, ""))
    parts = {"-lower": floors, "-upper": ceilings, "-gate": gated, "-cone": cones.members}
    for suffix, picked in parts.items():
        names = names.extended(Origin(problem.columns, picked, suffix))
    columns, zeros = (
        np.concatenate(list(parts.values())),
        np.zeros(len(gated) + len(cones.members), int),
    )
    single, start = picking(columns, program.size), len(names) - len(zeros)
    return Limits(
        names=names,
        matrix=sp.vstack([program.matrix[rows], single], format="csr"),
        own=sp.vstack([problem.own_matrix[rows], single], format="csr"),
        values=np.r_[row_values, bounds.lower[floors], bounds.upper[ceilings], zeros],
        side=np.r_[row_side, ~fixed[floors], np.full(len(ceilings), -1), zeros],
        place=np.r_[rows, program.height + columns],
        gated=start + np.arange(len(gated)),
        cones=Cones(start + len(gated) + np.arange(len(cones.members)), cones.sizes),
    )


def _signed(form: Form, problem: Problem, limits: Limits, duals: Array, weights: Array) -> Form:
    """Each multiplier pushes away from its limit, and a gate's only while the gate is shut."""
    program = form.program
    lower, upper = program.bounds.lower.copy(), program.bounds.upper.copy()
    # A row that cannot bind, or holds nothing of its follower's, has a dual of zero.
    idle = np.flatnonzero(problem.is_dual & ~np.isin(np.arange(len(problem.is_dual)), duals))
    sign = limits.side * np.sign(weights)
    np.maximum.at(lower, np.r_[duals[sign > 0], idle], 0)
    np.minimum.at(upper, np.r_[duals[sign < 0], idle], 0)
    _, binary, value = program.gates.T
    return form.bounded(lower, upper).having(
        gates=np.vstack([program.gates, np.column_stack([duals[limits.gated], binary, 1 - value])]),
        cones=program.cones + Cones(duals[limits.cones.members], limits.cones.sizes),
    )
