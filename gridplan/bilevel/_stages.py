"""Search in two stages: a relaxation proposes discrete decisions, and the caller values each one.

That suits a problem which is hard to write for all decisions at once, and easy for any one of them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeAlias, TypeVar

import numpy as np
import xarray as xr

from gridplan._errors import InfeasibleError, SolverError
from gridplan.bilevel._decision import Decision, inner_gap, start
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem, UnboundedError
from gridplan.bilevel._response import out_of_time
from gridplan.bilevel._route import Route
from gridplan.bilevel.derived._forms import Forms
from gridplan.bilevel.methods import _search
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import choose, solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Solution

_T = TypeVar("_T", covariant=True)
# A bound on a range of decisions costs as much as valuing one, so short searches do without.
_SHORT = 12


class GaveUpError(SolverError):
    """Without a time limit, the search found nothing before its patience ended."""


@dataclass(frozen=True)
class Value(Generic[_T]):
    """The best that was found under a decision, if anything, and a bound. Both are as written."""

    result: _T | None
    objective: float
    bound: float


@dataclass(frozen=True)
class Ask:
    """Nothing is of interest unless it beats an objective. Unless ``thorough``, a gap may stay."""

    clock: Clock
    to_beat: float
    thorough: bool


Blocks: TypeAlias = dict[str, xr.DataArray]


class Valuer(Protocol[_T]):
    """``first`` masks the integers that a range of decisions must have settled to get a bound."""

    @property
    def first(self) -> Mapping[str, Array]: ...

    def value(self, decision: Blocks, ask: Ask) -> Value[_T]: ...

    def bound(self, greatest: Blocks, ask: Ask) -> float | None:
        """For all decisions whose integers are at most these, if one is known."""


def decide_in_stages(
    relaxation: Problem,
    valuer: Valuer[_T],
    clock: Clock,
    options: Options,
    watch: Callable[[float, float], None],
) -> tuple[_T, float]:
    """The best result and the proven bound. ``relaxation`` has one level, and flatters no less."""
    forms, unit = Forms(relaxation, clock), relaxation.units.leader
    program = forms.relaxation.program
    linear = choose(program, None) == "highs"
    solver = choose(program, options.solver, duals=False)
    incumbent = _Valued[_T](
        forms,
        clock,
        inner_gap(options),
        patient=options.time_limit is not None,
        strict=True,
        solver=None,
        watch=lambda best, bound: watch(unit * best, unit * bound),
    )
    incumbent.valuer, incumbent.known, incumbent.open = valuer, {}, {}
    incumbent.first = relaxation.columns.vector(valuer.first)[relaxation.program.integer] > 0
    start(incumbent)
    if (linear or options.solver) and not incumbent.proven and not incumbent.clock.expired:
        half = incumbent.clock.within(incumbent.clock.remaining / 2)
        found = solve(
            program,
            half,
            solver,
            duals=False,
            bounded=incumbent.relaxation_is_bounded,
            gap=incumbent.gap,
            watch=lambda _, bound: incumbent.report(bound=bound),
        )
        if found.x is not None:
            incumbent.offer(found.x)
        incumbent.raise_bound(min(found.bound, incumbent.objective))
    everywhere = incumbent.bound
    if not incumbent.proven and not incumbent.clock.expired:
        _search.explore(incumbent, relaxed=linear)
    incumbent.close(everywhere)
    if incumbent.result is not None:
        return incumbent.result, unit * incumbent.bound
    if incumbent.bound == np.inf:
        raise InfeasibleError("No decision of the leader has a response that it may accept.")
    if incumbent.limit.expired:
        raise out_of_time(clock)
    if incumbent.clock.expired:
        raise GaveUpError("No decision was found in the time that a search is given.")
    raise SolverError("The search failed numerically. Try another method or solver.")


def decide_rest(problem: Problem, decide: Callable[[], Decision], clock: Clock) -> Value[Decision]:
    """The value of what is left to decide. With nothing left, one response settles it."""
    unit = problem.units.leader
    if not problem.leader_columns.any():
        forms = Forms(problem, clock)
        incumbent = Incumbent(forms, clock, 0.0, patient=True, strict=True, solver=None)
        bound, objective = (
            unit * incumbent.offer(np.zeros(problem.program.size)),
            unit * incumbent.objective,
        )
        if incumbent.x is None:
            return Value(None, objective, bound)
        found = Decision(
            Route("search", "no decision is left", forms), incumbent.x, objective, bound, None
        )
        return Value(found, objective, bound)
    try:
        found = decide()
    except InfeasibleError:
        return Value(None, unit * np.inf, unit * np.inf)
    except UnboundedError:
        raise
    except (SolverError, KeyboardInterrupt) as error:
        if isinstance(error, KeyboardInterrupt) and not clock.interrupt.is_set():
            raise
        return Value(None, unit * np.inf, unit * -np.inf)
    return Value(found, found.objective, found.bound)


class _Valued(Incumbent, Generic[_T]):
    """Proofs are put off until the best decision is known, which makes most of them short.

    Until then a decision that is left ``open``, with its bound, counts as settled for the search.
    """

    valuer: Valuer[_T]
    known: dict[bytes, float]
    open: dict[bytes, tuple[float, Array]]
    result: _T | None = None

    @property
    def clock(self) -> Clock:
        """Showing that no decision works may take as long as listing them all."""
        return self.limit.within(self._patience.remaining)

    def offer(self, x: Array, clock: Clock | None = None) -> float:
        """Returns the decision's bound."""
        program = self.problem.program
        x = np.where(program.integer, x[: program.size].round(), 0) + 0.0
        key, matrix, bounds = x[program.integer].tobytes(), program.matrix, program.bounds
        if key not in self.known:
            if (clock := clock or self.clock).expired:
                return -np.inf
            whole, sums = ~program.rows_using(~program.integer), matrix @ x
            if ((sums < bounds.row_lower - 1e-6) | (sums > bounds.row_upper + 1e-6))[whole].any():
                return np.inf
            self.known[key] = self._value(x, clock, thorough=False)
            if self.known[key] < self.cutoff:
                self.open[key], self.known[key] = (self.known[key], x), np.inf
        return self.known[key]

    def relax(self, spans: Sequence[range], clock: Clock) -> Solution:
        found, unit = super().relax(spans, clock), self.problem.units.leader
        if len(self.known) <= _SHORT or not found.bound < self.cutoff < np.inf:
            return found
        x = np.zeros(self.problem.program.size)
        x[self.problem.program.integer] = self.choices.box(spans)[1]
        bound = self.valuer.bound(self.problem.solution(x), Ask(clock, unit * self.cutoff, False))
        return found if bound is None else replace(found, bound=max(found.bound, bound / unit))

    def close(self, floor: float) -> None:
        """Settle what is open, the most promising first. No decision is below the floor."""
        for key, (bound, x) in sorted(self.open.items(), key=lambda item: item[1][0]):
            if max(bound, floor) < self.cutoff and not self.clock.expired:
                self.open[key] = (max(bound, self._value(x, self.clock, thorough=True)), x)
        self.bound = max(floor, min(self.bound, self._least_open))

    def report(self, best: float = np.inf, bound: float = -np.inf) -> None:
        self._watch(self.objective, min(max(bound, self.bound), self._least_open))

    @property
    def _least_open(self) -> float:
        return min((bound for bound, _ in self.open.values()), default=np.inf)

    def _value(self, x: Array, clock: Clock, *, thorough: bool) -> float:
        unit = self.problem.units.leader
        value = self.valuer.value(
            self.problem.solution(x), Ask(clock, unit * self.cutoff, thorough)
        )
        if value.result is not None and value.objective / unit < self.objective:
            self.x, self.objective, self.result = x, value.objective / unit, value.result
            self.report()
        return value.bound / unit
