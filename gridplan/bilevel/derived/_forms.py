"""The forms of one problem, each derived when it is first needed."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._problem import Problem
from gridplan.bilevel.derived._bounding import proven_bounds
from gridplan.bilevel.derived._conditions import Conditions, derive, primal_form
from gridplan.bilevel.derived._duality import with_gap_cuts
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._linearisation import TRUSTED, linearised, with_known_gates_as_rows
from gridplan.bilevel.derived._prices import with_prices_linearised
from gridplan.solvers._arrays import Array, distinct, picking, widened
from gridplan.solvers._clock import Clock
from gridplan.solvers._convexity import is_convex
from gridplan.solvers._labels import Origin
from gridplan.solvers._products import Products
from gridplan.solvers._program import Program, absolute_gap


class Forms:
    """Each form's first columns are the problem's, and where it has duals, the conditions'."""

    def __init__(self, problem: Problem, clock: Clock | None = None) -> None:
        self.problem, self.clock = problem, clock or Clock()

    @cached_property
    def conditions(self) -> Conditions:
        return with_prices_linearised(derive(self.problem))

    @cached_property
    def cut(self) -> Form:
        """The conditions, with the linear cuts that duality gives."""
        return with_gap_cuts(self.conditions)

    @cached_property
    def needs_duals(self) -> bool:
        """Whether a response is not known from the primal variables alone."""
        return bool(self.problem.is_dual.any())

    @property
    def base(self) -> Program:
        """The program in whose columns a response is written."""
        return self.conditions.form.program if self.needs_duals else self.problem.program

    def written_duals(self, x: Array) -> Array | None:
        """The duals of the problem's rows at a point of ``base``, if it has them."""
        if not self.needs_duals:
            return None
        conditions, columns = self.conditions, self.problem.dual_columns
        duals, written = np.zeros(len(columns)), conditions.form.units * x[: self.base.size]
        rows = conditions.limits.place < len(duals)
        duals[conditions.limits.place[rows]] = written[conditions.duals[rows]]
        return np.where(columns >= 0, written[columns], duals) + 0.0

    @cached_property
    def relaxation(self) -> Form:
        """The high-point relaxation. It has dual feasibility too where the leader needs that."""
        form = linearised(primal_form(self.problem))
        if self.needs_duals or not is_convex(form.program):
            form = linearised(self.cut)
        return with_known_gates_as_rows(form)

    @cached_property
    def complementary(self) -> Form:
        """The optimality conditions in full: each inequality's slack or its dual is zero."""
        conditions, limits = self.conditions, self.conditions.limits
        form, picked = self.cut, np.flatnonzero(limits.side)
        origin, matrix = Origin(limits.names, picked, "-slack"), limits.matrix[picked]
        units = np.r_[self.problem.units.rows, self.problem.units.columns][limits.place[picked]]
        sizes = abs(matrix) @ form.sizes[: matrix.shape[1]]
        form, slacks = form.with_columns(origin, 0, units=units, sizes=sizes)
        size, values = form.program.size, limits.values[picked]
        definition = widened(matrix, size) - picking(slacks, size, limits.side[picked])
        # A solver would replace a variable by a distant limit less its slack, and lose its digits.
        # It is enough that the slack is no smaller than the distance.
        room = np.where(
            np.abs(values) > TRUSTED * sizes, np.copysign(np.inf, limits.side[picked]), 0
        )
        form = form.with_rows(
            origin, definition, values - room.clip(min=0), values - room.clip(max=0)
        )
        return linearised(
            form.having(exclusive=np.column_stack([slacks, conditions.duals[picked]]))
        )

    @cached_property
    def switched(self) -> Array:
        """The columns of ``complementary`` that a binary must be able to hold at zero."""
        program = self.complementary.program
        return distinct(np.r_[program.exclusive.ravel(), program.gates[:, 0]])

    @cached_property
    def bounded(self) -> Form:
        """``complementary``, with every bound on the ``switched`` columns that can be proven."""
        form = self.complementary
        return form.bounded(*proven_bounds(self.conditions, form, self.switched, self.clock))

    def with_bounded_factors(self, form: Form, worst: float = np.inf) -> Form:
        """Branching on a product closes in only as fast as its factors' bounds do.

        The bounds hold for all points that are no worse than ``worst``.
        """
        program, goal, better = form.program, form.program.objective, form
        if is_convex(program):
            return form
        if np.isfinite(worst) and not goal.hessian.nnz:
            limit = np.array([worst - goal.constant + absolute_gap(worst, 1e-6)])
            better = replace(
                form,
                program=program.with_rows(sp.csr_array([goal.linear]), -np.inf * np.ones(1), limit),
            )
        terms = program.products + Products.of(goal.hessian)
        factors = np.setdiff1d(np.r_[terms.first, terms.second], program.cones.members)
        return form.bounded(*proven_bounds(self.conditions, better, factors, self.clock))
