"""An optimisation problem in matrix form. Every program minimises."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gridplan.solvers._clock import Clock

Array: TypeAlias = NDArray[Any]
Status: TypeAlias = Literal["optimal", "infeasible", "unbounded", "stopped", "failed"]


@dataclass(frozen=True)
class Function:
    """``constant + linear @ x + x @ hessian @ x / 2``, with a symmetric hessian."""

    linear: Array
    hessian: sp.csr_array
    constant: float = 0.0

    @classmethod
    def affine(cls, linear: Array) -> "Function":
        return cls(linear, sp.csr_array((len(linear), len(linear))))

    def __call__(self, x: Array) -> float:
        return float(self.constant + x @ (self.linear + self.hessian @ x / 2))

    def __add__(self, other: "Function") -> "Function":
        return Function(
            self.linear + other.linear, self.hessian + other.hessian, self.constant + other.constant
        )

    def __rmul__(self, factor: float) -> "Function":
        return Function(factor * self.linear, factor * self.hessian, factor * self.constant)

    def gradient(self, x: Array) -> Array:
        return self.linear + self.hessian @ x

    def on(self, columns: Array) -> "Function":
        """The function of these columns alone, with all others at zero."""
        return Function(self.linear[columns], self.hessian[columns][:, columns], self.constant)

    def padded(self, size: int) -> "Function":
        """The same function in a program that has gained columns."""
        hessian = self.hessian.copy()
        hessian.resize((size, size))
        return Function(np.pad(self.linear, (0, size - len(self.linear))), hessian, self.constant)

    @property
    def magnitude(self) -> float:
        """The largest coefficient, or one if there is none."""
        return float(np.abs(np.r_[self.linear, self.hessian.data]).max(initial=0)) or 1.0


@dataclass(frozen=True)
class Bounds:
    """Limits on the columns and on the rows."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


@dataclass(frozen=True)
class Program:
    """Minimise ``objective`` with ``x`` and ``matrix @ x`` inside ``bounds``.

    Each row ``(column, binary, value)`` of ``gates`` holds the column at zero while the binary
    has that value. At most one column in each row of ``exclusive`` is not zero. Each function in
    ``convex_rows`` is at most zero.
    """

    objective: Function
    matrix: sp.csr_array
    bounds: Bounds
    integer: Array
    gates: Array = field(default_factory=lambda: np.empty((0, 3), int))
    exclusive: Array = field(default_factory=lambda: np.empty((0, 2), int))
    convex_rows: tuple[Function, ...] = ()

    @classmethod
    def continuous(cls, objective: Function, matrix: sp.csr_array, bounds: Bounds) -> "Program":
        return cls(objective, matrix, bounds, np.zeros(matrix.shape[1], bool))

    @property
    def size(self) -> int:
        return len(self.integer)

    def relaxed(self) -> "Program":
        """Only the objective, the linear rows and the bounds."""
        return Program.continuous(self.objective, self.matrix, self.bounds)

    def with_columns(self, lower: Array, upper: Array) -> "Program":
        """Append continuous columns that no row uses yet."""
        size = self.size + len(lower)
        empty = sp.csr_array((self.matrix.shape[0], len(lower)))
        return replace(
            self,
            objective=self.objective.padded(size),
            matrix=sp.hstack([self.matrix, empty], format="csr"),
            bounds=replace(
                self.bounds,
                lower=np.r_[self.bounds.lower, lower],
                upper=np.r_[self.bounds.upper, upper],
            ),
            integer=np.pad(self.integer, (0, len(lower))),
            convex_rows=tuple(row.padded(size) for row in self.convex_rows),
        )

    def with_rows(self, matrix: sp.csr_array, lower: Array, upper: Array) -> "Program":
        return replace(
            self,
            matrix=sp.vstack([self.matrix, matrix], format="csr"),
            bounds=replace(
                self.bounds,
                row_lower=np.r_[self.bounds.row_lower, lower],
                row_upper=np.r_[self.bounds.row_upper, upper],
            ),
        )


@dataclass(frozen=True)
class Solution:
    """What a solver found. ``bound`` is a proven lower limit on the optimum.

    A dual is the derivative of the objective by the row's binding limit.
    """

    status: Status
    x: Array | None = None
    objective: float = np.inf
    bound: float = -np.inf
    duals: Array | None = None


INFEASIBLE = Solution("infeasible", bound=np.inf)


class Session(Protocol):
    """A continuous program held by a solver, to be solved again under other bounds.

    Rows that are equalities, and row limits that are infinite, must stay so.
    """

    def solve(self, bounds: Bounds, clock: Clock) -> Solution: ...
