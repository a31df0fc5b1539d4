"""An optimisation problem in matrix form. Every program minimises."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array, downward_column, widened
from gridplan.solvers._clock import Clock
from gridplan.solvers._cones import Cones
from gridplan.solvers._products import Products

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

    @cached_property
    def convex(self) -> bool:
        return downward_column(self.hessian) is None

    @property
    def used(self) -> Array:
        """A mask of the columns that it depends on."""
        return (self.linear != 0) | (np.diff(self.hessian.indptr) > 0)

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

    def on(self, columns: Array, rows: Array) -> "Bounds":
        lower, upper = self.lower[columns], self.upper[columns]
        return Bounds(lower, upper, self.row_lower[rows], self.row_upper[rows])


@dataclass(frozen=True)
class Program:
    """Minimise ``objective`` with ``x`` and the rows inside ``bounds``, and ``x`` in the cones.

    The rows are ``matrix @ x`` plus their ``products``. Each row ``(column, binary, value)`` of
    ``gates`` holds the column at zero while the binary has that value. At most one column in each
    row of ``exclusive`` is not zero.
    """

    objective: Function
    matrix: sp.csr_array
    bounds: Bounds
    integer: Array
    gates: Array = field(default_factory=lambda: np.empty((0, 3), int))
    exclusive: Array = field(default_factory=lambda: np.empty((0, 2), int))
    products: Products = field(default_factory=Products)
    cones: Cones = field(default_factory=Cones)

    @classmethod
    def continuous(
        cls, objective: Function, matrix: sp.csr_array, bounds: Bounds, cones: Cones | None = None
    ) -> "Program":
        integer = np.zeros(matrix.shape[1], bool)
        return cls(objective, matrix, bounds, integer, cones=cones or Cones())

    @property
    def size(self) -> int:
        return len(self.integer)

    @property
    def height(self) -> int:
        return len(self.bounds.row_lower)

    @property
    def curved_rows(self) -> Array:
        """A mask of the rows that have products."""
        return np.bincount(self.products.row, minlength=self.height) > 0

    def rows_using(self, columns: Array) -> Array:
        """A mask of the rows in which one of the masked columns stands."""
        used = abs(self.matrix) @ columns > 0
        used[self.products.row[self.products.touching(columns)]] = True
        return used

    def columns_in(self, rows: Array) -> Array:
        """A mask of the columns that stand in one of the masked rows."""
        used, terms = rows @ abs(self.matrix) > 0, self.products[rows[self.products.row]]
        used[terms.first] = used[terms.second] = True
        return used

    def activity(self, x: Array) -> Array:
        return self.matrix @ x + self.products.values(x, self.height)

    def bounded(self, **limits: Array) -> "Program":
        return replace(self, bounds=replace(self.bounds, **limits))

    def relaxed(self) -> "Program":
        """Only the objective, the linear rows, the bounds and the cones."""
        free = np.where(self.curved_rows, np.inf, 0)
        bounds = replace(
            self.bounds,
            row_lower=self.bounds.row_lower - free,
            row_upper=self.bounds.row_upper + free,
        )
        return Program.continuous(self.objective, self.matrix, bounds, self.cones)

    def closed(self, lower: Array, upper: Array) -> "Program":
        """With these bounds, and at zero where they shut a gate. No gate or integer is left."""
        column, binary, value = self.gates.T
        lower, upper = lower.copy(), upper.copy()
        shut(lower, upper, column[(lower[binary] == value) & (upper[binary] == value)])
        program = replace(self, integer=np.zeros(self.size, bool), gates=self.gates[:0])
        return program.bounded(lower=lower, upper=upper)

    def shifted(self, origin: Array) -> "Program":
        """The same program in the step from ``origin``, which must be zero in the cones."""
        bounds, rows, goal = self.bounds, self.activity(origin), self.objective
        matrix = self.matrix
        if len(self.products):
            matrix = matrix + self.products.jacobian(origin, self.height)
        return replace(
            self,
            objective=Function(goal.gradient(origin), goal.hessian, goal(origin)),
            matrix=matrix,
            bounds=Bounds(
                bounds.lower - origin,
                bounds.upper - origin,
                bounds.row_lower - rows,
                bounds.row_upper - rows,
            ),
        )

    def with_columns(self, lower: Array, upper: Array, *, integer: bool = False) -> "Program":
        """Append columns that no row uses yet."""
        size = self.size + len(lower)
        return replace(
            self,
            objective=self.objective.padded(size),
            matrix=widened(self.matrix, size),
            bounds=replace(
                self.bounds,
                lower=np.r_[self.bounds.lower, lower],
                upper=np.r_[self.bounds.upper, upper],
            ),
            integer=np.r_[self.integer, np.full(len(lower), integer)],
        )

    def with_rows(
        self, matrix: sp.csr_array, lower: Array, upper: Array, products: Products | None = None
    ) -> "Program":
        """Append rows. ``matrix`` may lack the last columns, and ``products`` count from zero."""
        products = products or Products()
        return replace(
            self,
            matrix=sp.vstack([self.matrix, widened(matrix, self.size)], format="csr"),
            bounds=replace(
                self.bounds,
                row_lower=np.r_[self.bounds.row_lower, lower],
                row_upper=np.r_[self.bounds.row_upper, upper],
            ),
            products=self.products + products.in_rows(products.row + self.height),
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


def absolute_gap(objective: float, gap: float) -> float:
    """How far a bound may lie from the objective, at this relative gap."""
    return gap * max(1.0, abs(objective))


def relative_gap(objective: float, bound: float) -> float:
    return abs(bound - objective) / absolute_gap(objective, 1.0)


def shut(lower: Array, upper: Array, columns: Array) -> None:
    """Hold these columns at zero, in place. Bounds that exclude zero come to cross."""
    lower[columns], upper[columns] = lower[columns].clip(min=0), upper[columns].clip(max=0)


class Session(Protocol):
    """A continuous program held by a solver, to be solved again under other bounds.

    Rows that are equalities, and row limits that are infinite, must stay so.
    """

    def solve(self, bounds: Bounds, clock: Clock) -> Solution: ...

    def reprice(self, linear: Array) -> None:
        """Replace the objective's linear part."""
