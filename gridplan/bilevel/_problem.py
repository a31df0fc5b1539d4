"""A bilevel program in matrix form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from gridplan._errors import SolverError
from gridplan.bilevel._scaling import Units
from gridplan.solvers._compile import Labels
from gridplan.solvers._program import Array, Function, Program


class UnboundedError(SolverError):
    """The follower, or the leader among the follower's optima, can gain without limit."""


@dataclass(frozen=True)
class Problem:
    """Both objectives are minimised. Each level's unit gives its objective as written.

    ``program`` is the high-point relaxation: the leader's objective under the constraints of both
    levels, as if the follower obeyed.
    """

    program: Program
    follower_objective: Function
    leader_columns: Array
    leader_rows: Array
    units: Units
    leader_sign: int
    follower_sign: int
    columns: Labels
    rows: Labels

    def __post_init__(self) -> None:
        program, binary, goal = self.program, self.program.integer, self.follower_objective
        wide = (program.bounds.lower < 0) | (program.bounds.upper > 1)
        if (binary & (wide | ~self.leader_columns)).any():
            raise ValueError("Integer variables must be binary and belong to the leader.")
        if not binary[program.matrix[self.leader_rows].indices].all():
            raise ValueError("The leader's constraints may use only its binary variables.")
        if any(self.leader_columns[f.hessian.indices].any() for f in (goal, program.objective)):
            raise ValueError("The leader's variables may enter the objectives only linearly.")

    @property
    def leader_unit(self) -> float:
        return self.leader_sign * self.units.objective

    @property
    def follower_unit(self) -> float:
        return self.follower_sign * self.units.objective

    def scaled(self) -> "Problem":
        units, old = Units.suiting(self.program, self.follower_objective), self.units
        return replace(
            self,
            program=units.program(self.program),
            follower_objective=units.function(self.follower_objective),
            units=Units(
                old.columns * units.columns, old.rows * units.rows, old.objective * units.objective
            ),
        )

    def solution(self, x: Array) -> dict[str, xr.DataArray]:
        return self.columns.labelled(self.units.columns * x)

    @cached_property
    def continuous_columns(self) -> Array:
        """A mask of the leader's continuous variables."""
        return self.leader_columns & ~self.program.integer

    @cached_property
    def aligned(self) -> bool:
        """Whether the follower does what the leader would: the problem then has one level."""
        own = ~self.leader_columns
        first, second = self.program.objective.on(own), self.follower_objective.on(own)
        curvature = (abs(first.hessian - second.hessian) - 1e-12 * abs(first.hessian)).data
        same_slope = np.allclose(first.linear, second.linear, rtol=1e-12, atol=0)
        return bool(same_slope and (curvature <= 0).all())
