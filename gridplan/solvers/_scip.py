"""SCIP: convex programs with integers, gates or exclusive pairs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt as scip
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gridplan.solvers._clock import Clock
from gridplan.solvers._program import INFEASIBLE, Array, Function, Program, Solution, Status

_STATUS: dict[str, Status] = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "timelimit": "stopped",
    "userinterrupt": "stopped",
    "unbounded": "unbounded",
}


def solve_integer(
    program: Program,
    clock: Clock,
    gap: float,
    watch: Callable[[float, float], None],
    cutoff: float = np.inf,
) -> Solution:
    """Branch and cut. With a ``cutoff``, "infeasible" means that nothing lies below it."""
    model = scip.Model()
    model.hideOutput()
    columns = _load(model, program, clock)
    if clock.expired:
        return Solution("stopped")
    model.setParams(
        {
            "limits/gap": gap,
            "limits/absgap": gap,
            "limits/time": min(clock.remaining, 1e20),
            # SCIP's own handler prints, and would hide the interrupt from the caller.
            "misc/catchctrlc": False,
            # Cuts suffice for convex rows, and the bundled NLP solver can crash the process.
            "nlp/disable": True,
            "constraints/nonlinear/assumeconvex": True,
            # The LP solver cannot go as low as SCIP then asks, and says so on the terminal.
            "constraints/nonlinear/tightenlpfeastol": False,
        }
    )
    if cutoff < np.inf:
        model.setObjlimit(cutoff)

    def poll(*_: Any) -> None:
        watch(_number(model, model.getPrimalbound()), _number(model, model.getDualbound()))
        if clock.expired:
            model.interruptSolve()

    events = [scip.SCIP_EVENTTYPE.NODESOLVED, scip.SCIP_EVENTTYPE.FIRSTLPSOLVED]
    model.attachEventHandlerCallback(poll, events)
    try:
        model.optimizeNogil()
    except Exception:  # PySCIPOpt reports numerical trouble in the LP as a bare Exception.
        return Solution("failed")
    if model.getStatus() == "infeasible":
        return INFEASIBLE if cutoff == np.inf else Solution("infeasible", bound=cutoff)
    status = _STATUS.get(model.getStatus(), "failed")
    if status not in ("optimal", "stopped"):
        return Solution(status)
    bound = _number(model, model.getDualbound())
    if not model.getNSols():
        return Solution(status, bound=bound)
    best = model.getBestSol()
    x = np.array([best[column] for column in columns])
    return Solution(status, x, model.getSolObjVal(best), bound)


def _number(model: Any, value: float) -> float:
    return float(np.copysign(np.inf, value)) if model.isInfinity(abs(value)) else value


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _load(model: Any, program: Program, clock: Clock) -> list[Any]:
    bounds, matrix = program.bounds, program.matrix
    columns = [
        model.addVar(lb=_finite(lower), ub=_finite(upper), vtype=_kind(integer, lower, upper))
        for lower, upper, integer in zip(bounds.lower, bounds.upper, program.integer, strict=True)
    ]
    for row, (lower, upper) in enumerate(zip(bounds.row_lower, bounds.row_upper, strict=True)):
        if clock.expired:
            return columns
        if np.isfinite(lower) or np.isfinite(upper):
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            terms = _sum(columns, matrix.indices[span], matrix.data[span])
            model.addCons(scip.ExprCons(terms, lhs=_finite(lower), rhs=_finite(upper)))
    for column, binary, value in program.gates:
        for sign, limit in ((1, bounds.upper[column]), (-1, -bounds.lower[column])):
            if limit > 0:
                closed = sign * columns[column] <= 0
                model.addConsIndicator(closed, columns[binary], activeone=bool(value))
    for pair in program.exclusive:
        model.addConsSOS1([columns[column] for column in pair])
    for function in program.convex_rows:
        model.addCons(_epigraph(model, columns, function) <= 0)
    model.setObjective(_epigraph(model, columns, program.objective))
    return columns


def _kind(integer: bool, lower: float, upper: float) -> str:
    if not integer:
        return "C"
    return "B" if lower >= 0 and upper <= 1 else "I"


def _sum(columns: list[Any], indices: Array, weights: Array) -> Any:
    return scip.quicksum(
        weight * columns[index] for index, weight in zip(indices, weights.tolist(), strict=True)
    )


def _epigraph(model: Any, columns: list[Any], function: Function) -> Any:
    """A linear expression that is at least the function.

    Each independent block of the hessian gets its own variable: tangent cuts then close in on
    every block at once, where a single curved row would need exponentially many.
    """
    used = np.flatnonzero(function.linear)
    total = _sum(columns, used, function.linear[used]) + function.constant
    block_of = connected_components(function.hessian, directed=False)[1]
    blocks: dict[int, list[Any]] = {}
    entries = sp.coo_array(function.hessian)
    for i, j, weight in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        blocks.setdefault(block_of[i], []).append(weight / 2 * columns[i] * columns[j])
    for terms in blocks.values():
        height = model.addVar(lb=0)
        model.addCons(scip.quicksum(terms) <= height)
        total += height
    return total
