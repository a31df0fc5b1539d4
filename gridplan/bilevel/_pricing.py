"""A leader who only sets prices: continuous variables that multiply the followers' in their costs.

Its constraints are on what the followers pay and on their duals. Each step runs only if those before
leave a gap: prices that keep the response as it is; a scan along one direction; and a proof, which
branches on the ranges of prices and quantities or, for quadratic followers, on complementarity.
"""

import heapq
import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._decision import Decision, inner_gap
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._options import Options
from gridplan.bilevel._pieces import settle
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_to_proof
from gridplan.bilevel._route import Route
from gridplan.bilevel._scaling import typical
from gridplan.bilevel._stages import Ask, Value
from gridplan.bilevel.derived._envelopes import Boxed, Envelope
from gridplan.bilevel.derived._forms import Forms
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Bounds, Function, Program, Solution

# Prices are scanned at these multiples of the followers' typical cost, and then by halving.
_SCAN, _HALVINGS = 4.0 ** np.arange(-5, 4), 12
_ROUNDS, _FEW_BOXES, _MOST_BOXES, _TRY_EVERY = 5, 100, 20_000, 16
# In scaled units, a product this close to its variable counts as equal.
_EXACT = 1e-6


def decide_prices(
    problem: Problem, direction: dict[str, Array], options: Options, ask: Ask
) -> Value[Decision]:
    """The best prices, and among those that keep their response, the ones that raise the least.

    ``direction`` has values for the prices' blocks that the leader's linear constraints allow.
    """
    clock = ask.clock
    forms, unit, program = Forms(problem, clock), problem.units.leader, problem.program
    incumbent = Incumbent(forms, clock, inner_gap(options), patient=True, strict=True, solver=None)
    incumbent.ceiling = ask.to_beat / unit
    obeying = solve(program.relaxed(), clock)
    incumbent.raise_bound(obeying.bound)
    ray = problem.columns.vector(direction) / problem.units.columns
    if not incumbent.proven:
        _try(incumbent, 0 * ray)
    if not incumbent.proven and not clock.expired:
        _close_gap(incumbent, ray, options, thorough=ask.thorough)
    if incumbent.x is None:
        return Value(None, unit * np.inf, unit * incumbent.bound)
    x = _lowest(forms, incumbent.x, Clock()).x
    objective, bound = unit * incumbent.objective, unit * min(incumbent.bound, incumbent.objective)
    route = Route("search", "the leader sets prices", forms)
    return Value(
        Decision(route, incumbent.x if x is None else x, objective, bound, None), objective, bound
    )


def _try(incumbent: Incumbent, prices: Array) -> bool:
    """Whether the response to these prices is one that some acceptable prices give."""
    x = incumbent.response(prices)
    return x is not None and incumbent.keep(_lowest(incumbent.forms, x, incumbent.clock)) < np.inf


def _scan(incumbent: Incumbent, ray: Array) -> None:
    """Raise the prices until the leader's constraints hold, and then close in on that point."""
    goal, own = incumbent.problem.follower_objective, ~incumbent.problem.leader_columns
    pull = abs(goal.hessian @ ray)[own].max(initial=0)
    if not pull:
        return
    unit, low = min(typical(goal.linear[own]), goal.magnitude) / pull, 0.0
    for high in unit * _SCAN:
        if incumbent.clock.expired or _try(incumbent, high * ray):
            break
        low = high
    else:
        return
    for _ in range(_HALVINGS):
        if incumbent.proven or incumbent.clock.expired:
            return
        middle = (low + high) / 2
        low, high = (low, middle) if _try(incumbent, middle * ray) else (middle, high)


