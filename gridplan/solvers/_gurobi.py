"""Gurobi: any program, where it is installed and its licence allows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gridplan._errors import CaseError, SolverError
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._convexity import is_convex
from gridplan.solvers._polish import EXACT, polish
from gridplan.solvers._products import Products
from gridplan.solvers._program import INFEASIBLE, Bounds, Program, Solution, Status

_STATUS: dict[int, Status] = {
    2: "optimal",
    3: "infeasible",
    5: "unbounded",
    9: "stopped",
    11: "stopped",
}
_TOO_LARGE = 10010


class GurobiSession:
    """A continuous program that stays loaded."""

    def __init__(self, program: Program) -> None:
        self._program = program
        with _explained(program):
            self._loaded = _Loaded(program)
            settings = {"QCPDual": 1, "BarConvTol": 1e-10, "BarQCPConvTol": 1e-9}
            for name, value in settings.items():
                self._loaded.model.setParam(name, value)

    def reprice(self, linear: Array) -> None:
        objective = replace(self._program.objective, linear=linear)
        self._program, self._loaded.x.Obj = replace(self._program, objective=objective), linear

    def solve(self, bounds: Bounds, clock: Clock) -> Solution:
        if (bounds.lower > bounds.upper).any():
            return INFEASIBLE
        program, loaded = replace(self._program, bounds=bounds), self._loaded
        with _explained(program):
            loaded.limit(bounds)
            status = loaded.run(clock, lambda best, bound: None)
            if status not in ("optimal", "failed") or not loaded.model.SolCount:
                return INFEASIBLE if status == "infeasible" else Solution(status)
            x, duals = loaded.x.X, loaded.duals()
        if program.objective.hessian.nnz or len(program.cones):
            x, duals, residual = polish(program, x, duals, clock)
            status = "optimal" if residual <= 100 * EXACT else "failed"
        if status == "failed":
            return Solution("stopped" if clock.expired else "failed")
        return Solution(status, x, program.objective(x), program.objective(x), duals)


def solve_integer(
    program: Program, clock: Clock, gap: float, watch: Callable[[float, float], None]
) -> Solution:
    with _explained(program):
        loaded = _Loaded(program)
        model = loaded.model
        settings = {"MIPGap": gap, "MIPGapAbs": gap, "IntFeasTol": 1e-8, "FeasibilityTol": 1e-7}
        # Left alone, Gurobi turns pairs into big-M rows with constants of its own.
        settings |= {"PreSOS1BigM": 0, "NonConvex": -1 if is_convex(program) else 2}
        settings["Presolve"] = 1 if len(program.exclusive) else -1
        for name, value in settings.items():
            model.setParam(name, value)
        status = loaded.run(clock, watch)
        if status not in ("optimal", "stopped"):
            return INFEASIBLE if status == "infeasible" else Solution(status)
        bound = _number(getattr(model, "ObjBound", -np.inf))
        if not model.SolCount:
            return Solution(status, bound=bound)
        if status == "optimal" and bound == -np.inf:  # A convex program is solved without one.
            bound = model.ObjVal
        return Solution(status, loaded.x.X, model.ObjVal, bound)


def library() -> Any:
    try:
        import gurobipy
    except ImportError:
        raise CaseError(
            "solver='gurobi' needs the package gurobipy. Install it, or leave the solver out."
        ) from None
    return gurobipy


@contextmanager
def _explained(program: Program) -> Iterator[None]:
    gurobi = library()
    try:
        yield
    except gurobi.GurobiError as error:
        if error.errno == _TOO_LARGE:
            raise SolverError(
                f"The program is too large for this Gurobi licence: it has {program.size:,} "
                f"variables and {program.height:,} constraints. The licence that comes "
                "with gurobipy allows 2,000 of each, or 200 variables with quadratic terms. Use a "
                "full licence, or leave the solver out to use an open one."
            ) from None
        raise SolverError(
            f"Gurobi stopped: {error}. Leave the solver out to use an open one."
        ) from None


def _number(value: float) -> float:
    return float(np.copysign(np.inf, value)) if abs(value) >= 1e100 else value


class _Loaded:
    """A program in an environment of its own, so that it is quiet and threads do not share it."""

    def __init__(self, program: Program) -> None:
        gurobi, bounds, objective = library(), program.bounds, program.objective
        self.model = model = gurobi.Model(env=gurobi.Env(params={"OutputFlag": 0}))
        model.setParam("DualReductions", 0)
        self.x = x = model.addMVar(program.size, vtype=np.where(program.integer, "I", "C"))
        curvature = sp.csr_matrix(objective.hessian / 2) if objective.hessian.nnz else None
        model.setMObjective(curvature, objective.linear, objective.constant, x, x, x)
        self._cones = program.cones
        self._count = program.height

        equal, curved = bounds.row_lower == bounds.row_upper, np.zeros(self._count, bool)
        curved[program.products.row] = True
        sides = {
            "=": equal,
            "<": ~equal & np.isfinite(bounds.row_upper),
            ">": ~equal & np.isfinite(bounds.row_lower),
        }
        self._rows, columns = [], x.tolist()
        for sense, mask in sides.items():
            limits = bounds.row_upper if sense == "<" else bounds.row_lower
            if len(rows := np.flatnonzero(mask & ~curved)):
                part = sp.csr_matrix(program.matrix[rows])
                self._rows.append((sense, rows, model.addMConstr(part, x, sense, limits[rows])))
            for row in np.flatnonzero(mask & curved):
                terms = program.products[program.products.row == row]
                left = _expression(columns, program.matrix[[row]], terms)
                model.addQConstr(left, sense, limits[row])
        for head, *tail in program.cones.lists():
            squares = gurobi.quicksum(columns[k] * columns[k] for k in tail)
            model.addQConstr(squares <= columns[head] * columns[head])
        for column, binary, value in program.gates:
            model.addGenConstrIndicator(columns[binary], bool(value), columns[column] == 0)
        # Gurobi 14's presolve has called feasible programs infeasible for a negative member.
        for column in np.intersect1d(program.exclusive, np.flatnonzero(bounds.upper <= 0)):
            mirror = model.addVar()
            model.addConstr(mirror == -columns[column])
            columns[column] = mirror
        for pair in program.exclusive:
            model.addSOS(1, [columns[column] for column in pair], [1, 2])
        self.limit(bounds)

    def limit(self, bounds: Bounds) -> None:
        self.x.LB, self.x.UB = self._cones.floored(bounds.lower), bounds.upper
        for sense, rows, block in self._rows:
            block.RHS = (bounds.row_upper if sense == "<" else bounds.row_lower)[rows]

    def duals(self) -> Array:
        """Zero where Gurobi has none, as happens with cones. Polishing then finds them."""
        duals = np.zeros(self._count)
        try:
            for _, rows, block in self._rows:
                duals[rows] += block.Pi
        except (AttributeError, library().GurobiError):
            return np.zeros(self._count)
        return duals

    def run(self, clock: Clock, watch: Callable[[float, float], None]) -> Status:
        codes = library().GRB.Callback

        def poll(model: Any, where: int) -> None:
            if where == codes.MIP:
                watch(*(_number(model.cbGet(k)) for k in (codes.MIP_OBJBST, codes.MIP_OBJBND)))
            if clock.expired:
                model.terminate()

        self.model.setParam("TimeLimit", min(clock.remaining, 1e100))
        self.model.optimize(poll)
        if self.model.Status == 11 and not clock.expired:  # Gurobi took the Ctrl-C for itself.
            clock.interrupt.set()
        return _STATUS.get(self.model.Status, "failed")


def _expression(columns: list[Any], row: sp.csr_array, terms: Products) -> Any:
    gurobi = library()
    total = gurobi.QuadExpr(gurobi.LinExpr(row.data.tolist(), [columns[k] for k in row.indices]))
    factors = ([columns[k] for k in indices] for indices in (terms.first, terms.second))
    total.addTerms(terms.weight.tolist(), *factors)
    return total
