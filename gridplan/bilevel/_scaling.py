"""Units in which a program is well scaled.

Interior-point and cutting-plane solvers have absolute tolerances inside. With gigawatts and
weights of a year they stall or misjudge feasibility, so quantities and costs are both brought to
about a hundred. The units are powers of two, which lose no digits.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._program import Array, Bounds, Function, Program


@dataclass(frozen=True)
class Units:
    """What one scaled unit of each column, of each row and of the objectives is worth."""

    columns: Array
    rows: Array
    objective: float

    @classmethod
    def plain(cls, program: Program) -> "Units":
        return cls(np.ones(program.size), np.ones(program.matrix.shape[0]), 1.0)

    @classmethod
    def suiting(cls, program: Program, follower: Function) -> "Units":
        continuous, curvature = ~program.integer, follower.hessian.diagonal()
        quantity = _unit(_solution_size(program, follower.linear, curvature))
        cost = _unit(min(_typical(follower.linear), 1e4 * quantity * _typical(curvature)))
        rows = np.where(abs(program.matrix) @ continuous > 0, quantity, 1)
        return cls(np.where(continuous, quantity, 1), rows, quantity * cost)

    def function(self, function: Function) -> Function:
        columns = sp.diags_array(self.columns)
        hessian = sp.csr_array(columns @ function.hessian @ columns)
        scaled = Function(function.linear * self.columns, hessian, function.constant)
        return 1 / self.objective * scaled

    def program(self, program: Program) -> Program:
        bounds, rows, columns = program.bounds, self.rows, self.columns
        return replace(
            program,
            objective=self.function(program.objective),
            matrix=sp.csr_array(
                sp.diags_array(1 / rows) @ program.matrix @ sp.diags_array(columns)
            ),
            bounds=Bounds(
                bounds.lower / columns,
                bounds.upper / columns,
                bounds.row_lower / rows,
                bounds.row_upper / rows,
            ),
        )


def _solution_size(program: Program, linear: Array, curvature: Array) -> float:
    """Judged by what equalities force and where the objective pulls, or else by the limits.

    Limits come last, since one may be a stand-in for infinity or belong to something negligible.
    """
    bounds, curved = program.bounds, curvature > 0
    pulled = (-linear[curved] / curvature[curved]).clip(bounds.lower[curved], bounds.upper[curved])
    equal = (bounds.row_lower == bounds.row_upper) & (abs(program.matrix) @ ~program.integer > 0)
    sizes = np.abs(np.r_[pulled, bounds.row_lower[equal]])
    if sizes.max(initial=0) > 1e-6:
        return max(_typical(sizes), sizes.max() / 100)
    return _typical(np.r_[bounds.lower, bounds.upper, bounds.row_lower, bounds.row_upper])


def _typical(values: Array) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.exp(np.median(np.log(sizes)))) if len(sizes) else np.inf


def _unit(typical: float) -> float:
    return float(2.0 ** np.round(np.log2(typical / 64))) if np.isfinite(typical) else 1.0
