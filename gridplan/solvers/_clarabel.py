"""Clarabel: continuous convex quadratic and conic programs."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._clock import Clock
from gridplan.solvers._polish import EXACT, polish
from gridplan.solvers._program import INFEASIBLE, Bounds, Program, Solution, Status

_STATUS: dict[str, Status] = {
    "Solved": "optimal",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "MaxTime": "stopped",
    "CallbackTerminated": "stopped",
}
_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
# Below this many nonzeros a solve is over before anyone could press Ctrl-C.
_INTERRUPTIBLE = 5_000
# Limits beyond this derail the solver. They are left out unless the solution crosses one.
_DISTANT = 1e6

# No one setting serves both large networks and costs of very different sizes.
_CAREFUL: tuple[dict[str, Any], ...] = (
    {"tolerance": 1e-11, "equilibrate_enable": False},
    {"tolerance": 1e-10, "static_regularization_constant": 1e-12},
    {"tolerance": 1e-9},
)
# Half the time on a well-scaled program. Only its successes are believed.
_HASTY = {"tolerance": 1e-9, "equilibrate_enable": False, "iterative_refinement_enable": False}


class ClarabelSession:
    """The program as ``stack @ x + s = limits``, with ``s`` zero, nonnegative or in a cone.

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
        in_cones = picking(program.cones.members, program.size, -1.0)
        self._stack = _Columns(sp.vstack([*parts, identity, -identity, in_cones]))
        self._hessian = _Columns(sp.triu(program.objective.hessian))
        self._program, self._quick = program, quick
        self._solver: Any = None
        self._pattern: Any = None

    def reprice(self, linear: Array) -> None:
        objective = replace(self._program.objective, linear=linear)
        self._program = replace(self._program, objective=objective)

    def solve(self, bounds: Bounds, clock: Clock) -> Solution:
        """Try one setting after another, until a solution is exact or two of them agree on none."""
        for settings in (_HASTY, _CAREFUL[0] | {"tolerance": 1e-9}) if self._quick else ():
            found = self._attempt(bounds, clock, settings)
            if found.status in ("optimal", "stopped"):
                return found
        program = replace(self._program, bounds=bounds)
        best, least, verdicts = Solution("failed"), np.inf, []
        for settings in _CAREFUL:
            found = self._attempt(bounds, clock, settings)
            if found.x is None or found.duals is None:
                if found.status == "stopped" or (found.status in verdicts and best.x is None):
                    return found
                verdicts += [found.status] * (found.status != "failed")
                continue
            if clock.expired:
                return Solution("stopped")
            x, duals, residual = polish(program, found.x, found.duals, clock)
            if residual < least and (found.status == "optimal" or residual <= EXACT):
                value = program.objective(x)
                bound = value if residual <= EXACT else min(value, found.bound)
                best, least = Solution("optimal", x, value, bound, duals), residual
            if least <= EXACT:
                break
        return Solution("stopped") if least > EXACT and clock.expired else best

    def _attempt(
        self, bounds: Bounds, clock: Clock, settings: dict[str, Any], reach: float = _DISTANT
    ) -> Solution:
        free = bounds.lower != bounds.upper
        x = np.where(free, 0.0, bounds.lower)
        sides = (bounds.row_upper[self._equal], bounds.row_upper[self._below])
        apexes = np.zeros(len(self._program.cones.members))
        limits = np.concatenate(
            [*sides, -bounds.row_lower[self._above], bounds.upper, -bounds.lower, apexes]
        )
        function = self._program.objective
        linear, constant = function.linear, function.constant
        if x.any():
            limits = limits - self._stack.matrix @ x
            linear, constant = function.gradient(x), function(x)
        equalities, used = len(self._equal), self._stack.rows_using(free)
        linear_rows = len(limits) - len(apexes)
        used[linear_rows:] = True
        violation = -limits
        violation[:equalities] = np.abs(violation[:equalities])
        if violation[~used].max(initial=0) > 1e-7:
            return INFEASIBLE
        if not free.any():
            return Solution("optimal", x, constant, constant, np.zeros(len(bounds.row_lower)))

        kept = used & (limits < reach)
        kept[:equalities] = used[:equalities]
        zeros = np.count_nonzero(kept[:equalities])
        found = self._run(
            clock,
            settings,
            self._hessian.cut(free, free),
            linear[free].tolist(),
            self._stack.cut(kept, free),
            limits[kept].tolist(),
            (zeros, np.count_nonzero(kept[:linear_rows]) - zeros),
        )
        status = _STATUS.get(str(found.status), "failed")
        if status in ("infeasible", "stopped"):
            return INFEASIBLE if status == "infeasible" else Solution(status)
        x[free] = found.x
        if (distant := used & ~kept & (limits < np.inf)).any():
            activity = self._stack.matrix @ (x * free)
            if status == "unbounded" or (activity > limits)[distant].any():
                return self._attempt(bounds, clock, settings, np.inf)
        if status == "unbounded" or not np.isfinite(x).all():
            return Solution("unbounded" if status == "unbounded" else "failed")
        # A solve that stalled still hands over its point, which polishing may finish.
        duals = None if settings is _HASTY else self._duals(kept, found.z)
        bound = constant + min(found.obj_val, found.obj_val_dual)
        return Solution(status, x, constant + found.obj_val, bound, duals)

    def _run(self, clock: Clock, settings: dict[str, Any], *data: Any) -> Any:
        hessian, linear, stack, limits, cones = data
        # Alike problems follow each other, and then the last one's symbolic factorisation serves.
        pattern = (hessian.indptr, hessian.indices, stack.indptr, stack.indices, cones)
        if settings is _HASTY and pattern == self._pattern:
            self._solver.update(P=hessian.data, q=linear, A=stack.data, b=limits)
            return self._solver.solve()
        options = clarabel.DefaultSettings()
        options.verbose = options.presolve_enable = False
        for name, value in settings.items():
            for option in _TOLERANCES if name == "tolerance" else [name]:
                setattr(options, option, value)
        kinds = [clarabel.ZeroConeT(cones[0]), clarabel.NonnegativeConeT(cones[1])]
        kinds += [clarabel.SecondOrderConeT(size) for size in self._program.cones.sizes.tolist()]
        solver = clarabel.DefaultSolver(hessian, linear, stack, limits, kinds, options)
        if self._stack.matrix.nnz > _INTERRUPTIBLE:
            solver.set_termination_callback(lambda _: clock.expired)
        elif settings is _HASTY:
            self._solver, self._pattern = solver, pattern
        return solver.solve()

    def _duals(self, kept: Array, multipliers: list[float]) -> Array:
        """Clarabel's multipliers have the opposite sign to a derivative by the limit."""
        stacked, duals, start = np.zeros(len(kept)), np.zeros(self._program.height), 0
        stacked[kept] = multipliers
        for rows, sign in ((self._equal, -1), (self._below, -1), (self._above, 1)):
            duals[rows] += sign * stacked[start : start + len(rows)]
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
