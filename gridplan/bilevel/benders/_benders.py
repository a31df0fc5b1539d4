"""Multi-cut Benders decomposition with in-out stabilisation (Ben-Ameur and Neto, 2007).

Each second stage gives cuts on its own objective and on a second one. Neither depends on how the
first stage weighs them, or on a floor under its cost, so every cut serves every later call.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter, methodcaller

import numpy as np

from gridplan._errors import InfeasibleError, numerical_failure
from gridplan.bilevel._problem import UnboundedError
from gridplan.bilevel.benders._master import FEASIBILITY, Master
from gridplan.bilevel.benders._recourse import Answer, Excess
from gridplan.bilevel.benders._workers import Workers
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Program, Solution, absolute_gap

_FARTHEST = 1e12
_NUDGES = 10.0 ** np.arange(-8, 0, 1.5)


class NoDecisionError(InfeasibleError):
    """No decision leaves every second stage feasible."""


class StoppedError(Exception):
    """The clock has expired."""


@dataclass(frozen=True)
class Point:
    """A decision and the second stages' optima, which are infinite if one of them has none.

    ``slope`` is a derivative of the cost, and ``excess`` has an entry for each second stage.
    """

    x: Array
    investment: float
    operation: float
    watched: float
    slope: Array
    excess: list[Excess]

    @property
    def cost(self) -> float:
        return self.investment + self.operation


@dataclass(frozen=True)
class Goal:
    """The first stage's cost times ``weight``, the second stages', and ``penalty`` on the watched.

    The first stage must cost at least ``floor``.
    """

    weight: float = 1.0
    penalty: float = 0.0
    floor: float = -np.inf

    def __call__(self, point: Point) -> float:
        if point.investment < self.floor - 1e-9 * abs(self.floor):
            return np.inf
        return self.weight * point.investment + point.operation + self.penalty * point.watched


class Benders:
    """The ``listeners`` hear of each new point. ``bound`` is on the plain cost."""

    def __init__(self, first: Program, workers: Workers, clock: Clock, gap: float) -> None:
        self.first, self.workers, self.clock, self._gap = first, workers, clock, gap
        self.points: list[Point] = []
        self.bound, self.cuts = -np.inf, np.empty((0, 2 + first.size))
        self.listeners: list[Callable[[Point], None]] = []
        self._master: Master | None = None

    def ask(self, task: Callable) -> list:
        if (results := self.workers.ask(task, self.clock)) is None:
            raise StoppedError
        return results

    def evaluate(self, x: Array) -> Point:
        """Solve all second stages, and keep their cuts."""
        for point in self.points:
            if np.allclose(point.x, x, rtol=1e-13, atol=1e-12):
                return point
        answers: list[Answer] = self.ask(methodcaller("answer", x))
        cuts, count = [], len(answers)
        for k, answer in enumerate(answers):
            owners = (k, count + k) if answer.feasible else (FEASIBILITY,)
            for owner, value, slope in zip(owners, answer.values, answer.slopes, strict=True):
                size = 1.0 if answer.feasible else np.abs(slope).max(initial=0) or 1.0
                if owner == k or value > 0:
                    cuts.append(np.r_[owner, (value - slope @ x) / size, slope / size])
        self.cuts = np.vstack([self.cuts, *cuts])
        goal = self.first.objective
        point = Point(x, goal(x), np.inf, 0.0, goal.linear, [])
        if all(answer.feasible for answer in answers):
            operation, watched = np.sum([answer.values for answer in answers], axis=0)
            slope = goal.linear + np.sum([answer.slopes[0] for answer in answers], axis=0)
            excess = [answer.excess for answer in answers if answer.excess]
            point = Point(x, goal(x), operation, watched, slope, excess)
        self.points.append(point)
        for listener in self.listeners:
            listener(point)
        return point

    def minimise(
        self, goal: Goal, gap: float, ceiling: float = np.inf
    ) -> tuple[Point | None, float]:
        """The best point and a bound, once they meet or the bound reaches the ceiling."""
        step, bound = 0.5, -np.inf
        reach = 4 * max(1.0, *(np.abs(point.x).max(initial=0) for point in self.points[:1]))
        while True:
            centre = min(self.points, key=goal)
            best = goal(centre)
            found = self._solved(goal, reach)
            if found.x is None:
                return None, np.inf
            bound = max(bound, found.bound)
            if goal == Goal():
                self.bound = max(self.bound, min(bound, best))
            if bound >= ceiling or (best < np.inf and best - bound <= absolute_gap(best, gap)):
                return (centre if best < np.inf else None), bound
            if found.bound == -np.inf and best - found.objective <= 1e-3 * abs(best) < np.inf:
                if (reach := 10 * reach) > _FARTHEST:
                    raise UnboundedError("The first stage gains without limit.")
                continue
            whole, known = self.first.integer, len(self.points)
            between = best < np.inf and (found.x[whole] == centre.x[whole]).all()
            # Where a point is known already, its cuts have failed to move the master by rounding.
            # It then lies on the edge of what is feasible, and the next ones are just inside.
            if between:
                trials = [
                    centre.x + share * (found.x - centre.x) for share in (step, 1, *1 - _NUDGES)
                ]
            else:
                trials = [found.x, *(self.larger(found.x, share) for share in _NUDGES)]
            for x in trials:
                point = self.evaluate(x)
                if len(self.points) > known:
                    break
            else:
                return (centre if best < np.inf else None), bound
            step = min(1.0, 1.2 * step) if goal(point) < best else max(0.1, 0.8 * step)

    @property
    def movable(self) -> Array:
        """A mask of the decisions that only their bounds restrict."""
        return ~(self.first.integer | self.first.columns_in(np.ones(self.first.height, bool)))

    def larger(self, x: Array, share: float) -> Array:
        """With each of those raised by a share of itself and of their mean."""
        movable, bounds = self.movable, self.first.bounds
        more = x + share * (x + (x[movable].sum() / max(1, movable.sum()) or 1.0))
        return np.where(movable, more.clip(bounds.lower, bounds.upper), x)

    def vertex(self, goal: Goal) -> Point:
        """The better of the best point and the first stage's own optimum, which is not blurred."""
        found = self._solved(goal, _FARTHEST)
        if found.x is not None and found.bound > -np.inf:
            self.evaluate(found.x)
        return min(self.points, key=goal)

    def _solved(self, goal: Goal, reach: float) -> Solution:
        if self._master is None:
            floors = np.array(self.ask(attrgetter("least")))
            sizes = np.full(len(floors), self._typical_cost / len(floors))
            watched = np.array(self.ask(attrgetter("typical_watched")))
            self._master = Master(
                self.first, np.r_[floors, 0 * sizes], np.r_[sizes, watched], self._gap / 4
            )
        self._master.cuts = self.cuts
        found = self._master.solve((goal.weight, goal.penalty), goal.floor, reach, self.clock)
        if found.status == "stopped" or self.clock.expired:
            raise StoppedError
        if found.status == "infeasible" and goal.floor == -np.inf:
            raise NoDecisionError
        if found.status in ("failed", "unbounded"):
            raise numerical_failure()
        return found

    @property
    def _typical_cost(self) -> float:
        point = self.points[0]
        return max(1.0, abs(point.investment) + (abs(point.operation) if point.excess else 0))