def _close_gap(incumbent: Incumbent, ray: Array, options: Options, *, thorough: bool) -> None:
    forms, bounds, clock = incumbent.forms, incumbent.problem.program.bounds, incumbent.clock
    conditions, box = forms.conditions, np.array([bounds.lower, bounds.upper])
    if incumbent.ceiling == np.inf and incumbent.x is None:
        _scan(incumbent, ray)
    envelope = Envelope(conditions, conditions.form, incumbent.x)
    boxed, cutoff = Boxed(envelope, box), incumbent.cutoff
    for _ in range(1 if envelope.is_linear else _ROUNDS):
        incumbent.raise_bound(min(cutoff, boxed.solve(box, clock).bound))
        if incumbent.proven or clock.expired:
            return
        box = boxed.narrowed(box, cutoff, clock)
    if envelope.is_linear:
        _branch(incumbent, boxed, box, _MOST_BOXES if thorough else _FEW_BOXES)
    if not incumbent.proven and incumbent.x is None and incumbent.ceiling < np.inf:
        _scan(incumbent, ray)
    if thorough and not incumbent.proven and not clock.expired:
        form = Envelope(conditions, forms.complementary, incumbent.x).within(box)
        solve_to_proof(incumbent, form, "gurobi" if options.solver == "gurobi" else "scip")


def _branch(incumbent: Incumbent, boxed: Boxed, root: Array, most: int) -> None:
    """Best first, halving a factor of the product that is most wrong."""
    envelope, clock, factors = boxed.envelope, incumbent.clock, np.unique(boxed.envelope.factors)
    order, left, limit = itertools.count(), np.inf, incumbent.cutoff
    heap = [(incumbent.bound, next(order), root[:, factors], np.zeros(len(factors)))]
    box, visited = root.copy(), 0
    while heap and heap[0][0] < incumbent.cutoff and not clock.expired and visited < most:
        bound, _, box[:, factors], cuts = heapq.heappop(heap)
        found, visited = boxed.solve(box, clock), visited + 1
        bound = max(bound, found.bound)
        if found.x is None or bound >= incumbent.cutoff:
            left = min(left, bound)
            continue
        errors = envelope.errors(found.x)
        close = errors.max(initial=0) <= _EXACT
        if close or visited % _TRY_EVERY == 0:
            incumbent.keep(settle(incumbent.forms.conditions, found.x, clock))
            _try(incumbent, found.x[: box.shape[1]])
        if close or bound >= incumbent.cutoff:
            left = min(left, bound)
            continue
        pair = factors.searchsorted(envelope.factors[:, errors.argmax()])
        k = pair[cuts[pair].argmin()]
        (low, high), cuts = box[:, factors[k]], cuts + (np.arange(len(cuts)) == k)
        edge = (high - low) / 4 if np.isfinite(high - low) else 0
        for side in (0, 1):
            half = box[:, factors]
            half[side, k] = np.clip(found.x[factors[k]], low + edge, high - edge)
            heapq.heappush(heap, (bound, next(order), half, cuts))
    incumbent.raise_bound(min(left, limit, *(node[0] for node in heap[:1])))


def _lowest(forms: Forms, x: Array, clock: Clock) -> Solution:
    """The prices that raise the least, and the duals, under which the response in ``x`` is optimal.

    With the response held, every product is linear, and so is the program.
    """
    problem, conditions = forms.problem, forms.conditions
    limits, program, size = conditions.limits, conditions.form.program, problem.program.size
    held = np.pad(~problem.leader_columns, (0, program.size - size))
    origin = np.where(held, np.pad(x[:size], (0, program.size - size)), 0)
    slack = limits.slack(origin) > 1e-7 * (abs(limits.matrix) @ np.abs(origin[:size])).clip(min=1)
    held[conditions.duals[slack]] = True
    steps, free = program.shifted(origin), np.flatnonzero(~held)
    rows = np.flatnonzero(
        steps.rows_using(~held)
        | np.pad(problem.leader_rows, (0, steps.height - problem.program.height))
    )
    paid = np.abs((problem.units.gradients * origin[:size]) @ problem.follower_objective.hessian)
    paid = np.pad((paid + 1e-9 * (paid.max() or 1)) * problem.steering, (0, program.size - size))
    bounds = steps.bounds
    found = solve(
        Program.continuous(
            Function.affine(paid[free] * 100 / (paid.max() or 1)),
            sp.csr_array(steps.matrix[rows][:, free]),
            Bounds(
                bounds.lower[free],
                bounds.upper[free],
                bounds.row_lower[rows],
                bounds.row_upper[rows],
            ),
        ),
        clock,
    )
    if found.x is None:
        return found
    origin[free] = found.x
    return replace(found, x=origin)
