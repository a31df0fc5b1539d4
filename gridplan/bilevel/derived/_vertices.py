"""Bounds on duals that hold at the vertices of the dual's feasible set.

Where nobody uses the duals, any optimal ones will do, and some vertex is optimal. So these bounds
lose no decision even where the dual's feasible set has no bounds at all.
"""

import itertools
import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gridplan.bilevel.derived._conditions import Conditions
from gridplan.bilevel.derived._propagation import extent
from gridplan.solvers._arrays import Array, largest, row_of

# How many submatrices are inverted at most, for one part and in all.
_EACH, _IN_ALL = 20_000, 100_000
_ENDLESS = 1e60


def vertex_bounds(conditions: Conditions, lower: Array, upper: Array) -> Array:
    """For each limit the largest magnitude of its dual, given bounds on the columns.

    Limits on one variable alone get none: stationarity bounds them once the others have one.
    """
    limits, goal = conditions.limits, conditions.problem.follower_objective
    size, joint = len(goal.linear), np.flatnonzero(np.diff(limits.own.indptr) > 1)
    least, most = extent(goal.hessian, lower[:size], upper[:size])
    slopes = (goal.linear + np.array([least, most])).clip(-_ENDLESS, _ENDLESS)
    matrix = sp.csr_array(sp.diags_array(1 / limits.norms[joint]) @ limits.own[joint])
    links = sp.block_array([[None, abs(matrix).T], [abs(matrix), None]], format="csr")
    count, part = connected_components(links, directed=False)
    of_column, of_row = part[:size], part[size:]
    barred = np.zeros(count, bool)
    barred[of_column[limits.anchors[conditions.watched]]] = True
    barred[of_column[limits.anchors[limits.cones.members]]] = True

    # In a network, where each variable joins two rows at most, no inverse has an entry above one.
    uneven = largest(of_row[row_of(matrix)], np.abs(matrix.data) - 1, count) > 1e-12
    uneven |= largest(of_column, np.bincount(matrix.indices, minlength=size), count) > 2
    total = np.bincount(of_column, np.abs(slopes).max(axis=0), count)
    found = np.where(uneven | barred, np.inf, total)[of_row]

    heights, widths = np.bincount(of_row, None, count), np.bincount(of_column, None, count)
    budget = _IN_ALL
    for number in np.flatnonzero(~barred & (heights > 0) & (heights + widths <= 200)):
        if (work := 200 + math.comb(heights[number] + widths[number], widths[number])) <= _EACH:
            if (budget := budget - work) < 0:
                break
            rows, columns = np.flatnonzero(of_row == number), np.flatnonzero(of_column == number)
            found[rows] = _by_listing(matrix[rows][:, columns].toarray(), slopes[:, columns])
    bounds = np.full(len(limits.side), np.inf)
    bounds[joint] = np.where(found < 1e-30 * _ENDLESS, found, np.inf) / limits.norms[joint]
    return bounds / np.abs(conditions.weights)


def _by_listing(matrix: Array, slopes: Array) -> Array:
    """A vertex's multipliers solve stationarity in as many columns as they have rows."""
    largest_seen = np.zeros(len(matrix))
    for rank in range(1, min(matrix.shape) + 1):
        rows, columns = (
            np.array(list(itertools.combinations(range(n), rank))) for n in matrix.shape
        )
        rows, columns = np.repeat(rows, len(columns), axis=0), np.tile(columns, (len(rows), 1))
        squares = matrix[rows[:, None, :], columns[:, :, None]]
        regular = np.linalg.matrix_rank(squares) == rank
        ends = np.linalg.inv(squares[regular]) * slopes[:, columns[regular]][:, :, None, :]
        reach = np.maximum(ends.max(axis=0).sum(axis=-1), -ends.min(axis=0).sum(axis=-1))
        np.maximum.at(largest_seen, rows[regular], reach)
    return largest_seen
