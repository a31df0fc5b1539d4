"""Proof that a point is optimal: the residuals of the optimality conditions."""

from collections.abc import Mapping
from dataclasses import dataclass

from gridplan.solvers._arrays import Array
from gridplan.solvers._optimality import measure
from gridplan.solvers._program import Program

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
    return Certificate(measure(program, x, duals).residuals())
