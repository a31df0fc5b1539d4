"""A large linear program that falls into independent parts, as hours without storage do."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._highs import HighsSession
from gridplan.solvers._parts import Part, parts
from gridplan.solvers._program import INFEASIBLE, Bounds, Program, Solution, Status
from gridplan.solvers._threads import MOST_THREADS, in_threads

# In nonzeros: the least that is worth splitting, and the least that is worth a solver of its own.
_LARGE, _PIECE = 20_000, 2_000
# A part with so many gains more from the presolve than from another's basis.
_PRESOLVED = 100_000
# The first of these that holds for any part holds for the whole.
_FAILURES: tuple[Status, ...] = ("infeasible", "stopped", "failed", "unbounded")


def linear_session(program: Program) -> "HighsSession | SplitSession":
    """The simplex method's time outgrows the size, so parts are quicker even on one core."""
    if program.matrix.nnz >= _LARGE and len(pieces := _pieces(program)) > 1:
        return SplitSession(program, pieces)
    return HighsSession(program)


def _pieces(program: Program) -> list[Part]:
    """Neighbouring parts are put together until they are large enough."""
    matrix, height = program.matrix, program.height
    starts = np.r_[matrix.indptr, np.full(program.size, matrix.nnz)]
    graph = sp.csr_array((matrix.data, matrix.indices + height, starts), (len(starts) - 1,) * 2)
    count, part = connected_components(graph, directed=False)
    sizes = np.bincount(part[:height], np.diff(matrix.indptr), count)
    if sizes.max() > 0.6 * matrix.nnz:
        return []
    piece, pieces, filled = np.zeros(count, int), 0, 0.0
    for k in np.flatnonzero(sizes).tolist():
        piece[k], filled = pieces, filled + sizes[k]
        if filled >= _PIECE:
            pieces, filled = pieces + 1, 0.0
    piece = piece.clip(max=pieces - 1)
    return parts(program, piece[part[height:]], piece[part[:height]], pieces) if pieces > 1 else []


class SplitSession:
    """The parts form a fixed number of runs, so the result does not depend on the cores.

    Only a part's basis is kept between solves, since a solver for each would take gigabytes.
    """

    def __init__(self, program: Program, pieces: list[Part]) -> None:
        self._parts, self._objective = pieces, program.objective
        self._last: dict[int, _Solved] = {}

    def reprice(self, linear: Array) -> None:
        self._objective = replace(self._objective, linear=linear)

    def solve(self, bounds: Bounds, clock: Clock) -> Solution:
        def run(numbers: Array) -> list[Solution]:
            found: list[Solution] = []
            for k in numbers.tolist():
                found.append(self._solve(k, bounds, clock, neighbour=bool(found)))
                if found[-1].status in ("infeasible", "stopped"):
                    break
            return found

        runs = np.array_split(np.arange(len(self._parts)), MOST_THREADS)
        found = [own for results in in_threads(run, runs) for own in results]
        for status in _FAILURES:
            if any(own.status == status for own in found):
                return INFEASIBLE if status == "infeasible" else Solution(status)
        x, duals = np.empty(len(bounds.lower)), np.empty(len(bounds.row_lower))
        for part, own in zip(self._parts, found, strict=True):
            x[part.columns], duals[part.rows] = own.x, own.duals
        objective = self._objective.constant + sum(own.objective for own in found)
        return Solution("optimal", x, objective, objective, duals)

    def _solve(self, k: int, whole: Bounds, clock: Clock, *, neighbour: bool) -> Solution:
        """From the part's own last basis, or else from that of the ``neighbour`` before it."""
        part, last = self._parts[k], self._last.get(k)
        bounds, linear = whole.on(part.columns, part.rows), self._objective.linear[part.columns]
        data = np.concatenate([linear, *vars(bounds).values()])
        if last is not None and np.array_equal(data, last.data):
            return last.found
        if clock.expired:
            return Solution("stopped")
        program, shape = part.program, part.program.matrix.shape
        goal = replace(program.objective, linear=linear)
        session = HighsSession(replace(program, objective=goal, bounds=bounds))
        alike = neighbour and self._parts[k - 1].program.matrix.shape == shape
        if last is None and alike and program.matrix.nnz < _PRESOLVED:
            last = self._last.get(k - 1)
        if last is not None:
            session.start_from(last.basis)
        if (found := session.solve(bounds, clock)).status == "optimal":
            self._last[k] = _Solved(data, found, session.basis)
        return found


@dataclass(frozen=True)
class _Solved:
    """``data`` has the costs and the bounds."""

    data: Array
    found: Solution
    basis: object
