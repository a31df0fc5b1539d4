"""Giving back what the standard does not need."""

import numpy as np

from gridplan.planners.adequacy._search import Search
from gridplan.solvers._arrays import Array


def trim(search: Search, budget: int, fine: float) -> None:
    """Move towards a cheaper plan that just fails, and then shrink one asset after another.

    It tries at most ``budget`` plans, and no step that gains less than the share ``fine``.
    """
    benders, first = search.benders, search.benders.first
    end = len(benders.points) + budget
    fixed = ~benders.movable
    search.begin("trimming")

    def towards(target: Array, gain: float, halvings: int) -> None:
        assert search.best is not None
        start, low, high, share = search.best.x, 0.0, 1.0, 1.0
        for _ in range(halvings):
            if len(benders.points) >= end or gain * (high - low) <= fine * abs(search.cost):
                return
            search.consider(point := benders.evaluate(start + share * (target - start)))
            if search.best.x is point.x:
                low = share
            else:
                high = share
            share = (low + high) / 2

    if (best := search.best) is None:
        return
    cheaper = [p for p in benders.points if p.cost < best.cost and (p.x == best.x)[fixed].all()]
    if cheaper:
        nearest = min(cheaper, key=search.strain)
        towards(nearest.x, best.cost - nearest.cost, 40)

    # Each asset's step grows while it works and shrinks when it fails, and the best bet goes first.
    steps = 0.02 * np.maximum(best.x, best.x[~fixed].sum() / max(1, (~fixed).sum()))
    while len(benders.points) < end and (best := search.best) is not None:
        room = np.where(fixed, 0, np.minimum(steps, best.x - first.bounds.lower))
        gains = room * best.slope
        if gains.max(initial=0) <= fine * abs(best.cost):
            return
        k, x = int(gains.argmax()), best.x.copy()
        x[k] -= room[k]
        search.consider(benders.evaluate(x))
        steps[k] = room[k] * (0.4 if search.best is best else 1.5)
