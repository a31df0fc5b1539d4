"""SCIP: programs with integers, gates, exclusive pairs or products."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt as scip
from scipy.sparse.csgraph import connected_components

from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._convexity import apart, is_convex, row_senses
from gridplan.solvers._products import Products
from gridplan.solvers._program import INFEASIBLE, Program, Solution, Status

_STATUS: dict[str, Status] = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "timelimit": "stopped",
    "userinterrupt": "stopped",
}


def solve_integer(
    program: Program,
    clock: Clock,
    gap: float,
    watch: Callable[[float, float], None],
    cutoff: float = np.inf,
) -> Solution:
    """Branch and cut on a bounded program. With a ``cutoff``, "infeasible" means none below it."""
    found = _attempt(program, clock, gap, watch, cutoff, careful=False)
    if found.status == "failed":
        again = _attempt(program, clock, gap, watch, cutoff, careful=True)
        return found if again.x is None and again.status != "infeasible" else again
    return found


def _attempt(
    program: Program,
    clock: Clock,
    gap: float,
    watch: Callable[[float, float], None],
    cutoff: float,
    *,
    careful: bool,
) -> Solution:
    model = scip.Model()
    model.hideOutput()
    if careful:
        model.setEmphasis(scip.SCIP_PARAMEMPHASIS.NUMERICS)
    convex = is_convex(program)
    columns = _load(model, program, clock, convex=convex)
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
            "constraints/nonlinear/assumeconvex": convex,
            # The LP solver cannot go as low as SCIP then asks, and says so on the terminal.
            "constraints/nonlinear/tightenlpfeastol": False,
        }
    )
    if len(program.gates) or len(program.exclusive):
        # With indicators or pairs, each of these has cut off an optimum in SCIP 10.
        model.setParams({"misc/allowstrongdualreds": False, "separating/disjunctive/freq": -1})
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
        return _best(model, columns, "failed", -np.inf)
    if model.getStatus() in ("infeasible", "inforunbd"):
        return INFEASIBLE if cutoff == np.inf else Solution("infeasible", bound=cutoff)
    status = _STATUS.get(model.getStatus(), "failed")
    if status not in ("optimal", "stopped"):
        return Solution(status)
    return _best(model, columns, status, _number(model, model.getDualbound()))


def _best(model: Any, columns: list[Any], status: Status, bound: float) -> Solution:
    if not model.getNSols():
        return Solution(status, bound=bound)
    best = model.getBestSol()
    x = np.array([best[column] for column in columns])
    return Solution(status, x, model.getSolObjVal(best), bound)


def _number(model: Any, value: float) -> float:
    return float(np.copysign(np.inf, value)) if model.isInfinity(abs(value)) else value


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _load(model: Any, program: Program, clock: Clock, *, convex: bool) -> list[Any]:
    bounds, matrix, goal = program.bounds, program.matrix, program.objective
    floors = program.cones.floored(bounds.lower)
    columns = [
        model.addVar(lb=_finite(lower), ub=_finite(upper), vtype=_kind(integer, lower, upper))
        for lower, upper, integer in zip(floors, bounds.upper, program.integer, strict=True)
    ]
    products = program.products + Products.of(goal.hessian, program.height)
    curves = _curves(model, columns, products, np.r_[row_senses(program), 1], convex=convex)
    for row, (lower, upper) in enumerate(zip(bounds.row_lower, bounds.row_upper, strict=True)):
        if clock.expired:
            return columns
        if np.isfinite(lower) or np.isfinite(upper):
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            terms = _sum(columns, matrix.indices[span], matrix.data[span])
            terms = terms + curves[row] if row in curves else terms
            model.addCons(scip.ExprCons(terms, lhs=_finite(lower), rhs=_finite(upper)))
    for column, binary, value in program.gates:
        for sign, limit in ((1, bounds.upper[column]), (-1, -bounds.lower[column])):
            if limit > 0:
                closed = sign * columns[column] <= 0
                model.addConsIndicator(closed, columns[binary], activeone=bool(value))
    for pair in program.exclusive:
        model.addConsSOS1([columns[column] for column in pair])
    for head, *tail in program.cones.lists():
        if tail:
            model.addCons(scip.sqrt(scip.quicksum(columns[k] ** 2 for k in tail)) <= columns[head])
    used = np.flatnonzero(goal.linear)
    linear = _sum(columns, used, goal.linear[used]) + goal.constant
    model.setObjective(linear + curves.get(program.height, 0))
    return columns


def _kind(integer: bool, lower: float, upper: float) -> str:
    if not integer:
        return "C"
    return "B" if lower >= 0 and upper <= 1 else "I"


def _sum(columns: list[Any], indices: Array, weights: Array) -> Any:
    return scip.quicksum(
        weight * columns[index] for index, weight in zip(indices, weights.tolist(), strict=True)
    )


def _curves(
    model: Any, columns: list[Any], products: Products, senses: Array, *, convex: bool
) -> dict[int, Any]:
    """For each row with products, a linear expression that stands in for them.

    Each independent block of a row gets its own variable: tangent cuts then close in on every
    block at once, where a single curved row would need exponentially many.
    """
    separate = apart(products)
    links = abs(separate.hessian(2 * len(products)))
    block_of = connected_components(links, directed=False)[1][separate.first]
    blocks: dict[tuple[int, int], list[Any]] = {}
    for k, weight in enumerate(products.weight.tolist()):
        term = weight * columns[products.first[k]] * columns[products.second[k]]
        blocks.setdefault((products.row[k], block_of[k]), []).append(term)
    curves: dict[int, list[Any]] = {}
    for (row, _), terms in blocks.items():
        height, sign = model.addVar(lb=0 if convex else None), int(senses[row]) or 1
        excess = sign * scip.quicksum(terms) - height
        model.addCons(excess <= 0 if senses[row] else excess == 0)
        curves.setdefault(row, []).append(sign * height)
    return {row: scip.quicksum(heights) for row, heights in curves.items()}
