"""A search on the value of lost load that the planner assumes, which buys reliability alone.

Dispatch always uses the true value. The planner adds a penalty on the least energy that could go
unserved, which has cuts of its own, so no cut is lost when the penalty falls.
"""

import numpy as np

from gridplan.bilevel._decision import inner_gap
from gridplan.bilevel.benders._benders import Goal
from gridplan.planners.adequacy._search import Search

_AMPLE = (0.25, 1.0, 7.0)
# The planning value is at most so many times the true one.
_HIGHEST = 1e6


def overbuild(search: Search) -> None:
    """More of everything gives a first plan, should time run out."""
    search.begin("ample")
    for share in _AMPLE:
        if search.best is None:
            search.benders.evaluate(search.benders.larger(search.benders.points[0].x, share))


def search_voll(search: Search, coarse: float) -> bool:
    """Whether some value's optimum meets the standard. All is solved to about ``coarse``."""
    benders, gap = search.benders, inner_gap(search.run.study.solving)
    true = float(np.nanmax(search.run.study.inputs.voll)) or 1.0
    search.begin("planning voll", true)
    point = benders.minimise(Goal(), coarse)[0]
    if point is None:
        return False
    if coarse <= gap or search.strain(point) < 1.5:
        benders.minimise(Goal(), gap)
        point = benders.vertex(Goal())
        search.consider(point, fewest=search.strain(point) < 1.5)
    if search.proven:
        return True
    low, high = (true, search.strain(point), point.cost), None
    while low[0] < _HIGHEST * true:
        value = _next_value(low, high)
        search.begin("planning voll", value)
        goal = Goal(penalty=value - true)
        point = benders.minimise(goal, coarse)[0]
        assert point is not None
        point = benders.vertex(goal) if coarse <= gap else point
        if search.meets(point):
            high = (value, search.strain(point), point.cost)
        else:
            low = (value, search.strain(point), point.cost)
        if point.watched <= 0 and high is None:
            break  # What is still lost could be served, and dispatch prefers not to.
        if high and (high[2] - low[2] <= 10 * coarse * abs(high[2]) or high[0] <= 1.01 * low[0]):
            break
    return high is not None


def _next_value(low: tuple[float, ...], high: tuple[float, ...] | None) -> float:
    """Both have a value and its strain. Lost hours fall about as the inverse of the value."""
    if high is None:
        return low[0] * float(np.clip(1.1 * low[1], 1.1, 30))
    share = np.log(low[1]) / np.log(low[1] / high[1]) if 0 < high[1] < low[1] < 1e6 else 0.5
    return low[0] * (high[0] / low[0]) ** float(np.clip(share, 0.2, 0.8))
