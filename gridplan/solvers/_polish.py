"""The exact optimum near an interior-point solver's.

Where a limit is reached but has no multiplier, as at the kinks where a leader's best decisions lie,
an interior-point solution is only right to the square root of its tolerance, and on large networks
it stalls before its last digits. The proximal method of multipliers finishes it in a few Newton
steps, and leaves the multiplier of every slack limit at exactly zero.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._clock import Clock
from gridplan.solvers._optimality import measure
from gridplan.solvers._program import Program

EXACT = 1e-8
_PENALTY, _PROXIMITY, _MOST_STEPS = 1e4, 1e-7, 200


def polish(program: Program, x: Array, duals: Array, clock: Clock) -> tuple[Array, Array, float]:
    """The best point found, which may be the one given, and its largest residual."""
    state = measure(program, x, duals)
    if not len(x):
        return x, duals, state.worst
    given, best = (x, duals, state.worst), (x, duals, np.inf)
    scaled = _Scaled(program, np.sqrt(max(1.0, np.abs(x).mean()) / state.column_scale))
    point = centre = x / scaled.columns
    reduced = program.objective.gradient(x) - duals @ program.matrix
    estimate = -np.r_[duals / scaled.rows, reduced * scaled.columns]
    least = np.inf
    for _ in range(_MOST_STEPS):
        try:
            point, settled = scaled.newton_step(point, centre, estimate)
        except RuntimeError:  # SuperLU met a zero pivot.
            break
        if settled:
            centre, estimate = point, scaled.multipliers(scaled.stack @ point, estimate)
            x = (scaled.columns * point).clip(program.bounds.lower, program.bounds.upper)
            duals = -scaled.rows * estimate[: len(duals)]
            state, before = measure(program, x, duals), least
            score = max(state.worst, min(state.blur / 10, EXACT))
            if score < least:
                best, least = (x, duals, state.worst), score
            if least <= EXACT / 1000 or (before <= EXACT and score > before / 2):
                break
        if clock.expired:
            break
    return best if best[2] <= max(EXACT, given[2]) else given


class _Scaled:
    """The program with its rows and bounds in one stack, and all terms of about one size."""

    def __init__(self, program: Program, columns: Array) -> None:
        self.cones = cones = program.cones
        # A cone keeps its shape only if its members share one unit.
        columns[cones.members] = columns[cones.head_columns][cones.cone]
        self.members = program.height + cones.members
        bounds, by_column = program.bounds, sp.diags_array(columns)
        lengths = abs(program.matrix) @ columns
        self.columns, self.rows = columns, 1 / np.where(lengths > 0, lengths, 1)
        self.matrix = sp.csr_array(sp.diags_array(self.rows) @ program.matrix @ by_column)
        self.stack = sp.vstack([self.matrix, sp.eye_array(len(columns))], format="csr")
        self.lower = np.r_[bounds.row_lower * self.rows, bounds.lower / columns]
        self.upper = np.r_[bounds.row_upper * self.rows, bounds.upper / columns]
        self.linear = program.objective.linear * columns
        self.hessian = sp.csr_array(by_column @ program.objective.hessian @ by_column)

    def multipliers(self, values: Array, estimate: Array) -> Array:
        above = (estimate + _PENALTY * (values - self.upper)).clip(min=0)
        pull = above + (estimate + _PENALTY * (values - self.lower)).clip(max=0)
        if len(self.cones):
            pull[self.members] = -self.cones.project(-(estimate + _PENALTY * values)[self.members])
        return pull

    def newton_step(self, point: Array, centre: Array, estimate: Array) -> tuple[Array, bool]:
        """Descend the augmented Lagrangian. It is settled if no limit changed sides on the way."""
        values, count = self.stack @ point, len(self.rows)
        pull = self.multipliers(values, estimate)
        smooth = self.linear + self.hessian @ point + _PROXIMITY * (point - centre)
        active = (pull != 0) | (self.lower == self.upper)
        active[self.members] = False
        rows = self.matrix[active[:count]]
        curvature = self.hessian + sp.diags_array(_PROXIMITY + _PENALTY * active[count:])
        if len(self.cones):
            pressed = -(estimate + _PENALTY * values)[self.members]
            rounded = _PENALTY * self.cones.projection_slope(pressed)
            spread = picking(self.cones.members, len(point))
            curvature = curvature + spread.T @ rounded @ spread
        softness = sp.eye_array(rows.shape[0]) / _PENALTY
        system = sp.block_array([[curvature, rows.T], [rows, -softness]], format="csc")
        factors = splu(
            system, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options={"SymmetricMode": True}
        )
        right = np.r_[-smooth - pull @ self.stack, np.zeros(rows.shape[0])]
        solution = factors.solve(right)
        step = (solution + factors.solve(right - system @ solution))[: len(point)]

        moves, bend = self.stack @ step, step @ (self.hessian @ step + _PROXIMITY * step)
        after = self.multipliers(values + moves, estimate)
        sides = (np.sign(after) == np.sign(pull)) | (self.lower == self.upper)
        if len(self.cones):
            surprise = (after - pull)[self.members] - rounded @ moves[self.members]
            sides[self.members] = np.abs(surprise) <= 1e-10 * max(1.0, np.abs(pull).max())
        start = smooth @ step

        def slope(length: float) -> float:
            return (
                start + length * bend + self.multipliers(values + length * moves, estimate) @ moves
            )

        if slope(0) >= 0:
            return point, True
        if sides.all() or slope(1) <= 0:
            return point + step, bool(sides.all())
        length = brentq(slope, 0, 1, xtol=1e-15, disp=False)
        return point + length * step, length * np.abs(step).max() < 1e-13 * np.abs(point).max()
