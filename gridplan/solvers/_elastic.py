"""The least violation of chosen rows that makes an infeasible program feasible."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Function, Program


def least_violation(program: Program, short: Array, over: Array, clock: Clock) -> Array | None:
    """By how much each row must fall short (positive) or run over (negative).

    ``short`` and ``over`` cap the violation of each row. None means that they do not suffice.
    """
    loosened, slack = elastic(program, short, over)
    found = solve(loosened, clock, gap=1e-2)
    return None if found.x is None else slack @ found.x[program.size :]


def elastic(program: Program, short: Array, over: Array) -> tuple[Program, sp.csc_array]:
    """The program that minimises the violation, and its further columns."""
    caps = np.r_[short, over]
    loose = np.flatnonzero(caps > 0)
    identity = sp.eye_array(len(short))
    slack = sp.hstack([identity, -identity], format="csc")[:, loose]
    loosened = replace(
        program.with_columns(np.zeros(len(loose)), caps[loose]),
        matrix=sp.hstack([program.matrix, slack], format="csr"),
        objective=Function.affine(np.r_[np.zeros(program.size), np.ones(len(loose))]),
    )
    return loosened, slack
