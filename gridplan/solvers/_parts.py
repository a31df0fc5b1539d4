"""The independent programs in one continuous program."""

from dataclasses import dataclass

import numpy as np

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
