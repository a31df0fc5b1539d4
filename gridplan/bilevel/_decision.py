"""The leader's best decision: run a method, and say what is proven."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gridplan._errors import InfeasibleError, SolverError
from gridplan.bilevel._choices import objection_to_listing
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._response import out_of_time
from gridplan.bilevel._route import METHODS, Route
from gridplan.bilevel.methods._big_m_values import BigM
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import GRACE, Clock


@dataclass(frozen=True)
class Decision:
    """The best decision found, with the response it was valued at.

    ``x`` is in the columns of ``route.forms``. The objective and the bound are as written.
    """

    route: Route
    x: Array
    objective: float
    bound: float
    big_m: BigM | None

    @property
    def problem(self) -> Problem:
        return self.route.forms.problem

    @property
    def solution(self) -> dict[str, xr.DataArray]:
        return self.problem.solution(self.x)

    @property
    def dual(self) -> dict[str, xr.DataArray]:
        """Empty unless the choice among the duals matters."""
        duals = self.route.forms.written_duals(self.x)
        return {} if duals is None else self.problem.rows.labelled(duals)

    @property
    def assumed(self) -> bool:
        """Whether a big-M was used that is not proven."""
        return self.big_m is not None and not self.big_m.proven.all()


def decide(
    route: Route,
    clock: Clock,
    options: Options,
    *,
    strict: bool = True,
    watch: Callable[[float, float], None] = lambda best, bound: None,
) -> Decision:
    """Solve until the gap is proven or the clock expires.

    Without a time limit, a proof that looks hopeless is given up after a few minutes.
    """
    problem, unit = route.forms.problem, route.forms.problem.units.leader
    incumbent = Incumbent(
        route.forms,
        clock,
        inner_gap(options),
        patient=options.time_limit is not None,
        strict=strict,
        solver=options.solver if route.method == "search" else None,
        watch=lambda best, bound: watch(unit * best, unit * bound),
    )
    bounds = problem.program.bounds
    if (bounds.lower > bounds.upper + 1e-7).any():
        raise InfeasibleError("A variable has no value within its bounds.")
    if problem.program.integer.any() and not objection_to_listing(problem) and not problem.is_game:
        if not incumbent.choices.count:
            raise InfeasibleError("The leader's constraints allow no decision.")
        start(incumbent)
    big_m = METHODS[route.method].run(incumbent, options)
    if (
        incumbent.failure
        and not incumbent.clock.expired
        and (spare := route.spare(incumbent.failure))
    ):
        route, incumbent.hopeless, incumbent.failure = spare, False, None
        solver = options.solver if options.solver == "gurobi" else None
        big_m = METHODS[route.method].run(incumbent, replace(options, solver=solver))
    if incumbent.x is None:
        if incumbent.bound == np.inf:
            raise InfeasibleError("No decision of the leader has a response that it may accept.")
        if incumbent.clock.expired:
            raise out_of_time(clock)
        raise SolverError(
            f"Method {route.method!r} failed numerically. Try another method or solver."
        )
    return Decision(route, incumbent.x, unit * incumbent.objective, unit * incumbent.bound, big_m)


def inner_gap(options: Options) -> float:
    """Half the gap is left for the rounding between one solve and the next."""
    return max(options.gap / 2, 1e-9)


def start(incumbent: Incumbent) -> None:
    """Hold the cheapest decision and a bound, so that even a short time limit has a result.

    The decision takes one cold solve, as the caller's final check will: that time is set aside.
    """
    choices, grace = incumbent.choices, incumbent.limit.shifted(GRACE)
    _ = incumbent.forms.relaxation  # Derived before two threads need its parts.
    own = replace(grace, interrupt=threading.Event())
    with ThreadPoolExecutor(1) as pool:
        root = pool.submit(incumbent.relax, choices.everything, own)
        try:
            started, cheapest = time.monotonic(), incumbent.decisions((0,) * len(choices.sizes))
            incumbent.offer(cheapest, incumbent.limit.share(0.5))
            incumbent.limit = incumbent.limit.shifted(-1.2 * (time.monotonic() - started))
            while not (incumbent.limit.shifted(GRACE).expired or wait([root], 0.05).done):
                pass
        finally:
            own.interrupt.set()
    incumbent.raise_bound(root.result().bound)
    incumbent.relaxation_is_bounded = incumbent.bound > -np.inf
    if (values := root.result().x) is not None and not incumbent.clock.expired:
        incumbent.offer(incumbent.decisions(choices.nearest(values)))
