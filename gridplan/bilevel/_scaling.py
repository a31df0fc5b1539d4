"""Units in which a program is well scaled.

Interior-point and cutting-plane solvers have absolute tolerances inside. With gigawatts and
weights of a year they stall or misjudge feasibility, so quantities and costs are both brought to
about a hundred. The units are powers of two, which lose no digits.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array, largest, row_of
from gridplan.solvers._program import Bounds, Function, Program

# In scaled units, a limit beyond this stands in for infinity.
DISTANT = 1e7


@dataclass(frozen=True)
class Units:
    """What one scaled unit of each column, of each row and of the objectives is worth.

    A follower's objective is worth ``follower`` times the ``shares`` of its columns, since an
    independent part may be scaled on its own. An objective that is maximised has a negative unit.
    """

    columns: Array
    rows: Array
    leader: float
    follower: float
    shares: Array

    @classmethod
    def plain(cls, program: Program) -> "Units":
        return cls(np.ones(program.size), np.ones(program.height), 1.0, 1.0, np.ones(program.size))

    @classmethod
    def suiting(cls, program: Program, follower: Function) -> "Units":
        continuous, curvature = ~program.integer, follower.hessian.diagonal()
        quantity = _unit(_solution_size(program, follower.linear, curvature))
        cost = _unit(min(typical(follower.linear), 1e4 * quantity * typical(curvature)))
        rows = np.where(program.rows_using(continuous), quantity, 1)
        both = quantity * cost
        return cls(np.where(continuous, quantity, 1), rows, both, both, np.ones(program.size))

    def __mul__(self, other: "Units") -> "Units":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Units(*(first * second for first, second in pairs))

    @property
    def gradients(self) -> Array:
        """For each column, the worth of its follower's objective."""
        return self.follower * self.shares

    def reaction(self, function: Function) -> Function:
        """The followers' objective."""
        return 1 / self.follower * self._function(function, self.columns / self.shares)

    def program(self, program: Program) -> Program:
        bounds, rows, columns, terms = program.bounds, self.rows, self.columns, program.products
        return replace(
            program,
            objective=1 / self.leader * self._function(program.objective, columns),
            matrix=sp.csr_array(
                sp.diags_array(1 / rows) @ program.matrix @ sp.diags_array(columns)
            ),
            bounds=Bounds(
                bounds.lower / columns,
                bounds.upper / columns,
                bounds.row_lower / rows,
                bounds.row_upper / rows,
            ),
            products=terms.times(columns[terms.first] * columns[terms.second] / rows[terms.row]),
        )

    def _function(self, function: Function, left: Array) -> Function:
        hessian = sp.diags_array(left) @ function.hessian @ sp.diags_array(self.columns)
        return Function(function.linear * left, sp.csr_array(hessian), function.constant)


def balance(sizes: Array) -> Array:
    """The powers of two nearest to these sizes, and one where there is no size."""
    return 2.0 ** np.round(np.log2(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)))


def balance_by(groups: Array, sizes: Array, count: int) -> Array:
    """The same for each group's geometric mean, in which a size of zero does not count."""
    groups, logs = groups[sizes > 0], np.log(sizes[sizes > 0])
    mean = np.bincount(groups, logs, count) / np.bincount(groups, None, count).clip(min=1)
    return balance(np.exp(mean))


def typical_quantity(program: Program) -> float:
    """The usual size of the limits, with what integers add to them."""
    bounds, matrix, integer = program.bounds, program.matrix, program.integer
    weights = largest(row_of(matrix), matrix.data * ~integer[matrix.indices], program.height)
    reach = np.maximum(np.abs(bounds.lower), np.abs(bounds.upper))
    switched = abs(matrix) @ np.where(integer, np.where(np.isfinite(reach), reach, 1), 0)
    rows = (
        np.array([bounds.row_lower, bounds.row_upper, switched])[:, weights > 0]
        / weights[weights > 0]
    )
    sizes = np.abs(np.r_[bounds.lower[~integer], bounds.upper[~integer], rows.ravel()])
    sizes = np.sort(sizes[np.isfinite(sizes) & (sizes > 0)])
    # Huge limits that are far from all the others stand in for infinity.
    apart = (sizes[1:] >= 1e6) & (sizes[1:] > 1e3 * sizes[:-1])
    size = min(typical(sizes[: apart.argmax() + 1] if apart.any() else sizes), 100 * typical(rows))
    return size if np.isfinite(size) else 1.0


def _solution_size(program: Program, linear: Array, curvature: Array) -> float:
    """Judged by what equalities force and where the objective pulls, or else by the limits.

    Limits come last, since one may be a stand-in for infinity or belong to something negligible.
    """
    bounds, curved = program.bounds, curvature > 0
    pulled = (-linear[curved] / curvature[curved]).clip(bounds.lower[curved], bounds.upper[curved])
    equal = (bounds.row_lower == bounds.row_upper) & (abs(program.matrix) @ ~program.integer > 0)
    sizes = np.abs(np.r_[pulled, bounds.row_lower[equal]])
    if sizes.max(initial=0) > 1e-6:
        return max(typical(sizes), sizes.max() / 100)
    return typical_quantity(program)


def typical(values: Array) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.exp(np.median(np.log(sizes)))) if len(sizes) else np.inf


def _unit(size: float) -> float:
    return float(balance(np.array(size / 64)))
