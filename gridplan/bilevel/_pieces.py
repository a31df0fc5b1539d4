"""The exact equilibrium behind a solver's nearly complementary point."""

from dataclasses import replace

import numpy as np

from gridplan.bilevel._descent import at_decisions, descend, origin_of
from gridplan.bilevel.derived._conditions import Conditions
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Solution


def settle(conditions: Conditions, x: Array, clock: Clock) -> Solution:
    """Hold the smaller of each slack and its dual at zero, and optimise the leader over the rest.

    No big-M and no tolerance on a binary is left in this program, so what leaked through one is
    gone. The followers must have no cones.
    """
    form, limits, duals = conditions.form, conditions.limits, conditions.duals
    x, size = x[: form.program.size], limits.matrix.shape[1]
    x = np.where(form.program.integer, x.round(), x)
    program, height = at_decisions(form.program, x), conditions.problem.program.height
    slack = limits.slack(x) / (abs(limits.matrix) @ form.sizes[:size])
    tight = (limits.side != 0) & (slack <= np.abs(x[duals]) / form.sizes[duals])
    loose = (limits.side != 0) & ~tight

    bounds = program.bounds
    lower, upper = np.r_[bounds.row_lower, bounds.lower], np.r_[bounds.row_upper, bounds.upper]
    place = limits.place[tight]
    place = np.r_[
        place + (place >= height) * (program.height - height), program.height + duals[loose]
    ]
    values = np.r_[limits.values[tight], np.zeros(loose.sum())]
    np.maximum.at(lower, place, values)
    np.minimum.at(upper, place, values)
    (row_lower, lower), (row_upper, upper) = (np.split(v, [program.height]) for v in (lower, upper))
    program = program.bounded(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
    if (lower > upper).any():
        return Solution("infeasible")
    origin = origin_of(program, x.clip(lower, upper))
    found = descend(program.shifted(origin), clock, near=x)
    return found if found.x is None else replace(found, x=origin + found.x)
