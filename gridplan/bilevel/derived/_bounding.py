"""Proven bounds on slacks, duals and products: some optimum of the leader keeps them all."""

from dataclasses import replace

import numpy as np

from gridplan.bilevel.derived._conditions import Conditions
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._linearisation import TRUSTED, usable
from gridplan.bilevel.derived._propagation import propagate
from gridplan.bilevel.derived._vertices import vertex_bounds
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Function

# Linear programs are cheap while their number times their nonzeros stays below this.
_CHEAP = 1e7
# They stop after so many seconds, or a quarter of the time that is left.
_SECONDS = 5.0


def proven_bounds(
    conditions: Conditions, form: Form, columns: Array, clock: Clock
) -> tuple[Array, Array]:
    """The bounds of a form that extends the conditions, with those of ``columns`` tightened."""
    program, duals = form.program, conditions.duals
    lower, upper = propagate(program, form.rivals)
    reach = vertex_bounds(conditions, lower, upper) * (1 + 1e-9)
    reach = np.where(reach < np.maximum(upper, -lower)[duals], reach, np.inf)
    lower[duals], upper[duals] = np.maximum(lower[duals], -reach), np.minimum(upper[duals], reach)
    if np.isfinite(reach).any():
        lower, upper = propagate(program.bounded(lower=lower, upper=upper), form.rivals)
    return usable(form, columns, *_by_optimising(form, columns, lower, upper, clock))


def _by_optimising(
    form: Form, columns: Array, lower: Array, upper: Array, clock: Clock
) -> tuple[Array, Array]:
    """Push each column as far as the relaxation allows, with all that it excludes at zero."""
    program, limits = form.program, np.array([-lower, upper])
    side, place = np.nonzero(limits[:, columns] > 0)
    column = columns[place]
    each = (program.matrix.nnz + 2000) * (20 if len(program.cones) else 1)
    missing = limits[side, column] > TRUSTED * form.sizes[column]
    order = np.argsort(~missing, kind="stable")
    if len(order) * each > _CHEAP:
        order = order[: missing.sum()]
    side, column = side[order], column[order]
    clock = clock.within(min(_SECONDS, clock.remaining / 4))
    if not len(column) or len(column) * each > _CHEAP:
        return lower, upper

    # Tiny or huge bounds would only trouble the solver, and a cone's members may have none.
    plain = np.setdiff1d(np.arange(program.size), program.cones.members)
    floor, ceiling = usable(form, plain, lower, upper)
    relaxed = replace(program.relaxed(), objective=Function.affine(np.zeros(program.size)))
    session = open_session(relaxed.bounded(lower=floor, upper=ceiling))
    partner = np.arange(program.size)
    partner[program.exclusive] = program.exclusive[:, ::-1]
    for k, sign in zip(column, 2 * side - 1, strict=True):
        if clock.expired:
            break
        excluded, direction = form.rivals == form.rivals[k], np.zeros(program.size)
        excluded[partner[k]], excluded[k], direction[k] = True, False, -sign
        session.reprice(direction)
        bounds = replace(
            relaxed.bounds,
            lower=np.where(excluded, floor.clip(min=0), floor),
            upper=np.where(excluded, ceiling.clip(max=0), ceiling),
        )
        found = session.solve(bounds, clock)
        if found.status in ("optimal", "infeasible"):
            # The margin covers the solver's tolerance.
            reach = max(0.0, -found.bound) + 1e-7 * form.sizes[k]
            limits[(sign + 1) // 2, k] = min(limits[(sign + 1) // 2, k], reach)
    return propagate(program.bounded(lower=-limits[0], upper=limits[1]), form.rivals)
