"""The followers' program under given decisions, on a solver that stays loaded between them."""

from dataclasses import dataclass, replace

import numpy as np

from gridplan.bilevel._problem import Problem
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock
from gridplan.solvers._optimality import measure
from gridplan.solvers._program import INFEASIBLE, Bounds, Function, Program, Solution, shut


@dataclass(frozen=True)
class Binding:
    """Masks of the rows and columns that have a multiplier, and the cones' multipliers."""

    rows: Array
    columns: Array
    cone_force: Array

    @classmethod
    def of(cls, program: Program, x: Array, duals: Array) -> "Binding":
        state = measure(program, x, duals)
        return cls(state.binding[: state.rows], state.binding[state.rows :], state.cone_force)


class Restriction:
    """The leader's decisions only move the bounds and the costs.

    If the problem is aligned, the leader's continuous variables are optimised along with the
    followers'. A row that joins integers to one continuous column becomes a bound on that column,
    so that what is switched off is fixed and costs the solver nothing.
    """

    def __init__(
        self, problem: Problem, objective: Function, solver: str | None, *, quick: bool = False
    ) -> None:
        program, bounds = problem.program, problem.program.bounds
        self.columns = ~program.integer if problem.aligned else ~problem.leader_columns
        self._given = given = np.flatnonzero(~self.columns)
        whole = ~program.rows_using(~program.integer) & ~program.curved_rows
        rows = ~problem.leader_rows | whole | problem.aligned
        own, moved = program.matrix[:, self.columns], program.matrix[:, given]
        terms, unfit = np.diff(own.indptr), ~self.columns & ~program.integer
        unfit[program.cones.members] = True
        folded = rows & (terms == 1) & (np.diff(moved.indptr) > 0) & ~program.rows_using(unfit)
        self._kept = kept = rows & ~folded & (terms > 0)
        order = np.concatenate(
            [np.flatnonzero(part) for part in (kept, folded, rows & (terms == 0))]
        )
        self._moved = moved[order]
        self._limits = np.array([bounds.row_lower[order], bounds.row_upper[order]])
        self._ends = int(kept.sum()), int(kept.sum() + folded.sum())
        self._targets, self._weights = own[folded].indices, own[folded].data
        column, self._gate_binaries, self._closed_at = program.gates.T
        self._gated = (self.columns.cumsum() - 1)[column]
        self._repriced = objective.hessian[self.columns][:, given]
        inner = Bounds(
            bounds.lower[self.columns], bounds.upper[self.columns], *self._limits[:, : kept.sum()]
        )
        self._program = Program.continuous(
            objective.on(self.columns), own[kept], inner, program.cones.on(self.columns)
        )
        self._session = open_session(self._program, solver, quick=quick)
        self._bounds, self._linear = inner, self._program.objective.linear

    def solve(self, x: Array, clock: Clock) -> Solution:
        """The optimum of ``columns``, with all others as in ``x``."""
        if (bounds := self._bounds_at(x)) is None:
            return INFEASIBLE
        self._bounds = bounds
        if self._repriced.nnz:
            self._linear = self._program.objective.linear + self._repriced @ x[self._given]
            self._session.reprice(self._linear)
        return self._session.solve(bounds, clock)

    @property
    def program(self) -> Program:
        """As last solved."""
        objective = replace(self._program.objective, linear=self._linear)
        return replace(self._program, objective=objective, bounds=self._bounds)

    def binding(self, x: Array, duals: Array) -> Binding:
        """What binds at the last solve's optimum, among the problem's rows and columns."""
        inner = Binding.of(self.program, x, duals)
        rows, columns = self._kept.copy(), self.columns.copy()
        rows[self._kept], columns[self.columns] = inner.rows, inner.columns
        return Binding(rows, columns, inner.cone_force)

    def _bounds_at(self, x: Array) -> Bounds | None:
        """None if the decisions break a row on their own."""
        kept, folded = self._ends
        limits = self._limits - self._moved @ x[self._given]
        if limits[0, folded:].max(initial=0) > 1e-7 or limits[1, folded:].min(initial=0) < -1e-7:
            return None
        implied = limits[:, kept:folded] / self._weights
        implied = np.where(self._weights > 0, implied, implied[::-1])
        lower, upper = self._program.bounds.lower.copy(), self._program.bounds.upper.copy()
        np.maximum.at(lower, self._targets, implied[0])
        np.minimum.at(upper, self._targets, implied[1])
        if len(self._gated):
            shut(lower, upper, self._gated[x[self._gate_binaries] == self._closed_at])
        if (lower - upper).max(initial=0) > 1e-7:
            return None
        return Bounds(np.minimum(lower, upper), upper, limits[0, :kept], limits[1, :kept])
