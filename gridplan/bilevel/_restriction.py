"""A program with its binaries given, on a solver that stays loaded between decisions."""

from dataclasses import replace

import numpy as np

from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import INFEASIBLE, Array, Bounds, Function, Program, Solution


class Restriction:
    """The continuous part of a program. Binaries only move its bounds.

    A row that joins binaries to one continuous column becomes a bound on that column, so that what
    is switched off is fixed and costs the solver nothing.
    """

    def __init__(
        self, program: Program, objective: Function, solver: str | None, *, quick: bool = False
    ) -> None:
        bounds, self.columns = program.bounds, ~program.integer
        own, given = program.matrix[:, self.columns], program.matrix[:, program.integer]
        terms, switched = np.diff(own.indptr), np.diff(given.indptr) > 0
        folded = switched & (terms == 1)
        kept = ~folded & (terms > 0)
        order = np.concatenate([np.flatnonzero(rows) for rows in (kept, folded, terms == 0)])
        self._given = given[order]
        self._limits = np.array([bounds.row_lower[order], bounds.row_upper[order]])
        self._ends = int(kept.sum()), int(kept.sum() + folded.sum())
        self._targets, self._weights = own[folded].indices, own[folded].data
        column, binary, self._closed_at = program.gates.T
        self._gated = (self.columns.cumsum() - 1)[column]
        self._gate_binaries = (program.integer.cumsum() - 1)[binary]
        inner = Bounds(
            bounds.lower[self.columns], bounds.upper[self.columns], *self._limits[:, : kept.sum()]
        )
        self.program = Program.continuous(objective.on(self.columns), own[kept], inner)
        self._session = open_session(self.program, solver, quick=quick)

    def bounds(self, binaries: Array) -> Bounds | None:
        """The bounds under these binaries, or None if they break a row on their own."""
        kept, folded = self._ends
        limits = self._limits - self._given @ binaries
        if limits[0, folded:].max(initial=0) > 1e-7 or limits[1, folded:].min(initial=0) < -1e-7:
            return None
        implied = limits[:, kept:folded] / self._weights
        implied = np.where(self._weights > 0, implied, implied[::-1])
        lower, upper = self.program.bounds.lower.copy(), self.program.bounds.upper.copy()
        np.maximum.at(lower, self._targets, implied[0])
        np.minimum.at(upper, self._targets, implied[1])
        if len(self._gated):
            closed = self._gated[binaries[self._gate_binaries] == self._closed_at]
            lower[closed], upper[closed] = lower[closed].clip(min=0), upper[closed].clip(max=0)
        if (lower - upper).max(initial=0) > 1e-7:
            return None
        return Bounds(np.minimum(lower, upper), upper, limits[0, :kept], limits[1, :kept])

    def solve(self, bounds: Bounds | None, clock: Clock) -> Solution:
        return INFEASIBLE if bounds is None else self._session.solve(bounds, clock)


def pinned(bounds: Bounds, columns: Array, values: Array) -> Bounds:
    """The bounds with the masked columns held at their values."""
    values = values.clip(bounds.lower, bounds.upper)
    return replace(
        bounds,
        lower=np.where(columns, values, bounds.lower),
        upper=np.where(columns, values, bounds.upper),
    )
