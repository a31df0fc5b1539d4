"""A linear or mixed-integer program on HiGHS that gains and loses rows between solves."""

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._highs import load, run
from gridplan.solvers._program import INFEASIBLE, Program, Solution


class Growing:
    def __init__(self, program: Program, gap: float) -> None:
        self._highs, self._integer = load(program), program.integer
        self._all = np.arange(program.size, dtype=np.int32)
        # Presolve would keep HiGHS from telling an unbounded program from an infeasible one.
        self._highs.setOptionValue("presolve", "on" if program.integer.any() else "off")
        for name in ("mip_rel_gap", "mip_abs_gap"):
            self._highs.setOptionValue(name, gap)

    def add_rows(self, matrix: sp.csr_array, lower: Array) -> None:
        indices = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        upper = np.full(len(lower), np.inf)
        self._highs.addRows(len(lower), lower, upper, matrix.nnz, *indices, matrix.data)

    def delete_rows(self, rows: Array) -> None:
        self._highs.deleteRows(len(rows), rows.astype(np.int32))

    def set_floor(self, row: int, lower: float) -> None:
        self._highs.changeRowBounds(row, lower, np.inf)

    def solve(self, linear: Array, lower: Array, upper: Array, clock: Clock) -> Solution:
        highs, count = self._highs, len(linear)
        highs.changeColsCost(count, self._all, linear)
        highs.changeColsBounds(count, self._all, lower, upper)
        if (status := run(highs, clock, interruptible=bool(self._integer.any()))) == "failed":
            highs.clearSolver()
            status = run(highs, clock, interruptible=True)
        if status != "optimal":
            return INFEASIBLE if status == "infeasible" else Solution(status)
        x, objective = np.array(highs.getSolution().col_value), highs.getObjectiveValue()
        bound = highs.getInfo().mip_dual_bound if self._integer.any() else objective
        return Solution(status, np.where(self._integer, x.round(), x), objective, bound)
