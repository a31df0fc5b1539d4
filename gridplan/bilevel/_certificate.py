"""Proof that a point is optimal: the residuals of the optimality conditions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridplan.solvers._program import Array, Program

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Certificate:
    """Relative residuals by name. It has passed when none is above the tolerance."""

    residuals: Mapping[str, float]
    tolerance: float = TOLERANCE

    @property
    def passed(self) -> bool:
        return all(value <= self.tolerance for value in self.residuals.values())

    def __str__(self) -> str:
        values = ", ".join(f"{name} {value:.1e}" for name, value in self.residuals.items())
        return f"{'passed' if self.passed else 'FAILED'} ({values})"


def certify(program: Program, x: Array, duals: Array) -> Certificate:
    """Check a primal and dual point of a continuous program, trusting no solver."""
    matrix, bounds, objective = program.matrix, program.bounds, program.objective
    reduced, column_scale = reduced_costs(program, x, duals)
    values = np.r_[matrix @ x, x]
    lower, upper = np.r_[bounds.row_lower, bounds.lower], np.r_[bounds.row_upper, bounds.upper]
    violation = np.maximum(lower - values, values - upper)
    size = np.maximum(1, np.r_[abs(matrix) @ np.abs(x), np.abs(x)])

    # A positive multiplier leans on the lower limit, and a negative one on the upper.
    multipliers = np.r_[duals, reduced]
    limit = np.where(multipliers > 0, lower, upper)
    backed = np.isfinite(limit)
    floor = max(1.0, 1e-3 * objective.magnitude)
    scale = np.maximum(floor, np.r_[np.zeros(len(duals)), column_scale])
    unbacked = np.where(backed, 0, np.abs(multipliers) / scale)
    gap = np.abs(multipliers[backed] * (values - limit)[backed]).sum()
    turnover = np.abs(objective.linear) @ np.abs(x) + x @ objective.hessian @ x
    return Certificate(
        {
            "primal_feasibility": float((violation / size).max(initial=0)),
            "dual_signs": float(unbacked[: len(duals)].max(initial=0)),
            "stationarity": float(unbacked[len(duals) :].max(initial=0)),
            "complementarity": float(gap / max(floor, turnover)),
        }
    )


def reduced_costs(program: Program, x: Array, duals: Array) -> tuple[Array, Array]:
    """Each column's reduced cost, and the size of the terms that it is the balance of."""
    gradient, transposed = program.objective.gradient(x), program.matrix.T
    size = np.abs(gradient) + np.abs(program.objective.linear) + abs(transposed) @ np.abs(duals)
    return gradient - transposed @ duals, size
