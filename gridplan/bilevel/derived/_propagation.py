"""Bounds on the columns that follow from the rows, one row at a time."""

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._program import Array, Program, row_of

_MOST_ROUNDS = 25


def propagate(program: Program, rivals: Array | None = None) -> tuple[Array, Array]:
    """Lower and upper bounds that every feasible point keeps, if it keeps to the ``rivals``.

    A column that is not zero has its rivals at zero, so they drop out of the rows that bound it.
    """
    program = program.relaxed()
    matrix, bounds, cones = program.matrix.copy(), program.bounds, program.cones
    matrix.eliminate_zeros()
    row, column, weight = row_of(matrix), matrix.indices, matrix.data
    rivals = np.arange(program.size) if rivals is None else rivals
    team = np.unique(row * program.size + rivals[column], return_inverse=True)[1]
    contested = np.bincount(team)[team] > 1
    lower, upper, heads = bounds.lower.copy(), bounds.upper.copy(), cones.members[cones.heads]
    lower[heads] = lower[heads].clip(min=0)

    def others(terms: Array, infinity: float) -> Array:
        """The sum of each entry's row outside its team, rounded towards the infinity."""
        endless = np.isinf(terms)
        terms = np.where(endless, 0, terms)
        total, count = (
            np.bincount(row, v)[row] - np.bincount(team, v)[team] for v in (terms, endless)
        )
        rounding = 1e-14 * np.bincount(row, np.abs(terms))[row]
        return np.where(count > 0, infinity, total + np.copysign(rounding, infinity))

    for _ in range(_MOST_ROUNDS):
        before = np.array([lower, upper])
        least = others(weight * np.where(weight > 0, lower[column], upper[column]), -np.inf)
        most = others(weight * np.where(weight > 0, upper[column], lower[column]), np.inf)
        room = np.array([bounds.row_lower[row] - most, bounds.row_upper[row] - least]) / weight
        floor, ceiling = np.where(weight > 0, room, room[::-1])
        np.maximum.at(lower, column, np.where(contested, floor.clip(max=0), floor))
        np.minimum.at(upper, column, np.where(contested, ceiling.clip(min=0), ceiling))
        np.maximum.at(lower, cones.members, -upper[heads][cones.cone])
        np.minimum.at(upper, cones.members, upper[heads][cones.cone])
        # Bounds that cross mean that nothing is feasible, and would run away from here.
        if (lower > upper + 1e-9 * (1 + np.abs(upper))).any():
            return before[0], before[1]
        if np.allclose(before, [lower, upper], rtol=1e-3, atol=0):
            break
    return np.minimum(lower, upper), upper


def extent(matrix: sp.csr_array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the most that each row can be within these bounds."""
    up, down = matrix.maximum(0), matrix.minimum(0)
    up.eliminate_zeros()
    down.eliminate_zeros()
    return up @ lower + down @ upper, up @ upper + down @ lower
