"""A leader who only sets prices: continuous variables that multiply the followers' in their costs.

Its constraints are on what the followers pay and on their duals. Three steps settle it, and each
runs only if those before leave a gap: prices that leave the response as it is, a scan along one
direction, and branching on complementarity within bounds that the duality gap makes narrow.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._decision import Decision, inner_gap
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_to_proof
from gridplan.bilevel._route import Route
from gridplan.bilevel._scaling import typical
from gridplan.bilevel._stages import Value
from gridplan.bilevel.derived._envelopes import narrowed, with_envelopes
from gridplan.bilevel.derived._forms import Forms
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Bounds, Function, Program, Solution

# Prices are scanned at these multiples of the followers' typical cost, and then by halving.
_SCAN, _HALVINGS = 4.0 ** np.arange(-5, 4), 12


def decide_prices(
    problem: Problem, direction: dict[str, Array], options: Options, to_beat: float, clock: Clock
) -> Value[Decision]:
    """The best prices, and among those that keep their response, the ones that raise the least.

    ``direction`` has values for the prices' blocks that the leader's linear constraints allow.
    """
    forms, unit, program = Forms(problem, clock), problem.units.leader, problem.program
    incumbent = Incumbent(forms, clock, inner_gap(options), patient=True, strict=True, solver=None)
    incumbent.ceiling = to_beat / unit
    obeying = solve(program.relaxed(), clock)
    incumbent.raise_bound(obeying.bound)
    ray = problem.columns.vector(direction) / problem.units.columns
    if not incumbent.proven:
        _try(incumbent, 0 * ray)
    if not incumbent.proven and incumbent.x is None and problem.steering.any():
        narrowed(incumbent.forms, incumbent.cutoff, None, clock, incumbent.raise_bound)
        if not incumbent.proven:
            _scan(incumbent, ray)
    if not incumbent.proven and not clock.expired:
        _prove(incumbent, "gurobi" if options.solver == "gurobi" else "scip")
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


def _prove(incumbent: Incumbent, solver: str) -> None:
    forms, clock = incumbent.forms, incumbent.clock
    box = narrowed(forms, incumbent.cutoff, incumbent.x, clock, incumbent.raise_bound)
    if not incumbent.proven and not clock.expired:
        form = with_envelopes(forms.conditions, forms.complementary, box, incumbent.x)
        solve_to_proof(incumbent, form, solver)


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
