"""Clarabel: continuous convex quadratic programs."""

from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from gridplan.solvers._clock import Clock
from gridplan.solvers._program import INFEASIBLE, Array, Bounds, Program, Solution, Status

_STATUS: dict[str, Status] = {
    "Solved": "optimal",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "MaxTime": "stopped",
    "CallbackTerminated": "stopped",
}
# Tolerance, and whether to equilibrate and refine: tried in turn until one gives a verdict.
# Doing without saves half the time on a well-scaled program, but only its successes are believed.
_PRECISE = ((1e-11, True), (1e-9, True), (1e-8, True))
_QUICK = ((1e-9, False), (1e-8, True))
# Below this many nonzeros a solve is over before anyone could press Ctrl-C.
_INTERRUPTIBLE = 5_000


class ClarabelSession:
    """The program as ``stack @ x + s = limits``, with ``s`` zero or nonnegative.

    An interior-point method cannot start warm and gains nothing from fixed columns, so each solve
    cuts them, and the rows they leave empty, out of a stack that is laid out once.
    """

    def __init__(self, program: Program, *, quick: bool = False) -> None:
        matrix, bounds = program.matrix, program.bounds
        equal = bounds.row_lower == bounds.row_upper
        self._equal = np.flatnonzero(equal)
        self._below = np.flatnonzero(~equal & np.isfinite(bounds.row_upper))
        self._above = np.flatnonzero(~equal & np.isfinite(bounds.row_lower))
        identity = sp.eye_array(program.size)
        parts = [matrix[self._equal], matrix[self._below], -matrix[self._above]]
        self._stack = _Columns(sp.vstack([*parts, identity, -identity]))
        self._objective = program.objective
        # Weights of hours and years make costs far larger than Clarabel's own scaling allows for.
        self._scale = max(1.0, program.objective.magnitude / 1e3)
        self._hessian = _Columns(sp.triu(program.objective.hessian) / self._scale)
        self._quick = quick
        self._solver: Any = None
        self._pattern: Any = None

    def solve(self, bounds: Bounds, clock: Clock) -> Solution:
        free = bounds.lower != bounds.upper
        x = np.where(free, 0.0, bounds.lower)
        sides = (bounds.row_upper[self._equal], bounds.row_upper[self._below])
        limits = np.concatenate(
            [*sides, -bounds.row_lower[self._above], bounds.upper, -bounds.lower]
        )
        linear, constant = self._objective.linear, self._objective.constant
        if x.any():
            limits = limits - self._stack.matrix @ x
            linear, constant = self._objective.gradient(x), self._objective(x)
        equalities = len(self._equal)
        used = self._stack.rows_using(free)
        violation = -limits
        violation[:equalities] = np.abs(violation[:equalities])
        if violation[~used].max(initial=0) > 1e-7:
            return INFEASIBLE
        kept = used & (limits < np.inf)
        multipliers = np.zeros(len(limits))
        objective = bound = constant
        if free.any():
            zeros, rows = np.count_nonzero(kept[:equalities]), np.count_nonzero(kept)
            status, found = self._run(
                clock,
                self._hessian.cut(free, free),
                (linear[free] / self._scale).tolist(),
                self._stack.cut(kept, free),
                limits[kept].tolist(),
                (zeros, rows - zeros),
            )
            if status != "optimal":
                return INFEASIBLE if status == "infeasible" else Solution(status)
            x[free] = found.x
            multipliers[kept] = 0 if self._quick else found.z
            objective += self._scale * found.obj_val
            bound += self._scale * min(found.obj_val, found.obj_val_dual)
        duals = None if self._quick else self._duals(multipliers, bounds)
        return Solution("optimal", x, objective, bound, duals)

    def _run(self, clock: Clock, *data: Any) -> tuple[Status, Any]:
        hessian, linear, stack, limits, cones = data
        # Alike problems follow each other, and then the last one's symbolic factorisation serves.
        pattern = (hessian.indptr, hessian.indices, stack.indptr, stack.indices, cones)
        if self._quick and pattern == self._pattern:
            self._solver.update(P=hessian.data, q=linear, A=stack.data, b=limits)
            found = self._solver.solve()
            if str(found.status) == "Solved":
                return "optimal", found
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        kinds = [clarabel.ZeroConeT(cones[0]), clarabel.NonnegativeConeT(cones[1])]
        for tolerance, careful in _QUICK if self._quick else _PRECISE:
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
            settings.equilibrate_enable = settings.iterative_refinement_enable = careful
            solver = clarabel.DefaultSolver(hessian, linear, stack, limits, kinds, settings)
            if self._stack.matrix.nnz > _INTERRUPTIBLE:
                solver.set_termination_callback(lambda _: clock.expired)
            else:
                self._solver, self._pattern = solver, pattern
            found = solver.solve()
            status = _STATUS.get(str(found.status))
            if status and (careful or status in ("optimal", "stopped")):
                return status, found
        return "failed", None

    def _duals(self, multipliers: Array, bounds: Bounds) -> Array:
        """Clarabel's multipliers have the opposite sign to a derivative by the limit."""
        duals, start = np.zeros(len(bounds.row_lower)), 0
        for rows, sign in ((self._equal, -1), (self._below, -1), (self._above, 1)):
            duals[rows] += sign * self._scale * multipliers[start : start + len(rows)]
            start += len(rows)
        return duals


class _Columns:
    """A column-wise matrix that gives submatrices without scipy's overhead per call."""

    def __init__(self, matrix: sp.sparray) -> None:
        self.matrix = sp.csc_array(matrix)
        self.matrix.sum_duplicates()
        self._rows = self.matrix.indices.astype(int)
        self._columns = np.repeat(np.arange(matrix.shape[1]), np.diff(self.matrix.indptr))

    def rows_using(self, columns: Array) -> Array:
        used = np.zeros(self.matrix.shape[0], bool)
        used[self._rows[columns[self._columns]]] = True
        return used

    def cut(self, rows: Array, columns: Array) -> SimpleNamespace:
        """The attributes that Clarabel reads from a ``csc_matrix``."""
        entries = (rows[self._rows] & columns[self._columns]).nonzero()[0]
        starts = self._columns[entries].searchsorted(columns.nonzero()[0]).tolist()
        renumbered = rows.cumsum() - 1
        return SimpleNamespace(
            shape=(np.count_nonzero(rows), len(starts)),
            indptr=[*starts, len(entries)],
            indices=renumbered[self._rows[entries]].tolist(),
            data=self.matrix.data[entries].tolist(),
            has_canonical_format=True,
        )
