"""Many decisions at one solve each, on all cores."""

import os
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from gridplan.bilevel._choices import Pick
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._restriction import Restriction

_MOST_WORKERS = 4
_TILT = 1e-3
# Seconds. A list that takes longer than this is not expected to be finished.
_WORTH_LISTING = 900.0


@contextmanager
def screening(incumbent: Incumbent) -> Iterator["Screen"]:
    workers = min(os.cpu_count() or 1, _MOST_WORKERS)
    with ThreadPoolExecutor(workers) as pool:
        yield Screen(incumbent, pool, workers)


class Screen:
    """Bounds a decision's value by tilting the follower's objective towards the leader's.

    If y minimises ``follower + t * leader`` for some t > 0, then ``leader(y)`` is at most the
    leader's value at every optimum of the follower. So one solve covers all ties, and only the
    decisions that may beat the incumbent need the exact evaluation. A solve that is off by d
    weakens the bound by d / t.
    """

    def __init__(self, incumbent: Incumbent, pool: Executor, workers: int) -> None:
        self.incumbent, self.choices, self._pool = incumbent, incumbent.choices, pool
        self._bounds: dict[Pick, float] = {}
        self._seconds, self._solves = 0.0, 0
        problem = incumbent.problem
        program, follower = problem.program, problem.follower_objective
        self._goal = program.objective.on(~program.integer)
        self._prices = program.objective.linear[program.integer]
        self._tilt = _TILT * follower.magnitude / self._goal.magnitude
        tilted = follower + self._tilt * program.objective
        if problem.aligned:
            self._tilt, tilted = 1.0, program.objective
        self._workers = [
            Restriction(program, tilted, incumbent.solver, quick=True) for _ in range(workers)
        ]

    @property
    def listing_time(self) -> float:
        """Seconds that all decisions would take at the pace so far."""
        return min(self.choices.count, 10**18) * self._seconds / max(1, self._solves)

    def consider(self, picks: Iterable[Pick]) -> float:
        """Offer those that may be better to the incumbent, and bound the value of them all."""
        picks, incumbent, known = list(picks), self.incumbent, self._bounds
        new = [pick for pick in dict.fromkeys(picks) if pick not in known]
        # Neighbours stay together, because a warm solver is quickest between similar decisions.
        size = -(-len(new) // len(self._workers))
        shares = [new[k * size : (k + 1) * size] for k in range(len(self._workers))]
        started = time.monotonic()
        list(self._pool.map(self._screen, self._workers, shares))
        new = sorted((pick for pick in new if pick in known), key=known.__getitem__)
        self._seconds += time.monotonic() - started
        self._solves += len(new)
        incumbent.hopeless = not incumbent.problem.aligned and self.listing_time > _WORTH_LISTING

        for pick in new:
            if known[pick] >= incumbent.cutoff:
                break
            known[pick] = max(known[pick], incumbent.offer_pick(pick))
        return min((known.get(pick, -np.inf) for pick in picks), default=np.inf)

    def _screen(self, worker: Restriction, picks: list[Pick]) -> None:
        clock = self.incumbent.clock
        for pick in picks:
            if clock.expired:
                return
            binaries = self.choices.binaries(pick)
            found = worker.solve(worker.bounds(binaries), clock)
            if found.x is None:
                self._bounds[pick] = found.bound
            else:
                error = (found.objective - found.bound) / self._tilt
                self._bounds[pick] = self._goal(found.x) + self._prices @ binaries - error
