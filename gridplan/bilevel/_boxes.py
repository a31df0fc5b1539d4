"""Branch and bound on the ranges of the prices, and of the quantities that they multiply."""

import heapq
import itertools

import numpy as np

from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._pieces import settle
from gridplan.bilevel._repricing import try_prices
from gridplan.bilevel.derived._envelopes import Boxed
from gridplan.solvers._arrays import Array

_TRY_EVERY = 16
# In scaled units, a product this close to its variable counts as equal.
_EXACT = 1e-6


def branch(incumbent: Incumbent, boxed: Boxed, root: Array, most: int) -> None:
    """Best first, halving a factor of the product that is most wrong."""
    envelope, clock, factors = boxed.envelope, incumbent.clock, np.unique(boxed.envelope.factors)
    order, left, limit = itertools.count(), np.inf, incumbent.cutoff
    heap = [(incumbent.bound, next(order), root[:, factors], np.zeros(len(factors)))]
    box, visited = root.copy(), 0
    while heap and heap[0][0] < incumbent.cutoff and not clock.expired and visited < most:
        bound, _, box[:, factors], cuts = heapq.heappop(heap)
        found, visited = boxed.solve(box, clock), visited + 1
        bound = max(bound, found.bound)
        if found.x is None or bound >= incumbent.cutoff:
            left = min(left, bound)
            continue
        errors = envelope.errors(found.x)
        close = errors.max(initial=0) <= _EXACT
        if close or visited % _TRY_EVERY == 0:
            incumbent.keep(settle(incumbent.forms.conditions, found.x, clock))
            try_prices(incumbent, found.x[: incumbent.problem.program.size])
        if close or bound >= incumbent.cutoff:
            left = min(left, bound)
            continue
        pair = factors.searchsorted(envelope.factors[:, errors.argmax()])
        k = pair[cuts[pair].argmin()]
        (low, high), cuts = box[:, factors[k]], cuts + (np.arange(len(cuts)) == k)
        edge = (high - low) / 4 if np.isfinite(high - low) else 0
        for side in (0, 1):
            half = box[:, factors]
            half[side, k] = np.clip(found.x[factors[k]], low + edge, high - edge)
            heapq.heappush(heap, (bound, next(order), half, cuts))
    incumbent.raise_bound(min(left, limit, *(node[0] for node in heap[:1])))
