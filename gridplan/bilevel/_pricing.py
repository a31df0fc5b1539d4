"""A leader who only sets prices: continuous variables that multiply the followers' in their costs.

Its constraints are on what the followers pay and on their duals. Each step runs only if a gap is
left: prices that keep the response as it is; a scan along one direction; and a proof, which
branches on the ranges of prices and quantities or, for quadratic followers, on complementarity.
"""

import numpy as np

from gridplan.bilevel._boxes import branch
from gridplan.bilevel._decision import Decision, inner_gap
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_to_proof
from gridplan.bilevel._repricing import lowest_prices, try_prices
from gridplan.bilevel._route import Route
from gridplan.bilevel._scaling import typical
from gridplan.bilevel._stages import Ask, Value
from gridplan.bilevel.derived._envelopes import Boxed, Envelope
from gridplan.bilevel.derived._forms import Forms
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock

# Prices are scanned at these multiples of the followers' typical cost, and then by halving.
_SCAN, _HALVINGS = 4.0 ** np.arange(-5, 4), 12
_ROUNDS, _FEW_BOXES, _MOST_BOXES = 5, 100, 20_000


def decide_prices(
    problem: Problem, direction: dict[str, Array], options: Options, ask: Ask, *, guessed: bool
) -> Value[Decision]:
    """The best prices, and among those that keep their response, the ones that raise the least.

    ``direction`` has values for the prices' blocks that the leader's linear constraints allow.
    If ``guessed``, those values themselves are likely to be good.
    """
    clock = ask.clock
    forms, unit, program = Forms(problem, clock), problem.units.leader, problem.program
    incumbent = Incumbent(forms, clock, inner_gap(options), patient=True, strict=True, solver=None)
    incumbent.ceiling = ask.to_beat / unit
    obeying = solve(program.relaxed(), clock)
    incumbent.raise_bound(obeying.bound)
    ray = problem.columns.vector(direction) / problem.units.columns
    # A guess may be at a kink, where either side's response is as good for the followers.
    for share in (0, 1 - 1e-6, 1 + 1e-6) if guessed else (0,):
        if not incumbent.proven:
            try_prices(incumbent, share * ray)
    if not incumbent.proven and not clock.expired:
        _close_gap(incumbent, ray, options, thorough=ask.thorough)
    if incumbent.x is None:
        return Value(None, unit * np.inf, unit * incumbent.bound)
    x = lowest_prices(forms, incumbent.x, Clock()).x
    objective, bound = unit * incumbent.objective, unit * min(incumbent.bound, incumbent.objective)
    route = Route("search", "the leader sets prices", forms)
    return Value(
        Decision(route, incumbent.x if x is None else x, objective, bound, None), objective, bound
    )


def bound_prices(problem: Problem, ask: Ask) -> float:
    """A bound alone, for a leader who may also move right-hand sides within ranges."""
    conditions, unit = Forms(problem, ask.clock).conditions, problem.units.leader
    envelope = Envelope(conditions, conditions.form, None)
    boxed = Boxed(envelope, envelope.whole)
    return unit * boxed.closed_in(ask.to_beat / unit, _ROUNDS, ask.clock)[1]


def _scan(incumbent: Incumbent, ray: Array) -> None:
    """Raise the prices until the leader's constraints hold, and then close in on that point."""
    goal, own = incumbent.problem.follower_objective, ~incumbent.problem.leader_columns
    pull = abs(goal.hessian @ ray)[own].max(initial=0)
    if not pull:
        return
    unit, low = min(typical(goal.linear[own]), goal.magnitude) / pull, 0.0
    for high in unit * _SCAN:
        if incumbent.clock.expired or try_prices(incumbent, high * ray):
            break
        low = high
    else:
        return
    for _ in range(_HALVINGS):
        if incumbent.proven or incumbent.clock.expired:
            return
        middle = (low + high) / 2
        low, high = (low, middle) if try_prices(incumbent, middle * ray) else (middle, high)


def _close_gap(incumbent: Incumbent, ray: Array, options: Options, *, thorough: bool) -> None:
    forms, conditions, clock = incumbent.forms, incumbent.forms.conditions, incumbent.clock
    if incumbent.ceiling == np.inf and incumbent.x is None:
        _scan(incumbent, ray)
    envelope = Envelope(conditions, conditions.form, incumbent.x)
    boxed = Boxed(envelope, envelope.whole)
    box, bound = boxed.closed_in(incumbent.cutoff, 1 if envelope.is_linear else _ROUNDS, clock)
    incumbent.raise_bound(bound)
    if incumbent.proven or clock.expired:
        return
    if envelope.is_linear:
        branch(incumbent, boxed, box, _MOST_BOXES if thorough else _FEW_BOXES)
    if not incumbent.proven and incumbent.x is None and incumbent.ceiling < np.inf:
        _scan(incumbent, ray)
    if thorough and not incumbent.proven and not clock.expired:
        form = Envelope(conditions, forms.complementary, incumbent.x).within(box)
        solve_to_proof(incumbent, form, "gurobi" if options.solver == "gurobi" else "scip")
