"""MATPOWER's polynomial and piecewise costs, as pieces that each have one cost formula."""

from typing import NamedTuple

import numpy as np

from gridplan._errors import CaseError
from gridplan.solvers._arrays import Array

_PIECEWISE, _POLYNOMIAL = 1, 2


class Piece(NamedTuple):
    least: float
    most: float
    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0


def pieces(row: Array | None, least: float, most: float, where: str) -> list[Piece]:
    """Their outputs add up to one between the limits. ``row`` may be padded beyond its NCOST."""
    if row is None:
        return [Piece(least, most)]
    model, count = row[0], row[3]
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise CaseError(f"{where} has the cost model {model:g}. It must be 1 or 2.")
    size = count * (2 if model == _PIECEWISE else 1)
    if not (
        0 <= size <= len(row) - 4
        and count % 1 == 0
        and np.isfinite(numbers := row[4 : 4 + int(size)]).all()
    ):
        raise CaseError(f"{where} does not have the numbers that its NCOST of {count:g} promises.")
    if model == _PIECEWISE:
        return _segments(numbers.reshape(-1, 2), least, most, where)
    if numbers[:-3].any():
        raise CaseError(f"{where} is of a degree above 2. Make it quadratic, or piecewise.")
    return [Piece(least, most, *numbers[::-1][:3])]


def _segments(points: Array, least: float, most: float, where: str) -> list[Piece]:
    """The first and the last go on beyond the points, as in MATPOWER."""
    points = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]] if len(points) else points
    if len(points) < 2:
        return [Piece(least, most, points[:, 1].sum())]
    output, cost = points.T
    if (np.diff(output) <= 0).any():
        raise CaseError(f"{where} has points whose MW do not rise. Put them in order.")
    slopes = np.diff(cost) / np.diff(output)
    # Rounded points on a straight line bend a little either way.
    if (np.diff(slopes) < -1e-4 * np.abs(slopes).max()).any():
        raise CaseError(f"{where} is not convex: its slope falls. A market needs rising offers.")
    first = int(output[1:-1].searchsorted(least, "right"))
    ends = [*output[1:-1][(output[1:-1] > least) & (output[1:-1] < most)], most]
    found = [Piece(least, ends[0], cost[first] - slopes[first] * output[first], slopes[first])]
    return found + [
        Piece(0, width, 0, slopes[first + 1 + k]) for k, width in enumerate(np.diff(ends))
    ]
