"""One second stage on a solver that stays loaded: its optimum and its cuts for any decision."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gridplan._errors import numerical_failure
from gridplan.bilevel._problem import UnboundedError
from gridplan.bilevel.benders._moving import Moving
from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._choice import open_session, solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._elastic import elastic
from gridplan.solvers._highs import HighsSession
from gridplan.solvers._program import Function, Program, Session, Solution

# A value counts as above its threshold only beyond the solvers' own tolerance.
MARGIN = 2e-7


@dataclass(frozen=True)
class Watch:
    """Columns that should stay low. Their sum by ``weights`` is a second objective.

    One that is above its threshold adds its ``counts`` to one of so many ``groups``.
    """

    columns: Array
    weights: Array
    thresholds: Array
    counts: Array
    group: Array
    groups: int

    def __getitem__(self, which: Array) -> "Watch":
        arrays = self.columns, self.weights, self.thresholds, self.counts, self.group
        columns, weights, thresholds, counts, group = (values[which] for values in arrays)
        return Watch(columns, weights, thresholds, counts, group, self.groups)


@dataclass(frozen=True)
class Excess:
    """Which watched columns are above their thresholds, and the groups' counts."""

    above: Array
    counts: Array


@dataclass(frozen=True)
class Answer:
    """The least of each objective, and their derivatives by the decision.

    If it is not ``feasible``, the only objective is the violation, which must come down to zero.
    """

    feasible: bool
    values: Array
    slopes: Array
    excess: Excess | None = None


class Recourse:
    """Its rows are ``program.matrix @ y + links @ x``."""

    def __init__(
        self, program: Program, links: sp.csr_array, watch: Watch, solver: str | None
    ) -> None:
        self._whole, self._links, self._watch = program, links, watch
        self._unit, self._solver = program.objective.magnitude / 1e3, solver
        self._moving = Moving(replace(program, objective=1 / self._unit * program.objective), links)
        self._linear = not program.objective.hessian.nnz
        self._second = np.zeros(program.size)
        self._second[watch.columns] = watch.weights / watch.weights.max(initial=1e-300)

    @property
    def least(self) -> float:
        """What the objective is at least, whatever the decision."""
        return self._unit * self._moving.least

    @property
    def typical_watched(self) -> float:
        """The second objective if one watched column is at a hundred."""
        return 100 * float(self._watch.weights.max(initial=0))

    def answer(self, x: Array) -> Answer:
        found, moving, watch = self._optimum(x), self._moving, self._watch
        if found.x is None or found.duals is None:
            return self._violation(x)
        multipliers = moving.multipliers(moving.inner.objective.gradient(found.x), found.duals)
        cuts = [
            (self._unit * found.objective, self._unit * moving.slope(multipliers)),
            (0.0, 0 * x),
        ]
        if self._second @ found.x > MARGIN:
            value, multipliers = self._least_watched(found.x)
            cuts[1] = (watch.weights.max() * value, watch.weights.max() * moving.slope(multipliers))
        values, slopes = map(np.array, zip(*cuts, strict=True))
        return Answer(True, values, slopes, self._excess(found.x))

    def fewest(self, x: Array, prices: Array) -> Excess:
        """Among the optima, that with the least count at these prices by group."""
        found, moving, watch = self._optimum(x), self._moving, self._watch
        assert found.x is not None
        assert found.duals is not None
        known, program = self._excess(found.x), moving.inner
        if not known.counts @ prices:
            return known
        # The optima keep every limit that has a multiplier, and the value of what is curved.
        values = np.r_[found.x, program.matrix @ found.x]
        held = np.abs(moving.multipliers(program.objective.gradient(found.x), found.duals)) > 1e-6
        held[: program.size] |= np.diff(program.objective.hessian.indptr) > 0
        lower = np.where(held, values, np.minimum(moving.limits[0], values))
        upper = np.where(held, values, np.maximum(moving.limits[1], values))
        (lower, row_lower), (upper, row_upper) = (
            np.split(v, [program.size]) for v in (lower, upper)
        )
        face = program.bounded(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
        open_ = watch[(upper[watch.columns] > watch.thresholds + MARGIN) & ~held[watch.columns]]
        count = len(open_.columns)
        face = face.with_columns(np.zeros(count), np.ones(count), integer=True)
        room = upper[open_.columns] - open_.thresholds
        rows = picking(open_.columns, face.size) - picking(
            program.size + np.arange(count), face.size, room
        )
        face = face.with_rows(rows, np.full(count, -np.inf), open_.thresholds)
        goal = np.r_[np.zeros(program.size), open_.counts * prices[open_.group]]
        goal = Function.affine(goal / goal.max(initial=1e-300))
        best = solve(replace(face, objective=goal), Clock(), gap=1e-4).x if count else None
        better = known if best is None else self._excess(best)
        return min(known, better, key=lambda excess: excess.counts @ prices)

    def _optimum(self, x: Array) -> Solution:
        if not self._moving.move(x):
            return Solution("infeasible")
        found = self._session.solve(self._moving.bounds, Clock())
        if found.status == "unbounded":
            raise UnboundedError("A second stage gains without limit.")
        return found

    def _excess(self, y: Array) -> Excess:
        watch = self._watch
        above = np.flatnonzero(y[watch.columns] > watch.thresholds + MARGIN)
        return Excess(
            above, np.bincount(watch.group[above], watch.counts[above], watch.groups) + 0.0
        )

    def _least_watched(self, y: Array) -> tuple[float, Array]:
        """Where the watched columns are dear, the optimum's basis minimises them too."""
        moving, session, value = self._moving, self._session, float(self._second @ y)
        if (
            isinstance(session, HighsSession)
            and (duals := session.duals_for(self._second)) is not None
        ):
            multipliers = moving.multipliers(self._second, duals)
            if (bound := moving.dual_value(multipliers)) >= value - 1e-7 * (1 + value):
                return bound, multipliers
        found = self._second_session.solve(moving.bounds, Clock())
        if found.duals is None:
            return 0.0, np.zeros(moving.limits.shape[1])
        return found.objective, moving.multipliers(self._second, found.duals)

    def _violation(self, x: Array) -> Answer:
        bounds, shift = self._elastic[0].bounds, self._links @ x
        moved = replace(
            bounds, row_lower=bounds.row_lower - shift, row_upper=bounds.row_upper - shift
        )
        found = self._elastic[1].solve(moved, Clock())
        if found.status == "infeasible":
            return Answer(False, np.ones(1), np.zeros((1, len(x))))
        if found.duals is None:
            raise numerical_failure()
        return Answer(
            False, np.array([max(0.0, found.objective)]), -(found.duals @ self._links)[None]
        )

    @cached_property
    def _session(self) -> Session:
        if self._linear and self._solver in (None, "highs") and self._whole.size:
            return HighsSession(self._moving.inner, brief=True)
        return open_session(self._moving.inner, self._solver)

    @cached_property
    def _second_session(self) -> Session:
        program = replace(self._moving.inner, objective=Function.affine(self._second))
        return HighsSession(program, brief=True)

    @cached_property
    def _elastic(self) -> tuple[Program, Session]:
        free = np.full(self._whole.height, np.inf)
        program = elastic(self._whole, free, free)[0]
        return program, HighsSession(program, brief=True)
