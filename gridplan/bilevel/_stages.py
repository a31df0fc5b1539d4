"""Search in two stages: a relaxation proposes discrete decisions, and the caller values each one.

That suits a problem which is hard to write for all decisions at once, and easy for any one of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import xarray as xr

from gridplan._errors import InfeasibleError, SolverError
from gridplan.bilevel._decision import inner_gap, start
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_once
from gridplan.bilevel._response import out_of_time
from gridplan.bilevel.derived._forms import Forms
from gridplan.bilevel.methods import _search
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import choose
from gridplan.solvers._clock import Clock

_T = TypeVar("_T")


@dataclass(frozen=True)
class Value(Generic[_T]):
    """The best that was found under a decision, if anything, and a bound. Both are as written."""

    result: _T | None
    objective: float
    bound: float


# Takes a decision, the objective that it has to beat to be of interest, and a clock.
Valuer: TypeAlias = Callable[[dict[str, xr.DataArray], float, Clock], Value[_T]]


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
    incumbent = _Valued(
        forms,
        clock,
        inner_gap(options),
        patient=options.time_limit is not None,
        strict=True,
        solver=None,
        watch=lambda best, bound: watch(unit * best, unit * bound),
    )
    incumbent.valuer, incumbent.known, incumbent.hopeless = valuer, {}, True
    start(incumbent)
    if (linear or options.solver) and not incumbent.proven and not incumbent.clock.expired:
        half = incumbent.clock.within(incumbent.clock.remaining / 2)
        found, _ = solve_once(incumbent, program, half, solver, exact=False)
        incumbent.raise_bound(min(found.bound, incumbent.objective))
    if not incumbent.proven and not incumbent.clock.expired:
        _search.explore(incumbent, relaxed=linear)
    if incumbent.result is not None:
        return incumbent.result, unit * incumbent.bound
    if incumbent.bound == np.inf:
        raise InfeasibleError("No decision of the leader has a response that it may accept.")
    if incumbent.clock.expired:
        raise out_of_time(clock)
    raise SolverError("The search failed numerically. Try another method or solver.")


class _Valued(Incumbent, Generic[_T]):
    valuer: Valuer[_T]
    known: dict[bytes, float]
    result: _T | None = None

    def offer(self, x: Array, clock: Clock | None = None) -> float:
        """Returns the decision's bound."""
        program, unit = self.problem.program, self.problem.units.leader
        x = np.where(program.integer, x[: program.size].round(), 0) + 0.0
        key, matrix, bounds = x[program.integer].tobytes(), program.matrix, program.bounds
        if key in self.known:
            return self.known[key]
        whole, sums = ~program.rows_using(~program.integer), matrix @ x
        if ((sums < bounds.row_lower - 1e-6) | (sums > bounds.row_upper + 1e-6))[whole].any():
            return np.inf
        clock = clock or self.clock
        value = self.valuer(self.problem.solution(x), unit * self.cutoff, clock)
        if value.result is not None and value.objective / unit < self.objective:
            self.x, self.objective, self.result = x, value.objective / unit, value.result
            self.report()
        if not clock.expired:
            self.known[key] = value.bound / unit
        return value.bound / unit
