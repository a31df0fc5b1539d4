"""A follower's objective may not exceed its dual's: one row replaces its complementarity.

The row multiplies the leader's variables by duals. That is linearised exactly for discrete ones,
and leaves a program that is not convex for continuous ones.
"""

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_or_hand_over, solve_to_proof
from gridplan.bilevel._warm_start import warm_start
from gridplan.bilevel.derived._conditions import Conditions
from gridplan.bilevel.derived._duality import with_no_gap
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._forms import Forms
from gridplan.bilevel.derived._linearisation import linearised, with_known_gates_as_rows
from gridplan.bilevel.methods import _search
from gridplan.solvers._labels import Origin
from gridplan.solvers._products import Products

# Seconds given to a program that is not convex or has an unbounded relaxation. Branching seldom
# closes the last of its gap, since the program has no interior.
_STALLED = 5.0


def objection(problem: Problem) -> str | None:
    return None


def run(incumbent: Incumbent, options: Options) -> None:
    problem, solver = incumbent.problem, options.solver or "scip"
    curved = problem.steering.any() or problem.is_game
    if curved:
        warm_start(incumbent, options.solver)
    form = reformulate(incumbent.forms, incumbent.objective)
    if problem.has_cones and _search.objection(problem):
        solve_to_proof(incumbent, form, solver)
        return
    before, stalling = incumbent.bound, curved or incumbent.bound == -np.inf
    seconds = min(_STALLED, incumbent.clock.remaining / 2) if stalling else np.inf
    solve_or_hand_over(incumbent, form, solver, seconds)
    # A decision that leaves no point strictly inside a cone may have no duals, and so be missed.
    if problem.has_cones and options.rigorous and not incumbent.forms.needs_duals:
        incumbent.bound = before
        incumbent.failure = None if incumbent.proven else "cannot see decisions without duals"


def reformulate(forms: Forms, worst: float = np.inf) -> Form:
    conditions = forms.conditions
    if forms.problem.steering.any():
        conditions = conditions.on(_in_line(conditions, forms.cut))
    form = with_known_gates_as_rows(linearised(with_no_gap(conditions)))
    return forms.with_bounded_factors(form, worst)


def _in_line(conditions: Conditions, form: Form) -> Form:
    """Each cone's dual points against its primal.

    A gap of zero implies that, but a gap of one tolerance allows an angle of its square root.
    """
    limits, cones = conditions.limits, conditions.limits.cones
    tails, heads = cones.members[cones.tails], cones.head_columns[cones.cone[cones.tails]]
    row, ones = np.arange(len(tails)), np.ones(len(tails))
    products = Products(row, limits.anchors[heads], conditions.duals[tails], ones)
    products += Products(row, limits.anchors[tails], conditions.duals[heads], ones)
    nothing = sp.csr_array((len(tails), form.program.size))
    return form.with_rows(Origin(limits.names, tails, "-direction"), nothing, 0, 0, products)
