"""Search the leader's discrete decisions, with the followers solved exactly for each one tried."""

import itertools
import math

import numpy as np

from gridplan.bilevel._choices import objection_to_listing
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._local import improve
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_once
from gridplan.bilevel._screening import Screen, screening
from gridplan.solvers._arrays import Array

_LONGEST_LIST = 1024
# Seconds of listing above which it pays to solve the relaxation with its binaries, and the most
# that this may take.
_LONG, _RELAXATION_TIME = 10.0, 60.0


def objection(problem: Problem) -> str | None:
    if problem.is_game:
        return "the followers react to each other, so no one program gives their response"
    if problem.steering.any() and not problem.aligned:
        name = problem.columns.locate(int(problem.steering.argmax()))[0]
        return f"the leader's variable {name!r} is continuous"
    return objection_to_listing(problem)


def run(incumbent: Incumbent, options: Options) -> None:
    explore(incumbent, relaxed=False)


def explore(incumbent: Incumbent, *, relaxed: bool) -> None:
    """``relaxed`` says that the relaxation has been solved with its binaries already."""
    program = incumbent.forms.relaxation.program
    with screening(incumbent) as screen:
        improve(screen)
        done = relaxed or incumbent.proven or incumbent.clock.expired
        if screen.listing_time > _LONG and not done:
            seconds = min(_RELAXATION_TIME, screen.listing_time / 4, incumbent.clock.remaining / 2)
            found, _ = solve_once(incumbent, program, incumbent.clock.within(seconds), None)
            incumbent.raise_bound(min(found.bound, incumbent.objective))
            improve(screen)
        _Tree(incumbent, screen).explore()


class _Tree:
    """Depth-first branch and bound over ranges of options, bounded by the high-point relaxation.

    The relaxation is tight when the two levels want nearly the same, and useless when they do not.
    So the size below which a node is simply listed doubles whenever a bound fails to save the
    listing, and halves whenever a bound prunes.
    """

    def __init__(self, incumbent: Incumbent, screen: Screen) -> None:
        self._incumbent, self._choices, self._screen = incumbent, incumbent.choices, screen

    def explore(self) -> None:
        incumbent = self._incumbent
        stack = [(incumbent.bound, self._choices.everything)]
        finished, listed_below = np.inf, 2
        while stack and not incumbent.proven and not incumbent.clock.expired:
            bound, spans = stack.pop()
            size, relaxed = math.prod(map(len, spans)), None
            if size > 2 and bound < incumbent.cutoff:
                relaxed = incumbent.relax(spans, incumbent.clock)
                bound = max(bound, relaxed.bound)
            if bound >= incumbent.cutoff:
                finished, listed_below = min(finished, bound), max(2, listed_below // 2)
            elif relaxed is None or size <= listed_below:
                value = self._screen.consider(itertools.product(*spans))
                finished = min(finished, max(bound, value))
                listed_below = min(_LONGEST_LIST, 2 * listed_below)
            else:
                stack += [(bound, half) for half in self._split(spans, relaxed.x)]
            incumbent.raise_bound(min([finished, *(bound for bound, _ in stack)]))

    def _split(self, spans: tuple[range, ...], x: Array | None) -> list[tuple[range, ...]]:
        """Halve the group that the relaxation is least sure of. The dearer half is tried first."""
        divisible = [group for group, span in enumerate(spans) if len(span) > 1]
        first = self._incumbent.first
        divisible = [g for g in divisible if first[self._choices.groups[g][0]].any()] or divisible
        group = max(divisible, key=lambda group: len(spans[group]))
        cut = spans[group].start + len(spans[group]) // 2
        if x is not None:
            doubts = {group: self._choices.doubt(group, x) for group in divisible}
            doubtful = max(divisible, key=doubts.__getitem__)
            if doubts[doubtful][0] > 1e-6:
                group, cut = doubtful, doubts[doubtful][1]
        span = spans[group]
        cut = min(max(cut, span.start + 1), span.stop - 1)
        halves = range(span.start, cut), range(cut, span.stop)
        return [(*spans[:group], half, *spans[group + 1 :]) for half in halves]
