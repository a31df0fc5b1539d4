"""Programs in parts: the independent ones in a program, and several that share some columns."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array
from gridplan.solvers._cones import Cones
from gridplan.solvers._program import Function, Program


@dataclass(frozen=True)
class Part:
    """``columns`` and ``rows`` are its own in the whole. Its objective has no constant."""

    program: Program
    columns: Array
    rows: Array


def parts(program: Program, of_column: Array, of_row: Array, count: int) -> list[Part]:
    """Nothing may join columns of different parts."""
    goal, cones = program.objective, program.cones
    groups = of_column, of_row, of_column[cones.members], of_column[cones.head_columns]
    orders = [np.argsort(group, kind="stable") for group in groups]
    ends = [
        g[order].searchsorted(np.arange(count + 1)) for g, order in zip(groups, orders, strict=True)
    ]
    columns, rows = orders[:2]
    matrix, hessian = program.matrix[rows][:, columns], goal.hessian[columns][:, columns]
    members, sizes = np.argsort(columns)[cones.members[orders[2]]], cones.sizes[orders[3]]
    found = []
    for k in range(count):
        own, own_rows, own_members, own_cones = (slice(*end[k : k + 2]) for end in ends)
        alone = Program.continuous(
            Function(goal.linear[columns[own]], hessian[own, own]),
            matrix[own_rows, own],
            program.bounds.on(columns[own], rows[own_rows]),
            Cones(members[own_members] - own.start, sizes[own_cones]),
        )
        found.append(Part(alone, columns[own], rows[own_rows]))
    return found


def sharing(lead: Program, others: list[Program]) -> Program:
    """All in one. The first columns of each other program are the lead's, whose bounds apply."""
    whole, shared = lead, lead.size
    rows, limits = [], [np.empty((2, 0))]
    for other in others:
        bounds = other.bounds
        place = np.r_[np.arange(shared), whole.size + np.arange(other.size - shared)]
        whole = whole.with_columns(bounds.lower[shared:], bounds.upper[shared:])
        whole = replace(
            whole,
            gates=np.r_[whole.gates, np.c_[place[other.gates[:, :2]], other.gates[:, 2]]],
            cones=whole.cones + Cones(place[other.cones.members], other.cones.sizes),
        )
        rows.append((other.matrix.data, place[other.matrix.indices], other.matrix.indptr))
        limits.append(np.array([bounds.row_lower, bounds.row_upper]))
    blocks = [sp.csr_array(own, (len(own[2]) - 1, whole.size)) for own in rows]
    lower, upper = np.hstack(limits)
    return whole.with_rows(sp.vstack([sp.csr_array((0, whole.size)), *blocks], "csr"), lower, upper)
