"""Many decisions at one solve each, on all cores."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from gridplan.bilevel._choices import Pick
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._restriction import Restriction
from gridplan.bilevel.derived._linearisation import discrete
from gridplan.solvers._threads import threads

_TILT = 1e-3
# Seconds. A list that takes longer than this is not expected to be finished.
_WORTH_LISTING = 900.0


@contextmanager
def screening(incumbent: Incumbent) -> Iterator["Screen"]:
    workers = threads()
    with ThreadPoolExecutor(workers) as pool:
        yield Screen(incumbent, pool, workers)


class Screen:
    """Bounds a decision's value by tilting the follower's objective towards the leader's.

    If y minimises ``follower + t * leader`` for some t > 0, then ``leader(y)`` is at most the
    leader's value at every optimum of the follower. So one solve covers all ties, and only the
    decisions that may beat the incumbent need the exact evaluation. A solve that is off by d
    weakens the bound by d / t. Where tilting does not work, each decision is evaluated exactly.
    """

    def __init__(self, incumbent: Incumbent, pool: Executor, workers: int) -> None:
        self.incumbent, self.choices, self._pool = incumbent, incumbent.choices, pool
        self._bounds: dict[Pick, float] = {}
        self._seconds, self._solves = 0.0, 0
        problem = incumbent.problem
        program, follower = problem.program, problem.follower_objective
        self._tilt = _TILT * follower.magnitude / program.objective.on(~program.integer).magnitude
        tilted = follower + self._tilt * program.objective
        if problem.aligned:
            self._tilt, tilted = 1.0, program.objective
        self._workers = [
            Restriction(problem, tilted, incumbent.solver, quick=True)
            for _ in range(workers * _can_tilt(problem, incumbent.solver))
        ]

    @property
    def listing_time(self) -> float:
        """Seconds that all decisions would take at the pace so far."""
        return min(self.choices.count, 10**18) * self._seconds / max(1, self._solves)

    def consider(self, picks: Iterable[Pick]) -> float:
        """Offer those that may be better to the incumbent, and bound the value of them all."""
        picks, incumbent, known = list(picks), self.incumbent, self._bounds
        new = [pick for pick in dict.fromkeys(picks) if pick not in known]
        started = time.monotonic()
        if self._workers:
            # Neighbours stay together, because a warm solver is quickest between similar decisions.
            size = -(-len(new) // len(self._workers))
            shares = [new[k * size : (k + 1) * size] for k in range(len(self._workers))]
            list(self._pool.map(self._screen, self._workers, shares))
        else:
            for pick in new:
                if not incumbent.clock.expired:
                    known[pick] = incumbent.offer(incumbent.decisions(pick))
        new = sorted((pick for pick in new if pick in known), key=known.__getitem__)
        self._seconds += time.monotonic() - started
        self._solves += len(new)
        incumbent.hopeless |= not incumbent.problem.aligned and self.listing_time > _WORTH_LISTING

        for pick in new if self._workers else ():
            if known[pick] >= incumbent.cutoff:
                break
            known[pick] = max(known[pick], incumbent.offer(incumbent.decisions(pick)))
        return min((known.get(pick, -np.inf) for pick in picks), default=np.inf)

    def _screen(self, worker: Restriction, picks: list[Pick]) -> None:
        clock = self.incumbent.clock
        for pick in picks:
            if clock.expired:
                return
            x = self.incumbent.decisions(pick)
            found = worker.solve(x, clock)
            if found.x is None:
                self._bounds[pick] = found.bound
            else:
                x[worker.columns] = found.x
                error = (found.objective - found.bound) / self._tilt
                self._bounds[pick] = self.incumbent.problem.program.objective(x) - error


def _can_tilt(problem: Problem, solver: str | None) -> bool:
    """Whether the leader's value is a convex function of the followers' variables alone."""
    program, goal = problem.program, problem.program.objective
    movable = problem.leader_columns & ~discrete(program)
    response = goal.on(~problem.leader_columns)
    convex = not response.hessian.nnz if solver == "highs" else response.convex
    return problem.aligned or (convex and not (goal.used & movable).any())
