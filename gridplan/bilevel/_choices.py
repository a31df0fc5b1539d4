"""The leader's discrete decisions as independent groups, each with a short list of options."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gridplan.bilevel._problem import Problem
from gridplan.solvers._arrays import Array

# One option's position for each group.
Pick: TypeAlias = tuple[int, ...]
# Up to this many decisions, trying them all is as quick as setting a solver on them.
MOST_LISTED = 2048
_MOST_OPTIONS = 2000
_MOST_VALUES = 100_000


def objection_to_listing(problem: Problem) -> str | None:
    program = problem.program
    wide = program.integer & (program.bounds.upper - program.bounds.lower > _MOST_VALUES)
    if wide.any():
        name = problem.columns.locate(int(wide.argmax()))[0]
        return f"the leader's variable {name!r} has no bounds within {_MOST_VALUES:,} of each other"
    return None


class Choices:
    """Integers that constraints on them alone tie together form a group.

    A group's options are its feasible settings, cheapest first. A group with too many falls apart
    along its equalities, or else into single integers; the constraints that this leaves out still
    hold, because every evaluation checks them.
    """

    def __init__(self, problem: Problem) -> None:
        program, integer = problem.program, problem.program.integer
        rows = ~program.rows_using(~integer) & ~program.curved_rows
        self._bounds = program.bounds.lower[integer], program.bounds.upper[integer]
        self._matrix = program.matrix[rows][:, integer]
        self._lower, self._upper = program.bounds.row_lower[rows], program.bounds.row_upper[rows]
        self._prices = program.objective.linear[integer]
        equal = self._lower == self._upper
        tiers = [np.ones_like(equal), equal, np.zeros_like(equal)]
        self.groups = list(self._grouped(np.arange(integer.sum()), tiers))
        self.sizes = [len(options) for _, options in self.groups]
        self.everything = tuple(range(size) for size in self.sizes)
        self.count = math.prod(self.sizes)

    def values(self, pick: Pick) -> Array:
        x = np.empty(len(self._prices))
        for (columns, options), option in zip(self.groups, pick, strict=True):
            x[columns] = options[option]
        return x

    def box(self, spans: Sequence[range]) -> tuple[Array, Array]:
        """The tightest bounds on the integers that hold these options of each group."""
        lower, upper = np.empty((2, len(self._prices)))
        for (columns, options), span in zip(self.groups, spans, strict=True):
            allowed = options[span.start : span.stop]
            lower[columns], upper[columns] = allowed.min(axis=0), allowed.max(axis=0)
        return lower, upper

    def nearest(self, point: Array) -> Pick:
        return tuple(
            int(np.abs(options - point[columns]).sum(axis=1).argmin())
            for columns, options in self.groups
        )

    def doubt(self, group: int, point: Array) -> tuple[float, int]:
        """How much cost a relaxed point leaves undecided, and how many options cost no more."""
        columns, options = self.groups[group]
        values, prices = point[columns], self._prices[columns]
        undecided = np.abs(values - values.round()) @ (np.abs(prices) + 1e-6)
        return float(undecided), int((options @ prices <= values @ prices + 1e-9).sum())

    def _grouped(self, columns: Array, tiers: list[Array]) -> Iterator[tuple[Array, Array]]:
        rows = np.flatnonzero(tiers[0])
        links = abs(self._matrix[rows][:, columns])
        count, component = connected_components(links.T @ links, directed=False)
        for members in (component == k for k in range(count)):
            group, own_rows = columns[members], rows[links @ members > 0]
            options = self._options(group, own_rows)
            if options is None:
                yield from self._grouped(group, tiers[1:])
            else:
                yield group, options[np.argsort(options @ self._prices[group], kind="stable")]

    def _options(self, columns: Array, rows: Array) -> Array | None:
        """Extend all partial settings one integer at a time, dropping those that cannot recover."""
        matrix = sp.csr_array(self._matrix[rows][:, columns]).toarray()
        ends = matrix * np.array([self._bounds[0][columns], self._bounds[1][columns]])[:, None]
        least, most, options = ends.min(axis=0), ends.max(axis=0), np.empty((1, 0))
        so_far = np.zeros((1, len(rows)))
        lower, upper = self._lower[rows] - 1e-9, self._upper[rows] + 1e-9
        for k, column in enumerate(columns):
            values = np.arange(self._bounds[0][column], self._bounds[1][column] + 1)
            if k and len(options) * len(values) > _MOST_VALUES:
                return None
            value, stem = np.divmod(np.arange(len(values) * len(options)), max(len(options), 1))
            # Only the rows that have this column can rule out more, after the first.
            own = np.flatnonzero((matrix[:, k] != 0) | (k == 0))
            level = so_far[:, own][stem] + values[value, None] * matrix[own, k]
            reachable = (level + most[own, k + 1 :].sum(axis=1) >= lower[own]) & (
                level + least[own, k + 1 :].sum(axis=1) <= upper[own]
            )
            value, stem = (part[reachable.all(axis=1)] for part in (value, stem))
            options = np.c_[options[stem], values[value]]
            so_far = so_far[stem] + values[value, None] * matrix[:, k]
            if len(options) > _MOST_OPTIONS and len(columns) > 1:
                return None
        return options
