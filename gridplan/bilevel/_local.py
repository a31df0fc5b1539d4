"""Local improvement of the best decision."""

from collections.abc import Iterator

import numpy as np

from gridplan.bilevel._choices import Pick
from gridplan.bilevel._screening import Screen

# How many options up or down a group's list one move may go.
_REACH = 12
_BATCH = 32


def improve(screen: Screen) -> None:
    """Change one group at a time while that helps, then trade one group's option for another's."""
    incumbent, choices = screen.incumbent, screen.choices
    integers = np.flatnonzero(incumbent.problem.program.integer)
    while incumbent.x is not None:
        centre, before = choices.nearest(incumbent.x[integers]), incumbent.objective
        batches = [list(_changes(centre, choices.sizes))]
        trades = list(_trades(centre, choices.sizes))
        if choices.count > 100 * len(trades):
            batches += [trades[k : k + _BATCH] for k in range(0, len(trades), _BATCH)]
        for batch in batches:
            if incumbent.clock.expired or incumbent.proven:
                return
            screen.consider(batch)
            if incumbent.objective < before:
                break
        else:
            return


def _moved(pick: Pick, group: int, option: int) -> Pick:
    return (*pick[:group], option, *pick[group + 1 :])


def _changes(centre: Pick, sizes: list[int]) -> Iterator[Pick]:
    for group, (option, size) in enumerate(zip(centre, sizes, strict=True)):
        near = range(max(0, option - _REACH), min(size, option + _REACH + 1))
        yield from (_moved(centre, group, other) for other in sorted({0, *near} - {option}))


def _trades(centre: Pick, sizes: list[int]) -> Iterator[Pick]:
    for down in (group for group, option in enumerate(centre) if option > 0):
        cheaper = _moved(centre, down, centre[down] - 1)
        for up, option in enumerate(centre):
            if up != down and option + 1 < sizes[up]:
                yield _moved(cheaper, up, option + 1)
