"""The robust counterpart of a linear program, under affine recourse over a box that is a decision.

Some columns are uncertain. Each is its centre plus its half-width times a factor between -1 and 1,
and every other adjustable column is its own centre plus a response to each factor. That is linear
in the half-widths too (Hu, Xu, Ma and Yan, 2021, equations (30) to (34)).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._program import Program


@dataclass(frozen=True)
class Robust:
    """The original columns hold the centres. A response is ``up`` less ``down``.

    Those are columns by factor and by column that is ``moving``.
    """

    program: Program
    moving: Array
    up: Array
    down: Array
    half_width: Array

    def responses(self, x: Array, size: int) -> Array:
        """By factor and original column."""
        responses = np.zeros((len(self.up), size))
        responses[:, self.moving] = x[self.up] - x[self.down]
        return responses


def robust_counterpart(program: Program, adjustable: Array, uncertain: Array) -> Robust:
    """``adjustable`` is a mask, and ``uncertain`` lists columns. All limits hold over the box."""
    bounds, size, count = program.bounds, program.size, len(uncertain)
    free = adjustable & (bounds.lower != bounds.upper)
    free[uncertain] = True
    moving, equal = np.flatnonzero(free), bounds.row_lower == bounds.row_upper
    limits = sp.vstack([program.matrix[~equal], picking(moving, size)], format="csr")
    if (np.diff(limits[:, moving].indptr) > 1).any():
        raise ValueError("An inequality has several adjustable columns.")
    up, down = size + np.arange(2 * count * len(moving)).reshape(2, count, len(moving))
    own, most = moving.searchsorted(uncertain), np.full((2, count, len(moving)), np.inf)
    most[:, :, own] = 0
    most[0, np.arange(count), own] = np.inf
    robust = replace(
        program.bounded(row_lower=bounds.row_lower[equal], row_upper=bounds.row_upper[equal]),
        matrix=program.matrix[equal],
    ).with_columns(np.zeros(most.size), most.ravel())

    # Each response keeps the equalities on its own, and the worst corner adds up their sizes.
    each = sp.kron(sp.eye_array(count), program.matrix[equal][:, moving])
    nothing = np.zeros(each.shape[0])
    robust = robust.with_rows(
        sp.hstack([sp.csr_array((len(nothing), size)), each, -each], "csr"), nothing, nothing
    )
    swing = sp.kron(np.ones((1, 2 * count)), abs(limits[:, moving]))
    for side, ends in (
        (1, (bounds.row_lower, bounds.lower)),
        (-1, (bounds.row_upper, bounds.upper)),
    ):
        limit = side * np.r_[ends[0][~equal], ends[1][moving]]
        rows, finite = sp.hstack([side * limits, -swing], "csr"), np.isfinite(limit)
        robust = robust.with_rows(rows[finite], limit[finite], np.full(finite.sum(), np.inf))
    gates = program.gates[free[program.gates[:, 0]]]
    gated = [np.c_[part[moving.searchsorted(gates[:, 0])], gates[:, 1:]] for part in (*up, *down)]
    robust = replace(robust, gates=np.vstack([program.gates, *gated]))
    return Robust(robust, moving, up, down, up[np.arange(count), own])
