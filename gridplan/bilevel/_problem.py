"""A bilevel program as the methods take it: with no products in the followers' rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.csgraph import connected_components

from gridplan._errors import SolverError
from gridplan.bilevel._scaling import DISTANT, Units, balance, typical
from gridplan.bilevel._statement import LEADER
from gridplan.bilevel.derived._propagation import extent, propagate
from gridplan.solvers._arrays import Array, largest, row_of
from gridplan.solvers._convexity import is_convex
from gridplan.solvers._labels import Labels
from gridplan.solvers._program import Function, Program


class UnboundedError(SolverError):
    """A follower can gain without limit."""


class LeaderUnboundedError(UnboundedError):
    """The leader can gain without limit while the followers respond optimally.

    It does so in ``program``, whose first columns are the problem's.
    """

    def __init__(self, program: Program) -> None:
        super().__init__("The leader gains without limit among the followers' optima.")
        self.program = program


@dataclass(frozen=True)
class Problem:
    """All objectives are minimised. ``units`` lead back to what was written.

    ``program`` is the high-point relaxation: the leader's objective under the constraints of all
    levels, as if the followers obeyed. ``follower_objective`` has, along each follower's columns,
    that follower's own gradient. So its hessian has no rows for the leader, and in a game it is not
    symmetric. The owners and ``dual_columns`` are as in a ``Statement``, and ``rivals`` as in a
    ``Form``. It is ``aligned`` if the followers do what the leader would, and so has one level.
    """

    program: Program
    follower_objective: Function
    columns: Labels
    rows: Labels
    players: Labels
    column_owner: Array
    row_owner: Array
    dual_columns: Array
    rivals: Array
    units: Units
    aligned: bool = False
    is_scaled: bool = False

    @cached_property
    def leader_columns(self) -> Array:
        return self.column_owner == LEADER

    @cached_property
    def leader_rows(self) -> Array:
        return self.row_owner == LEADER

    @cached_property
    def own_matrix(self) -> sp.csr_array:
        """The entries that a follower's rows have in that follower's own columns."""
        matrix = self.program.matrix.copy()
        owner = self.row_owner[row_of(matrix)]
        matrix.data *= (owner == self.column_owner[matrix.indices]) & (owner != LEADER)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def anchors(self) -> Array:
        """For each row one of its follower's own columns, or -1 if it has none."""
        own = self.own_matrix
        return np.where(np.diff(own.indptr) > 0, np.append(own.indices, -1)[own.indptr[:-1]], -1)

    @cached_property
    def is_dual(self) -> Array:
        """A mask of the columns that stand for duals."""
        return np.isin(np.arange(self.program.size), self.dual_columns)

    @cached_property
    def in_objectives(self) -> Array:
        """A mask of the columns on which a follower's gradient depends."""
        return np.bincount(self.follower_objective.hessian.indices, minlength=self.program.size) > 0

    @cached_property
    def steering(self) -> Array:
        """A mask of the leader's continuous variables that a follower sees."""
        seen = self.program.columns_in(~self.leader_rows) | self.in_objectives
        bounds = self.program.bounds
        return seen & self.leader_columns & ~self.program.integer & (bounds.lower != bounds.upper)

    @cached_property
    def is_game(self) -> bool:
        """Whether the followers depend on each other in a way that no one objective expresses."""
        own, foreign = ~self.leader_columns, self.program.matrix - self.own_matrix
        if (own | self.is_dual)[foreign[~self.leader_rows].indices].any():
            return True
        hessian = self.follower_objective.hessian[own][:, own]
        lopsided = (abs(hessian - hessian.T) - 1e-12 * abs(hessian)).data.max(initial=0) > 0
        joint = replace(self.program.relaxed(), objective=self.follower_objective.on(own))
        several = len(self.players) > 1
        return bool(
            (self.in_objectives & self.is_dual).any()
            or (several and (lopsided or not is_convex(joint)))
        )

    @cached_property
    def has_cones(self) -> bool:
        """Whether a follower has."""
        return not self.leader_columns[self.program.cones.members].all()

    @cached_property
    def blocks(self) -> Array:
        """For each follower's column, the number of the independent program that it is part of."""
        own, cones = sp.diags_array(~self.leader_columns, dtype=float), self.program.cones
        shape = (len(cones), self.program.size)
        in_cones = sp.csr_array((np.ones(len(cones.members)), (cones.cone, cones.members)), shape)
        rows = abs(sp.vstack([self.program.matrix[~self.leader_rows], in_cones])) @ own
        curvature = abs(self.follower_objective.hessian) @ own
        links = sp.block_array([[curvature, rows.T], [rows, None]], format="csr")
        links.eliminate_zeros()
        return connected_components(links, directed=False)[1][: self.program.size]

    @property
    def dual_units(self) -> Array:
        """What a multiplier of one is, for each row, as the written objective's derivative."""
        return np.append(self.units.gradients, 1)[self.anchors] / self.units.rows

    def follower_value(self, x: Array) -> float:
        """The objective of an only follower that has no product with the leader's variables."""
        share = np.append(self.units.shares[~self.leader_columns], self.units.leader)[0]
        return float(
            np.sign(share) * self.units.follower * self.follower_objective(x[: self.program.size])
        )

    def solution(self, x: Array) -> dict[str, xr.DataArray]:
        return self.columns.labelled(self.units.columns * x[: self.program.size])

    def rescaled(self, units: Units) -> "Problem":
        """In these units, except that each dual's column follows its row."""
        priced, columns = self.dual_columns >= 0, units.columns.copy()
        if priced.any():
            columns[self.dual_columns[priced]] = replace(self, units=units).dual_units[priced]
            units = replace(units, columns=columns)
        return replace(
            self,
            program=units.program(self.program),
            follower_objective=units.reaction(self.follower_objective),
            units=self.units * units,
        )

    def scaled(self) -> "Problem":
        """With quantities and the followers' costs at about a hundred."""
        if self.is_scaled:
            return self
        units = Units.suiting(self.program, self.follower_objective)
        return replace(self.rescaled(units), is_scaled=True)

    def balanced(self) -> "Problem":
        """With the followers' rows, and each independent part of their objectives, at about one."""
        plain, own, goal = Units.plain(self.program), self.own_matrix, self.follower_objective
        rows = balance(largest(row_of(own), own.data, self.program.height))
        slopes = np.maximum(
            np.abs(goal.linear), largest(row_of(goal.hessian), goal.hessian.data, len(goal.linear))
        )
        used = (slopes > 0) & ~self.leader_columns
        blocks, count = self.blocks[used], self.blocks.max(initial=0) + 1
        mean = np.bincount(blocks, np.log(slopes[used]), count) / np.bincount(
            blocks, None, count
        ).clip(min=1)
        return self.rescaled(replace(plain, rows=rows, shares=balance(np.exp(mean))[self.blocks]))

    def conditioned(self) -> "Problem":
        """Balanced and scaled, and the leader's parts too: no factor that a user wrote matters."""
        problem = self.balanced().scaled()._without_idle_limits()
        program, goal = problem.program, problem.program.objective
        matrix, products = program.matrix, program.products
        sizes = largest(
            row_of(matrix), matrix.data * ~program.integer[matrix.indices], program.height
        )
        sizes = np.maximum(sizes, largest(products.row, 64 * products.weight, program.height))
        sizes = np.where(sizes > 0, sizes, largest(row_of(matrix), matrix.data, program.height))
        slope = typical(
            np.r_[goal.linear * np.where(program.integer, 1 / 64, 1), 64 * goal.hessian.data]
        )
        units = replace(
            Units.plain(program),
            rows=np.where(problem.anchors < 0, balance(sizes), 1),
            leader=float(balance(np.array(slope))),
        )
        return problem.rescaled(units)

    def _without_idle_limits(self) -> "Problem":
        """Limits that stand in for infinity swamp their rows' digits. Those that cannot bind go."""
        program, limits = self.program, vars(self.program.bounds)
        far = {
            name: np.isfinite(values) & (np.abs(values) > DISTANT)
            for name, values in limits.items()
        }
        if not any(mask.any() for mask in far.values()):
            return self
        ends = dict(zip(limits, [-np.inf, np.inf] * 2, strict=True))
        opened = {name: np.where(far[name], ends[name], limits[name]) for name in limits}
        lower, upper = propagate(program.bounded(**opened))
        least, most = extent(program.matrix, lower, upper)
        linear, whole = ~program.curved_rows, program.integer
        idle = {
            "lower": (lower > limits["lower"]) & ~whole,
            "upper": (upper < limits["upper"]) & ~whole,
            "row_lower": (least > limits["row_lower"]) & linear & np.isinf(limits["row_upper"]),
            "row_upper": (most < limits["row_upper"]) & linear & np.isinf(limits["row_lower"]),
        }
        kept = {name: np.where(idle[name], opened[name], limits[name]) for name in limits}
        return replace(self, program=program.bounded(**kept))
