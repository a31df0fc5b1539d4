"""Branch and bound over the plans, with each year valued by clearing its markets in sequence.

A set of plans is settled once no capacity that is left open matters in any year. Its cheapest plan
is then its best. So sizes beyond what the market would use are never tried.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from gridplan._errors import SolverError
from gridplan.case._plans import Plans
from gridplan.planners.merchant._bound import Limit, Relaxation
from gridplan.planners.merchant._years import Income, Stage
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import absolute_gap

# A relaxed plan that is not whole is rounded and valued at every so many sets.
_ROUNDING = 25


@dataclass(order=True)
class _Set:
    """The most promising comes first. ``incomes`` are by stage, and infinite unless settled."""

    rank: tuple[float, float, int]
    bound: float = field(compare=False)
    possible: Array = field(compare=False)
    incomes: Array = field(compare=False)


class Search:
    """``profit`` and ``bound`` are income less the cost of lines and the ``constant``."""

    def __init__(self, income: Income, constant: float, solver: str | None) -> None:
        self.plans, self._constant = Plans(income.inputs), constant
        self.relaxation = Relaxation(income, solver)
        self._stages = [Stage(income, self.plans, years, solver) for years in income.stages]
        self.plan: Array | None = None
        self.profit, self._dropped, self._gap, self._numbers = -np.inf, -np.inf, 0.0, count()
        self._open = [
            _Set((0, 0, 0), np.inf, self.plans.everything, np.full(len(self._stages), np.inf))
        ]

    @property
    def bound(self) -> float:
        return max(self.profit, self._dropped, *(first.bound for first in self._open[:1]))

    def offer(self, plan: Array, clock: Clock) -> float:
        income = sum(stage.worth(plan, clock).income for stage in self._stages)
        profit = income - self.plans.at(self.plans.costs, plan).sum() - self._constant
        if profit - absolute_gap(income, 1e-10) > self.profit:
            self.plan, self.profit = plan, profit
        return profit

    def run(
        self, gap: float, clock: Callable[[], Clock], watch: Callable[[float, float], None]
    ) -> None:
        """Until the gap is proven, or the clock of the moment expires."""
        self._gap = gap
        for step in count():
            if not self._open or (now := clock()).expired:
                return
            try:
                parts = list(self._explore(self._open[0], now, rounding=step % _ROUNDING == 0))
            except (SolverError, KeyboardInterrupt):
                if not now.expired:
                    raise
                return
            heapq.heappop(self._open)
            for part in parts:
                heapq.heappush(self._open, part)
            watch(self.profit, self.bound)

    def _is_beaten(self, bound: float) -> bool:
        if self.plan is None:
            return bound == -np.inf
        if beaten := bound <= self.profit + absolute_gap(self.profit, self._gap):
            self._dropped = max(self._dropped, bound)
        return beaten

    def _explore(self, given: _Set, clock: Clock, *, rounding: bool) -> Iterator[_Set]:
        plans, possible, incomes = self.plans, given.possible, given.incomes.copy()
        if self._is_beaten(given.bound):
            return
        _, _, unsettled = self._settle(possible, incomes, clock)
        if np.isneginf(incomes).any():
            return
        if not unsettled.any():
            self.offer(plans.cheapest(possible), clock)
            return
        limit = self.relaxation.limit(possible, incomes, clock)
        if self._is_beaten(bound := min(given.bound, limit.profit - self._constant)):
            return
        share, promise = limit.share, 0.0
        whole = share is None or (np.minimum(share, 1 - share) < 1e-6).all()
        costs = None if share is None else -share
        if whole or rounding:
            promise = self.offer(plans.cheapest(possible, costs), clock)
        if self._is_beaten(bound) or (left := self._without_losers(possible, limit)) is None:
            return
        mixed, needed, unsettled = self._settle(left, incomes, clock)
        halves: list[Array | None] = [left]
        if unsettled.any():
            plan = plans.cheapest(left, costs)
            line, year, mask = self._branch(left, share, plan, mixed, needed, unsettled)
            halves = [self._halved(left, year, line, side) for side in (mask, ~mask)]
        for half in (half for half in halves if half is not None):
            # Without a bound, the neighbours of good plans come first.
            yield _Set((-bound, -promise, -next(self._numbers)), bound, half, incomes)

    def _settle(self, possible: Array, incomes: Array, clock: Clock) -> tuple[Array, Array, Array]:
        """Fill in the incomes that all plans share. By year and line, returns where the shape is
        open, the capacity above which more is idle, and where the plans may still differ.
        """
        plans = self.plans
        least, most, mixed = plans.extremes(possible)
        floor, ceiling = (plans.at(plans.capacity, end) for end in (least, most))
        needed, unsettled = np.full(floor.shape, -np.inf), mixed.copy()
        for k, stage in enumerate(self._stages):
            years = stage.years
            if incomes[k] < np.inf:
                unsettled[years] = False
            elif not mixed[years].any():
                worth = stage.worth(most, clock)
                needed[years] = worth.needed
                unsettled[years] = (floor <= needed)[years] & (floor < ceiling)[years]
                if not unsettled[years].any():
                    incomes[k] = worth.income
        return mixed, needed, unsettled

    def _without_losers(self, possible: Array, limit: Limit) -> Array | None:
        """Without the states whose reduced cost alone brings the bound below the best plan."""
        if limit.loss is None or self.plan is None:
            return possible
        losers = possible & (limit.profit - self._constant - limit.loss < self.profit)
        left: Array | None = possible & ~losers
        for line in np.unique(self.plans.states.line[losers.any(axis=0)]).tolist():
            left = None if left is None else self.plans.narrowed(left, line)
        return left

    def _halved(self, possible: Array, year: int, line: int, kept: Array) -> Array | None:
        possible = possible.copy()
        possible[year, self.plans.options[line]] &= kept
        return self.plans.narrowed(possible, line)

    def _branch(
        self,
        possible: Array,
        share: Array | None,
        plan: Array,
        mixed: Array,
        needed: Array,
        unsettled: Array,
    ) -> tuple[int, int, Array]:
        """A line, a year and some of its states: where most money hangs on the answer."""
        plans, candidates = self.plans, []
        for year, line in np.argwhere(unsettled)[::-1].tolist():
            own = plans.options[line]
            left, capacity = possible[year, own], plans.capacity[year, own]
            mass = np.zeros(len(own)) if share is None else share[year, own] * left
            if mixed[year, line]:
                mask = plans.shape[year, own] == plans.shape[year, plan[year, line]]
            else:
                mask = (capacity > needed[year, line]) | (capacity == capacity[left].max())
            if partly := np.count_nonzero(mass > 1e-6) > 1:
                places = np.arange(len(own))
                mask = places <= (0 if mass[0] > 1e-6 else (mass @ places) / mass.sum())
            costs = plans.costs[year:, own].sum(axis=0)
            stake = abs(costs[left & mask].min() - costs[left & ~mask].min())
            score = (partly, stake * (min(mass @ mask, mass @ ~mask) if partly else 1))
            candidates.append((score, (line, year, mask)))
        return max(candidates, key=lambda candidate: candidate[0])[1]
