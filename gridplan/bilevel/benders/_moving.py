"""A second stage whose bounds are affine in the first stage's decisions."""

import numpy as np
import scipy.sparse as sp

from gridplan.solvers._arrays import Array
from gridplan.solvers._program import Bounds, Program

_TOLERANCE = 1e-9


class Moving:
    """``program`` has rows ``matrix @ y + links @ x``, for its own columns y and the decisions x.

    A row with one column of its own becomes a bound, and rows that differ only in their limits
    become one. So ``inner`` is much smaller, and each limit of its columns and rows, the *items*,
    is the tightest of some affine functions of x.
    """

    def __init__(self, program: Program, links: sp.csr_array) -> None:
        matrix, bounds, size = program.matrix, program.bounds, program.size
        terms = np.diff(matrix.indptr)
        single, several = terms == 1, np.flatnonzero(terms != 1)
        prints = matrix[several] @ np.random.default_rng(0).uniform(1, 2, (size, 2))
        _, first, same = np.unique(prints @ [1, 1j], return_index=True, return_inverse=True)
        item, factor = np.empty(len(terms), int), np.ones(len(terms))
        item[several] = size + np.argsort(np.argsort(first))[same]
        starts = matrix.indptr[:-1][single]
        item[single], factor[single] = matrix.indices[starts], matrix.data[starts]

        free = np.full(len(first), np.inf)
        self._fixed = np.array([np.r_[bounds.lower, -free], np.r_[bounds.upper, free]])
        limits = np.array([bounds.row_lower, bounds.row_upper]) / factor
        limits = np.where(factor > 0, limits, limits[::-1])
        slopes, moves = sp.diags_array(-1 / factor) @ links, np.diff(links.indptr) > 0
        np.maximum.at(self._fixed[0], item[~moves], limits[0, ~moves])
        np.minimum.at(self._fixed[1], item[~moves], limits[1, ~moves])
        picks = [moves & np.isfinite(side) for side in limits]
        self._sides = [
            (item[pick], side[pick], sp.csr_array(slopes)[pick])
            for pick, side in zip(picks, limits, strict=True)
        ]
        self._size, kept = size, matrix[several[np.sort(first)]]
        self.limits, self._values = self._fixed, [np.empty(0)] * 2
        # A session keeps the equalities that it starts with, so only the true ones may be so here.
        self.move(np.random.default_rng(1).uniform(1, 2, links.shape[1]))
        self.limits[0] = np.where(
            self.limits[0] == self.limits[1], self.limits[0], self.limits.min(axis=0) - 1
        )
        self.inner = Program.continuous(program.objective, kept, self.bounds)
        self._transposed = sp.csr_array(kept.T)
        self._by_decision = [sp.csr_array(slopes.T) for *_, slopes in self._sides]

    def move(self, x: Array) -> bool:
        """Set the limits for a decision, and say whether they leave each item some value."""
        self.limits = self._fixed.copy()
        self._values = [level + slopes @ x for _, level, slopes in self._sides]
        np.maximum.at(self.limits[0], self._sides[0][0], self._values[0])
        np.minimum.at(self.limits[1], self._sides[1][0], self._values[1])
        return bool((self.limits[0] <= self.limits[1] + 1e-7).all())

    @property
    def bounds(self) -> Bounds:
        lower, upper, size = np.minimum(*self.limits), self.limits[1], self._size
        return Bounds(lower[:size], upper[:size], lower[size:], upper[size:])

    @property
    def least(self) -> float:
        """What the linear objective is at least, whatever the decision."""
        slope = self.inner.objective.linear
        return float(
            slope[slope != 0] @ np.where(slope > 0, *self._fixed[:, : self._size])[slope != 0]
        )

    def multipliers(self, gradient: Array, duals: Array) -> Array:
        """Of all items. A positive one leans on the lower limit."""
        values = np.concatenate([gradient - self._transposed @ duals, duals])
        values[np.abs(values) <= _TOLERANCE * np.abs(gradient).max(initial=0)] = 0
        return values

    def dual_value(self, multipliers: Array) -> float:
        used = multipliers != 0
        return float(multipliers[used] @ np.where(multipliers > 0, *self.limits)[used])

    def slope(self, multipliers: Array) -> Array:
        """The derivative of the optimum by the decision, through the limits that are tightest."""
        total, bearer = np.zeros(self._by_decision[0].shape[0]), np.empty(len(multipliers), int)
        for side, (item, *_) in enumerate(self._sides):
            force = multipliers[item]
            rows = np.flatnonzero(force < 0 if side else force > 0)
            rows = rows[self._values[side][rows] == self.limits[side, item[rows]]]
            # Of several that are equally tight, one bears the whole multiplier.
            bearer[item[rows]] = rows
            rows, weights = bearer[item[rows]], np.zeros(len(item))
            weights[rows] = force[rows]
            total += self._by_decision[side] @ weights
        return total
