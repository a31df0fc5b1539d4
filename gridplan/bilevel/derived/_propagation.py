"""Bounds on the columns that follow from the rows, one row at a time."""

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array, row_of
from gridplan.solvers._program import Program

_MOST_ROUNDS = 25
# So many rows' arrays stay in the processor's cache.
_ROWS_AT_ONCE = 10_000


def propagate(program: Program, rivals: Array | None = None) -> tuple[Array, Array]:
    """Lower and upper bounds that every feasible point keeps, if it keeps to the ``rivals``.

    A column that is not zero has its rivals at zero, so they drop out of the rows that bound it.
    """
    program = program.relaxed()
    matrix, bounds, cones = program.matrix.copy(), program.bounds, program.cones
    matrix.eliminate_zeros()
    rivals = np.arange(program.size) if rivals is None else rivals
    lower, upper, heads = cones.floored(bounds.lower), bounds.upper.copy(), cones.head_columns
    rows, pattern = np.arange(program.height), abs(matrix)
    for _ in range(_MOST_ROUNDS):
        before = lower.copy(), upper.copy()
        for part in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
            limits = bounds.row_lower[part], bounds.row_upper[part]
            _tighten(matrix[part], limits, rivals, lower, upper)
        np.maximum.at(lower, cones.members, -upper[heads][cones.cone])
        np.minimum.at(upper, cones.members, upper[heads][cones.cone])
        # Bounds that cross mean that nothing is feasible, and would run away from here.
        if (lower > upper + 1e-9 * (1 + np.abs(upper))).any():
            return before
        moved = (lower > before[0] + 1e-3 * np.abs(lower).clip(max=1e300)) | (
            upper < before[1] - 1e-3 * np.abs(upper).clip(max=1e300)
        )
        if not moved.any():
            break
        rows = np.flatnonzero(pattern @ moved)
    return np.minimum(lower, upper), upper


def _tighten(
    matrix: sp.csr_array, limits: tuple[Array, Array], rivals: Array, lower: Array, upper: Array
) -> None:
    """One pass over these rows. Rivals in one row form a team, and the rest are teams of one."""
    row, column, weight = row_of(matrix), matrix.indices, matrix.data
    keys = row * len(rivals) + rivals[column]
    order = np.argsort(keys, kind="stable")
    column, weight, team = (
        column[order],
        weight[order],
        (np.diff(keys[order], prepend=-1) > 0).cumsum(),
    )

    def others(terms: Array, infinity: float) -> Array:
        """The sum of each entry's row outside its team, rounded towards the infinity."""
        endless = np.isinf(terms)
        terms[endless] = 0
        rounding = np.copysign(1e-14, infinity) * np.abs(terms)
        total = np.bincount(row, terms + rounding)[row] - np.bincount(team, terms)[team]
        count = np.bincount(row, endless)[row] - np.bincount(team, endless)[team]
        return np.where(count > 0, infinity, total)

    ends = weight * lower[column], weight * upper[column]
    least, most = others(np.minimum(*ends), -np.inf), others(np.maximum(*ends), np.inf)
    room = (limits[0][row] - most) / weight, (limits[1][row] - least) / weight
    rising, zero = weight > 0, np.where(np.bincount(team)[team] > 1, 0, np.inf)
    np.maximum.at(lower, column, np.minimum(np.where(rising, *room), zero))
    np.minimum.at(upper, column, np.maximum(np.where(rising, *room[::-1]), -zero))


def extent(matrix: sp.csr_array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the most that each row can be within these bounds."""
    up, down = matrix.maximum(0), matrix.minimum(0)
    up.eliminate_zeros()
    down.eliminate_zeros()
    return up @ lower + down @ upper, up @ upper + down @ lower
