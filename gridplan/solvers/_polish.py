"""The exact optimum near an interior-point solver's.

Where a limit is reached but has no multiplier, as at the kinks where a leader's best decisions lie,
an interior-point solution is only right to the square root of its tolerance. Solving the
optimality conditions with the binding limits as equalities restores the other digits.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridplan.solvers._optimality import Optimality, measure
from gridplan.solvers._program import Array, Program

EXACT = 1e-10
_ROUNDS, _REFINEMENTS, _REGULARISATION = 8, 30, 1e-7


def polish(program: Program, x: Array, duals: Array) -> tuple[Array, Array, float]:
    """The best point found, which may be the one given, and its largest residual."""
    bounds, state = program.bounds, measure(program, x, duals)
    lower, upper = np.r_[bounds.row_lower, bounds.lower], np.r_[bounds.row_upper, bounds.upper]
    best = x, duals, max(state.residuals().values())
    held = np.where(lower == upper, lower, np.where(state.binding, state.limit, np.nan))
    for _ in range(_ROUNDS):
        try:
            point = _solve_conditions(program, x, duals, held, state)
        except RuntimeError:  # SuperLU met a zero pivot.
            break
        after = measure(program, *point)
        if (residual := max(after.residuals().values())) < best[2]:
            best = *point, residual
        if residual <= EXACT:
            break
        # Let go of limits that pull the wrong way, and hold those that were crossed.
        pulling = (after.force > EXACT) & (after.limit != held)
        crossed = np.r_[program.matrix @ point[0], point[0]].clip(lower, upper)
        revised = np.where(pulling, np.nan, held)
        revised = np.where(np.isnan(held) & (after.violation > EXACT), crossed, revised)
        if np.array_equal(revised, held, equal_nan=True):
            break
        held = revised
    return best


def _solve_conditions(
    program: Program, x: Array, duals: Array, held: Array, state: Optimality
) -> tuple[Array, Array]:
    """Refine from the given point, so that directions without curvature stay where they are."""
    row_limits, column_limits = held[: state.rows], held[state.rows :]
    active, free = ~np.isnan(row_limits), np.isnan(column_limits)
    x, duals = np.where(free, x, column_limits), np.where(active, duals, 0)
    if not free.any():
        return x, duals
    rows = program.matrix[active]
    hessian, inner = program.objective.hessian[free][:, free], rows[:, free]
    by_column = np.sqrt(max(1.0, np.abs(x).mean()) / state.column_scale[free])
    scale = np.r_[by_column, 1 / (abs(inner) @ by_column).clip(min=1e-9)]
    system = sp.coo_array(sp.block_array([[hessian, inner.T], [inner, None]]))
    system.data *= scale[system.row] * scale[system.col]
    shift = _REGULARISATION * np.repeat([1.0, -1.0], [free.sum(), active.sum()])
    factors = splu(
        sp.csc_array(system + sp.diags_array(shift)),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    last, used = np.inf, np.r_[np.ones(free.sum(), bool), np.diff(inner.indptr) > 0]
    for _ in range(_REFINEMENTS):
        imbalance = rows.T @ duals[active] - program.objective.gradient(x)
        error = used * scale * np.r_[imbalance[free], row_limits[active] - rows @ x]
        if (size := np.abs(error).max()) > 0.9 * last or size < 1e-13:
            break
        step, last = scale * factors.solve(error), size
        x[free] += step[: free.sum()]
        duals[active] -= step[free.sum() :]
    return x, duals
