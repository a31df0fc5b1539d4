"""Second-order cones over columns, and their geometry."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array


@dataclass(frozen=True)
class Cones:
    """``members`` lists each cone's columns. The first, its head, is at least the others' norm.

    A member is in one cone and has no bounds of its own. Vectors here run over the members.
    """

    members: Array = field(default_factory=lambda: np.empty(0, int))
    sizes: Array = field(default_factory=lambda: np.empty(0, int))

    def __len__(self) -> int:
        return len(self.sizes)

    def __add__(self, other: "Cones") -> "Cones":
        return Cones(np.r_[self.members, other.members], np.r_[self.sizes, other.sizes])

    def __getitem__(self, mask: Array) -> "Cones":
        return Cones(self.members[mask[self.cone]], self.sizes[mask])

    def among(self, columns: Array) -> "Cones":
        """The cones among the masked columns."""
        return self[columns[self.head_columns]]

    def on(self, columns: Array) -> "Cones":
        """The same, numbered as the masked columns are."""
        inside = self.among(columns)
        return Cones((columns.cumsum() - 1)[inside.members], inside.sizes)

    @cached_property
    def heads(self) -> Array:
        return self.sizes.cumsum() - self.sizes

    @cached_property
    def head_columns(self) -> Array:
        return self.members[self.heads]

    def floored(self, lower: Array) -> Array:
        """A copy of the columns' lower bounds that says that no head is negative."""
        lower = lower.copy()
        lower[self.head_columns] = lower[self.head_columns].clip(min=0)
        return lower

    @cached_property
    def cone(self) -> Array:
        """The cone of each member."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def tails(self) -> Array:
        """A mask of the members that are not heads."""
        return np.arange(len(self.members)) != self.heads[self.cone]

    def lists(self) -> list[Array]:
        return np.split(self.members, self.heads[1:]) if len(self) else []

    def total(self, vector: Array) -> Array:
        return np.bincount(self.cone, vector, len(self))

    def norm(self, vector: Array) -> Array:
        return np.sqrt(self.total(vector**2))

    def depth(self, vector: Array) -> Array:
        """How far inside each cone the vector is. It is negative outside."""
        return vector[self.heads] - self.norm(vector * self.tails)

    def project(self, vector: Array) -> Array:
        head, norm = vector[self.heads], self.norm(vector * self.tails)
        height = np.where(norm <= head, head, ((head + norm) / 2).clip(min=0))
        shrink = np.minimum(height, norm) / np.where(norm > 0, norm, 1)
        return np.where(self.tails, shrink[self.cone] * vector, height[self.cone])

    def projection_slope(self, vector: Array) -> sp.csr_array:
        """The derivative of ``project``."""
        head, norm = vector[self.heads], self.norm(vector * self.tails)
        edge, safe = norm > np.abs(head), np.where(norm > 0, norm, 1)
        across = np.where(edge, (1 + head / safe) / 2, head >= norm)
        direction = np.where(self.tails, vector / safe[self.cone], 1.0)
        count, on_edge = len(vector), edge[self.cone]

        def outer(values: Array, weight: Array | float) -> sp.csr_array:
            columns = sp.csr_array((values * on_edge, (np.arange(count), self.cone)))
            return columns @ sp.diags_array(np.broadcast_to(weight, len(self))) @ columns.T

        diagonal = sp.diags_array(across[self.cone] * (self.tails | ~on_edge))
        return sp.csr_array(
            diagonal + outer(direction, 0.5) - outer(direction * self.tails, across)
        )
