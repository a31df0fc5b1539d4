"""How far a primal and dual point is from optimal, limit by limit.

Every measure is relative to the terms around it. A total such as the duality gap would let a
period that weighs one hour hide behind one that weighs a year.
"""

from dataclasses import dataclass

import numpy as np

from gridplan.solvers._arrays import Array, largest, row_of
from gridplan.solvers._cones import Cones
from gridplan.solvers._program import Program


@dataclass(frozen=True)
class Optimality:
    """Arrays over the rows and then the columns.

    A positive multiplier leans on the lower ``limit`` and a negative one on the upper. ``force`` is
    its size, and ``slack`` the distance to that limit, at most one. ``cone_force`` holds the
    multipliers of the cones' members, and ``cone_residuals`` the cones' worst.
    """

    rows: int
    violation: Array
    limit: Array
    force: Array
    slack: Array
    column_scale: Array
    cone_force: Array
    cone_residuals: dict[str, float]

    @property
    def binding(self) -> Array:
        """An interior-point solver leaves both force and slack positive: the larger is real."""
        return self.force > np.maximum(self.slack, 1e-8)

    def residuals(self) -> dict[str, float]:
        backed = np.isfinite(self.limit)
        unbacked = np.where(backed, 0, self.force)
        parts = {
            "primal_feasibility": self.violation,
            "dual_signs": unbacked[: self.rows],
            "stationarity": unbacked[self.rows :],
            "complementarity": (self.force * self.slack)[backed],
        }
        return {
            name: float(values.max(initial=self.cone_residuals.get(name, 0)))
            for name, values in parts.items()
        }

    @property
    def worst(self) -> float:
        """The largest residual, with the cones' directions, which the gap shows only squared."""
        return float(np.max([*self.residuals().values(), *self.cone_residuals.values()]))

    @property
    def blur(self) -> float:
        """How far a limit is from having either no slack or no multiplier.

        Where it has neither at the optimum, complementarity shows an error only squared.
        """
        return float(np.minimum(self.force, self.slack).max(initial=0))


def measure(program: Program, x: Array, duals: Array) -> Optimality:
    matrix, bounds, objective = program.matrix, program.bounds, program.objective
    sizes, gradient = abs(matrix), objective.gradient(x)
    scale = np.abs(gradient) + np.abs(objective.linear) + np.abs(duals) @ sizes
    scale = scale.clip(min=max(1.0, 1e-6 * objective.magnitude))
    # A row's multiplier is as large as the most that it does to any column.
    reach = largest(row_of(sizes), sizes.data / scale[sizes.indices], len(duals))
    reduced, cones = gradient - duals @ matrix, program.cones
    cone_force = reduced[cones.members] / cones.norm(scale[cones.members])[cones.cone]
    reduced[cones.members] = 0
    multipliers: Array = np.r_[duals * reach, reduced / scale]

    values = np.r_[matrix @ x, x]
    lower = np.concatenate([bounds.row_lower, bounds.lower])
    upper = np.concatenate([bounds.row_upper, bounds.upper])
    size = np.r_[sizes @ np.abs(x), np.abs(x)].clip(min=1)
    limit = np.where(multipliers > 0, lower, upper)
    return Optimality(
        rows=len(duals),
        violation=np.maximum(lower - values, values - upper) / size,
        limit=limit,
        force=np.abs(multipliers),
        slack=(np.abs(values - limit) / size).clip(max=1),
        column_scale=scale,
        cone_force=cone_force,
        cone_residuals=_cone_residuals(cones, x[cones.members], cone_force) if len(cones) else {},
    )


def _cone_residuals(cones: Cones, values: Array, force: Array) -> dict[str, float]:
    values = values / cones.norm(values).clip(min=1)[cones.cone]
    head = cones.heads[cones.cone]
    parts = {
        "primal_feasibility": -cones.depth(values),
        "dual_signs": -cones.depth(force),
        "complementarity": np.abs(cones.total(values * force)),
        "direction": np.abs(values[head] * force + force[head] * values)[cones.tails],
    }
    return {name: float(part.max(initial=0)) for name, part in parts.items()}
