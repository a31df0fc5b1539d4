"""The ways to a plan that meets the standard, and how `auto` combines them."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridplan._errors import GridplanError, InfeasibleError, SolverError
from gridplan.bilevel._decision import inner_gap
from gridplan.bilevel._options import Options
from gridplan.bilevel._response import out_of_time
from gridplan.bilevel.benders._benders import Goal, StoppedError
from gridplan.bilevel.interface._result import BilevelResult
from gridplan.bilevel.interface._solving import solve_bilevel, solve_relaxation
from gridplan.case._standard import Standard
from gridplan.planners._decomposed import Decomposed
from gridplan.planners.adequacy._exact import bilevel_model
from gridplan.planners.adequacy._floor import freely_built, search_floor
from gridplan.planners.adequacy._search import Search
from gridplan.planners.adequacy._trimming import trim
from gridplan.planners.adequacy._voll import overbuild, search_voll
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock

SEARCHES, EXACT = ("investment-floor", "planning-voll"), ("sos1", "big-m", "strong-duality")
# Up to so many columns in all scenarios, every search is run to the end and to full precision.
_SMALL = 25_000
# Up to so many loads that can be lost, the exact model or its relaxation gets so many seconds.
_FEW_LOADS, _EXACT_SECONDS = 300, 5.0
_COARSE = 1e-4


@dataclass(frozen=True)
class Found:
    """``losing`` has, for each scenario, those of its sheddable loads that go unserved."""

    x: Array
    losing: list[Array]
    cost: float
    bound: float
    assumed: bool = False
    history: dict[str, Any] = field(default_factory=dict)


def searching(
    run: Decomposed, standard: Standard, check: str = "all", ties: str = "arbitrary"
) -> Found:
    search, method = Search(run, standard), run.study.solving.method
    try:
        search.checking = method != "investment-floor" or (
            check == "all" and bool(run.benders.points)
        )
        search.recall()
        search.begin("start")
        if method == "investment-floor":
            run.start()
            search.fewest = ties == "fewest-hours"
            search_floor(search, every=check == "all")
        else:
            _combined(search, everything=method == "auto")
        if search.best is None:
            _last_resorts(search)
    except StoppedError:
        # Whatever was meant to count, any plan that meets the standard is better than none.
        search.fewest = False
        for point in run.benders.points:
            search.consider(point)
        if search.best is None:
            raise out_of_time(run.study.clock) from None
    if (best := search.best) is None:
        raise _unattainable(search, proven=search.bound == np.inf)
    losing = [own.above for own in best.excess]
    return Found(best.x, losing, best.cost, search.proven_bound, history=search.history())


def _combined(search: Search, *, everything: bool) -> None:
    run, benders = search.run, search.benders
    columns = run.scenarios.columns * run.study.inputs.size("scenario")
    small, gap = columns <= _SMALL, inner_gap(run.study.solving)
    run.start()
    if small and everything:
        # First, so that it takes the very steps that it would on its own.
        search.best, known = None, search.best
        search_floor(search, every=True)
        search.checking = True
        for point in benders.points if known or search.best is None else ():
            search.consider(point)
    if search.proven:
        return
    overbuild(search)
    worked = search_voll(search, gap if small else max(gap, _COARSE))
    if search.proven or not everything:
        return
    if not small and worked:
        _try_floor(search)
    elif not small:
        search_floor(search, every=True)
        search.checking = True
    loads = np.count_nonzero(run.study.inputs.sheddable)
    if loads <= _FEW_LOADS:
        _relax(search)
    if loads <= _FEW_LOADS / 6 and not search.proven:
        _try_exact(search)
    budget = int(np.clip(2e6 / columns, 10, 300))
    if not search.proven:
        trim(search, budget, gap if small else _COARSE / 10)
        _use_ties(search, 6 if small else 2)


def _last_resorts(search: Search) -> None:
    """Free investment; none at all, which may keep power at home; and the exact model if small."""
    run, benders = search.run, search.benders
    if (free := freely_built(search)) is not None:
        search.consider(free, fewest=True)
    if search.best is None and not benders.first.height:
        search.begin("least investment")
        search.consider(benders.evaluate(benders.first.bounds.lower), fewest=True)
    few = np.count_nonzero(run.study.inputs.sheddable) <= _FEW_LOADS
    if search.best is None and search.bound < np.inf and few:
        _try_exact(search)


def _try_exact(search: Search) -> None:
    run, benders = search.run, search.benders
    search.begin("exact model")
    try:
        result = _solved(run, Options("sos1"), benders.clock.within(_EXACT_SECONDS))
    except InfeasibleError:
        search.bound = np.inf if search.best is None else search.bound
    except SolverError:
        return
    except KeyboardInterrupt:  # It had no point of its own at Ctrl-C, but the search may have.
        raise StoppedError from None
    else:
        search.bound = max(search.bound, -result.bound)
        search.consider(benders.evaluate(run.decision(result.solution)), fewest=True)


def _try_floor(search: Search) -> None:
    """A floor at the best plan's investment is about the highest that can give a cheaper plan."""
    assert search.best is not None
    search.begin("investment floor", search.best.investment)
    search.benders.minimise(Goal(floor=search.best.investment), 10 * _COARSE, ceiling=search.cost)


