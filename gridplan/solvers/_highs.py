"""HiGHS: linear programs, kept warm between solves, and mixed-integer linear ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import highspy
import numpy as np

from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import INFEASIBLE, Bounds, Program, Solution, Status

_Model = highspy.HighsModelStatus
_STATUS: dict[Any, Status] = {
    _Model.kOptimal: "optimal",
    _Model.kInfeasible: "infeasible",
    _Model.kUnbounded: "unbounded",
    _Model.kTimeLimit: "stopped",
    _Model.kInterrupt: "stopped",
    _Model.kSolutionLimit: "stopped",
}
# Most programs with so few nonzeros are solved by plain branching before the heuristics would end.
_SMALL = 20_000
_PLAIN = {
    "mip_max_nodes": 2000,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")},
}
_FEASIBLE = int(highspy.SolutionStatus.kSolutionStatusFeasible)


class HighsSession:
    """A linear program whose basis survives changes of bounds."""

    def __init__(self, program: Program, *, brief: bool = False) -> None:
        """A ``brief`` one is one of many in threads.

        It never listens for Ctrl-C, which would make them wait, and keeps no presolved copy.
        """
        self._highs = load(program)
        if brief:
            self._highs.setOptionValue("presolve", "off")
        self._bounds = program.bounds
        self._cold = not brief

    def duals_for(self, linear: Array) -> Array | None:
        """The rows' duals that the last basis gives for another objective, optimal or not."""
        status, basic = self._highs.getBasicVariables()
        if status == highspy.HighsStatus.kOk:
            costs = np.where(basic >= 0, linear[basic.clip(min=0)], 0)
            status, duals = self._highs.getBasisTransposeSolve(costs)
        return duals if status == highspy.HighsStatus.kOk else None

    @property
    def basis(self) -> Any:
        return self._highs.getBasis()

    def start_from(self, basis: Any) -> None:
        """That of any program of this shape. It rules out the presolve."""
        self._highs.setBasis(basis)
        self._cold = False

    def reprice(self, linear: Array) -> None:
        # Left to choose, HiGHS takes the primal simplex method where the basis is still feasible.
        self._highs.setOptionValue("simplex_strategy", 0)
        self._highs.changeColsCost(len(linear), np.arange(len(linear), dtype=np.int32), linear)

    def change(self, rows: Array, columns: Array, values: Array) -> None:
        """Replace entries of the matrix."""
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._highs.changeCoeff(*entry)

    def solve(self, bounds: Bounds, clock: Clock) -> Solution:
        if (bounds.lower > bounds.upper).any():
            return INFEASIBLE
        highs, old = self._highs, self._bounds
        _change(highs.changeColsBounds, old.lower, old.upper, bounds.lower, bounds.upper)
        _change(
            highs.changeRowsBounds, old.row_lower, old.row_upper, bounds.row_lower, bounds.row_upper
        )
        self._bounds = bounds
        status = run(highs, clock, interruptible=self._cold)
        if status == "failed" and not self._cold:
            highs.clearSolver()
            status = run(highs, clock, interruptible=True)
        self._cold = False
        if status != "optimal":
            return INFEASIBLE if status == "infeasible" else Solution(status)
        found, objective = highs.getSolution(), highs.getObjectiveValue()
        return Solution(
            status, np.array(found.col_value), objective, objective, np.array(found.row_dual)
        )


def solve_integer(
    program: Program, clock: Clock, gap: float, watch: Callable[[float, float], None], cutoff: float
) -> Solution:
    """Branch and cut on a bounded program. ``watch`` hears the best objective and the bound."""
    found = _in_two_goes(program, partial(_branch, program, clock, gap, watch, cutoff), clock)
    # What was cut off is no part of HiGHS's own bound.
    return replace(found, bound=min(found.bound, cutoff))


def _in_two_goes(
    program: Program, branch: Callable[[dict[str, Any]], Solution], clock: Clock
) -> Solution:
    if program.matrix.nnz > _SMALL:
        return branch({})
    first = branch(_PLAIN)
    if first.status in ("optimal", "infeasible") or clock.expired:
        return first
    second = branch({})
    if second.status == "stopped" and first.status == "stopped":
        best = min(first, second, key=lambda found: found.objective)
        return replace(best, bound=max(first.bound, second.bound))
    return second


def _branch(
    program: Program,
    clock: Clock,
    gap: float,
    watch: Callable[[float, float], None],
    cutoff: float,
    options: dict[str, Any],
) -> Solution:
    highs = load(program)
    for option in options.items():
        highs.setOptionValue(*option)
    highs.setOptionValue("objective_bound", cutoff)
    highs.setOptionValue("mip_rel_gap", gap)
    highs.setOptionValue("mip_abs_gap", gap)
    # A binary may miss its value by this much, and leaks it times the largest switched bound.
    highs.setOptionValue("mip_feasibility_tolerance", 1e-7)
    highs.cbMipInterrupt.subscribe(
        lambda event: watch(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound)
    )
    status = run(highs, clock, interruptible=True)
    if highs.getModelStatus() in (_Model.kInfeasible, _Model.kUnboundedOrInfeasible):
        return INFEASIBLE
    if status not in ("optimal", "stopped"):
        return Solution("failed")
    info = highs.getInfo()
    if info.primal_solution_status != _FEASIBLE:
        return Solution(status, bound=info.mip_dual_bound)
    x = np.array(highs.getSolution().col_value)
    return Solution(status, x, info.objective_function_value, info.mip_dual_bound)


def load(program: Program) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    matrix, bounds = program.matrix, program.bounds
    highs.passModel(
        program.size,
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        program.objective.constant,
        program.objective.linear,
        bounds.lower,
        bounds.upper,
        bounds.row_lower,
        bounds.row_upper,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        program.integer.astype(np.int32),
    )
    return highs


def _change(
    change: Callable[..., Any], old_lower: Array, old_upper: Array, lower: Array, upper: Array
) -> None:
    moved = np.flatnonzero((lower != old_lower) | (upper != old_upper)).astype(np.int32)
    if len(moved):
        change(len(moved), moved, lower[moved], upper[moved])


def run(highs: Any, clock: Clock, *, interruptible: bool) -> Status:
    """Solve. Python sees Ctrl-C only inside a callback, which short warm solves do without."""

    def poll(event: Any) -> None:
        if clock.expired:
            event.interrupt()

    hooks = (highs.cbSimplexInterrupt, highs.cbMipInterrupt) if interruptible else ()
    for hook in hooks:
        hook.subscribe(poll)
    # HiGHS holds its limit against the time of all runs of this object together.
    highs.setOptionValue("time_limit", highs.getRunTime() + clock.remaining)
    highs.run()
    for hook in hooks:
        hook.unsubscribe(poll)
    return _STATUS.get(highs.getModelStatus(), "failed")
