"""The first stage under the cuts so far. All are kept, and the solver holds those that bind."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._scaling import balance
from gridplan.solvers._arrays import Array, picking, widened
from gridplan.solvers._clock import Clock
from gridplan.solvers._growing import Growing
from gridplan.solvers._program import Function, Program, Solution

# A cut leaves the solver after so many solves in which it had slack.
_IDLE = 6
FEASIBILITY = -1


class Master:
    """A cut is a row of ``cuts``: its owner, its level at a decision of zero, and its slopes.

    The owners are the second stages' objectives, and then their second objectives. ``floors`` and
    ``sizes`` give the least and the typical value of each.
    """

    def __init__(self, first: Program, floors: Array, sizes: Array, gap: float) -> None:
        self.cuts, self._first = np.empty((0, 2 + first.size)), first
        self._units = np.append(balance(sizes / 1e3), 1.0)
        self._floors, free = floors / self._units[:-1], np.full(len(floors), np.inf)
        program = first.with_columns(-free, free)
        costs = first.objective.linear
        self._cost_unit = float(balance(np.abs(costs).max(initial=0)))
        program = program.with_rows(sp.csr_array([costs / self._cost_unit]), -free[:1], free[:1])
        program = replace(program, objective=Function.affine(np.zeros(program.size)))
        self._solver, self._start = Growing(program, gap), program.height
        self._held, self._idle = np.empty(0, int), np.empty(0, int)

    def solve(
        self, weights: tuple[float, float], floor: float, reach: float, clock: Clock
    ) -> Solution:
        """Minimise with these weights on the first stage's cost and on the second objectives.

        That cost is at least ``floor``. Where nothing else limits a decision, ``reach`` does, and
        then no bound is proven.
        """
        first, count, unit = self._first, len(self._floors), self._units[0]
        goal, bounds = first.objective, first.bounds
        linear = np.r_[
            weights[0] * goal.linear, np.repeat([1, weights[1]], count // 2) * self._units[:-1]
        ]
        self._solver.set_floor(self._start - 1, (floor - goal.constant) / self._cost_unit)
        known = np.isfinite(self._floors) | np.isin(np.arange(count), self.cuts[:, 0])
        lower = np.r_[bounds.lower, np.where(known, self._floors, 0)]
        upper, proven = np.r_[bounds.upper, np.full(count, np.inf)], bool(known.all())
        self._hold(np.flatnonzero(self._uncovered()))
        while True:
            found = self._solver.solve(linear / unit, lower, upper, clock)
            if found.status in ("unbounded", "failed") and np.isinf(upper[: first.size]).any():
                upper[: first.size] = np.where(np.isinf(bounds.upper), reach, bounds.upper)
                continue
            if found.x is None:
                return found
            excess = self._excess(found.x)
            if not self._hold(self._worst(excess)):
                break
        self._release(excess)
        x, constant = found.x[: first.size], weights[0] * goal.constant
        boxed = (upper[: first.size] < bounds.upper) & ((x >= 0.999 * reach) | first.integer.any())
        bound = unit * found.bound + constant if proven and not boxed.any() else -np.inf
        return Solution(
            "optimal", x.clip(bounds.lower, bounds.upper), unit * found.objective + constant, bound
        )

    def _uncovered(self) -> Array:
        """A mask of the last cut of each owner that has neither a floor nor a cut in the solver."""
        owners, mask = self.cuts[:, 0].astype(int), np.zeros(len(self.cuts), bool)
        bare = np.setdiff1d(np.flatnonzero(np.isinf(self._floors)), owners[self._held])
        last = np.full(len(self._units), -1)
        last[owners] = np.arange(len(owners))
        mask[last[bare][last[bare] >= 0]] = True
        return mask

    def _excess(self, point: Array) -> Array:
        """By how much each cut is broken, in its owner's unit."""
        owners, size = self.cuts[:, 0].astype(int), self._first.size
        values = self.cuts[:, 1] + self.cuts[:, 2:] @ point[:size]
        return values / self._units[owners] - np.append(point[size:], 0)[owners]

    def _worst(self, excess: Array) -> Array:
        """Of the cuts outside the solver: each owner's most broken, and all on feasibility."""
        broken = np.setdiff1d(np.flatnonzero(excess > 1e-7), self._held)
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        owners = self.cuts[broken, 0]
        return np.union1d(
            broken[np.unique(owners, return_index=True)[1]], broken[owners == FEASIBILITY]
        )

    def _hold(self, cuts: Array) -> bool:
        if len(cuts):
            owners, size = self.cuts[cuts, 0].astype(int), self._first.size
            scaled, width = (
                self.cuts[cuts, 1:] / self._units[owners, None],
                size + len(self._floors),
            )
            own = picking(size + owners.clip(min=0), width, 1.0 * (owners != FEASIBILITY))
            self._solver.add_rows(
                sp.csr_array(own - widened(sp.csr_array(scaled[:, 1:]), width)), scaled[:, 0]
            )
            self._held, self._idle = np.r_[self._held, cuts], np.r_[self._idle, 0 * cuts]
        return bool(len(cuts))

    def _release(self, excess: Array) -> None:
        self._idle = np.where(excess[self._held] < -1e-6, self._idle + 1, 0)
        # With integers, a cut that has slack may be all that keeps another branch from winning.
        if not self._first.integer.any() and (gone := self._idle >= _IDLE).any():
            self._solver.delete_rows(self._start + np.flatnonzero(gone))
            self._held, self._idle = self._held[~gone], self._idle[~gone]