def _use_ties(search: Search, tries: int) -> None:
    """Bisect among the cheaper plans that just fail, which another dispatch may save."""
    near = [p for p in search.benders.points if p.cost < search.cost and search.strain(p) < 1.25]
    for _ in range(tries):
        near = sorted((p for p in near if p.cost < search.cost), key=lambda point: point.cost)
        front = [
            p
            for k, p in enumerate(near)
            if all(search.strain(p) < search.strain(q) for q in near[:k])
        ]
        if not front:
            return
        point = front[len(front) // 2]
        if not search.consider(point, fewest=True):
            near = [p for p in near if search.strain(p) < search.strain(point)]


def _relax(search: Search) -> None:
    """The high-point relaxation gives a better bound, and sometimes the optimum."""
    run, clock = search.run, search.benders.clock
    search.begin("high-point relaxation")
    options = Options(gap=inner_gap(run.study.solving) / 2)
    clock = clock.within(min(_EXACT_SECONDS, clock.remaining / 2))
    try:
        relaxed = solve_relaxation(bilevel_model(run.scenarios)._hierarchy, options, clock)
    except (InfeasibleError, SolverError):
        return
    search.bound = max(search.bound, -relaxed.bound)
    if relaxed.solution:
        search.consider(search.benders.evaluate(run.decision(relaxed.solution)), fewest=True)


def _solved(run: Decomposed, options: Options, clock: Clock) -> BilevelResult:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The result is verified")
        model = bilevel_model(run.scenarios)
        return solve_bilevel(model._hierarchy, replace(options, progress=False), clock)


def exactly(run: Decomposed) -> Found:
    sheddable = run.study.inputs.sheddable
    run.study.progress.stage = run.study.solving.method
    try:
        result = _solved(run, run.study.solving, run.study.clock)
    except InfeasibleError:
        assert run.scenarios.standard is not None
        search = Search(run, run.scenarios.standard)
        with suppress(StoppedError):
            run.start()
            freely_built(search)
            raise _unattainable(search, proven=True) from None
        raise
    chosen = (
        result.solution["losing"].values > 0.5 if "losing" in result.solution else 0 * sheddable
    )
    losing = [np.flatnonzero(own[able]) for own, able in zip(chosen, sheddable, strict=True)]
    assumed = not all(block["proven"].all() for block in result.big_m.values())
    return Found(run.decision(result.solution), losing, -result.objective, -result.bound, assumed)


def _unattainable(search: Search, *, proven: bool) -> GridplanError:
    safest = min(search.benders.points, key=lambda point: (search.strain(point), point.operation))
    if safest.cost == np.inf:
        return SolverError("Benders decomposition failed numerically. Look for extreme values.")
    where = search.standard.breaches(search.run.study.inputs, search.hours(safest))
    verdict = (
        "No investment meets" if proven else "No investment was found, even if free, that meets"
    )
    return InfeasibleError(
        f"{verdict} the standard. The safest plan loses load at {where}. "
        "Offer plant or lines there, raise their capacity_max or voll, or raise lole."
    )
