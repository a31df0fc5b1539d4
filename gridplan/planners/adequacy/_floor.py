"""Bisection on a floor under the investment: Algorithm 1 of Blanchot and others (2023).

Its test for an improving plan is turned the right way round, and the first round ends the search
only if its optimum meets the standard.
"""

import numpy as np

from gridplan.bilevel._decision import inner_gap
from gridplan.bilevel.benders._benders import Goal, Point
from gridplan.planners.adequacy._search import Search

# Investment counts so little that dispatch is as cheap as it can be, and waste is still avoided.
# It counts still less where that is not yet free enough to meet the standard.
_NEARLY_FREE = (1e-4, 1e-7, 1e-10)
# The bisection's relative tolerance is the gap, but no finer than this.
_FINEST = 1e-6


def freely_built(search: Search) -> Point | None:
    """The investment-free problem (6), and among its optima a cheap one."""
    search.begin("investment free")
    for weight in _NEARLY_FREE:
        goal = Goal(weight=weight)
        search.benders.minimise(goal, inner_gap(search.run.study.solving))
        if search.meets(point := search.benders.vertex(goal)):
            break
    return point if point.cost < np.inf else None


def search_floor(search: Search, *, every: bool) -> None:
    """With ``every`` all iterates are candidates, and otherwise only each floor's optimum."""
    benders, gap = search.benders, inner_gap(search.run.study.solving)
    search.checking = False
    if (free := freely_built(search)) is None:
        return
    search.consider(free)
    search.checking, low, high, floor = every, 0.0, free.investment, 0.0
    while True:
        search.begin("investment floor", floor)
        before, goal = search.best, Goal(floor=floor) if floor else Goal()
        point = benders.minimise(goal, gap)[0]
        if point is not None:
            search.consider(point if floor else benders.vertex(goal))
        if search.proven:
            return
        if search.best is before or search.best is None:
            low = floor
        else:
            high = min(high, search.best.investment)
        if high - low <= max(2 * gap, _FINEST) * abs(high):
            return
        # Steps of ten find the order of magnitude.
        floor = (low + high) / 2 if high <= 100 * low else 10 * low if low else high / 10
