"""A bilevel program as the methods take it: with no products in the followers' rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.csgraph import connected_components

from gridplan._errors import SolverError
from gridplan.bilevel._scaling import Units
from gridplan.bilevel._statement import LEADER, Ownership
from gridplan.solvers._arrays import Array, downward_column, row_of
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
class Problem(Ownership):
    """All objectives are minimised. ``units`` lead back to what was written.

    ``program`` is the high-point relaxation: the leader's objective under the constraints of all
    levels, as if the followers obeyed. ``follower_objective`` has, along each follower's columns,
    that follower's own gradient. So its hessian has no rows for the leader, and in a game it is not
    symmetric. ``rivals`` are as in a ``Form``. It is ``aligned`` if the followers do what the
    leader would, and so has one level.
    """

    follower_objective: Function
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
        if len(self.players) == 1:
            return False
        own, foreign = ~self.leader_columns, self.program.matrix - self.own_matrix
        if (own | self.is_dual)[foreign[~self.leader_rows].indices].any():
            return True
        hessian = self.follower_objective.hessian[own][:, own]
        lopsided = (abs(hessian - hessian.T) - 1e-12 * abs(hessian)).data.max(initial=0) > 0
        if lopsided or (self.in_objectives & self.is_dual).any():
            return True
        return downward_column(hessian) is not None

    @cached_property
    def has_cones(self) -> bool:
        """Whether a follower has."""
        return not self.leader_columns[self.program.cones.members].all()

    @cached_property
    def blocks(self) -> Array:
        """For each follower's column, the number of the independent program that it is part of."""
        own, cones, size = ~self.leader_columns, self.program.cones, self.program.size
        rows, curvature = self.program.matrix[~self.leader_rows], self.follower_objective.hessian
        # Rows, curvature and cones each link their columns to one of them.
        group = np.r_[row_of(rows), rows.shape[0] + cones.cone]
        column = np.r_[rows.indices, cones.members]
        group, column = group[own[column]], column[own[column]]
        hub = np.empty(rows.shape[0] + len(cones), np.int32)
        hub[group] = column
        ends = np.array(
            [np.r_[hub[group], row_of(curvature)], np.r_[column, curvature.indices]], np.int32
        )
        ends = ends[:, own[ends[1]]]
        links = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
        return connected_components(links, directed=False)[1]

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
