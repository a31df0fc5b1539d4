"""A first decision and a first bound for the methods that branch."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gridplan.bilevel._choices import MOST_LISTED, objection_to_listing
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._local import improve
from gridplan.bilevel._screening import screening
from gridplan.solvers._choice import has_lower_limit, is_continuous, solve
from gridplan.solvers._convexity import is_convex
from gridplan.solvers._program import Function


def warm_start(incumbent: Incumbent, solver: str | None) -> None:
    """Branching on pairs is slow to find any decision in a large problem, and may never end."""
    incumbent.hopeless = True
    _blends(incumbent, solver)
    problem = incumbent.problem
    listable = not (problem.steering.any() or objection_to_listing(problem))
    if incumbent.x is not None and listable and incumbent.choices.count > MOST_LISTED:
        with screening(incumbent) as screen:
            improve(screen)


def _blends(incumbent: Incumbent, solver: str | None) -> None:
    """What is best for the leader, which gives the bound, for the followers, and in between."""
    problem, program = incumbent.problem, incumbent.forms.relaxation.program
    if not is_convex(program):
        return
    own = np.pad(~problem.leader_columns, (0, program.size - problem.program.size))
    follower = problem.follower_objective.padded(program.size)
    inside = sp.diags_array(own, dtype=float)
    paying = np.where(own, follower.linear, program.objective.linear)
    other = Function(paying, sp.csr_array(follower.hessian @ inside), program.objective.constant)
    for share in (0.0,) if problem.is_game else (0.0, 1.0, 0.5):
        if incumbent.proven or incumbent.clock.expired:
            return
        blend = replace(program, objective=(1 - share) * program.objective + share * other)
        if share and not is_continuous(blend) and not has_lower_limit(blend, incumbent.clock):
            continue
        # A solver that was asked for takes these too, if it is able to.
        able = (
            solver
            if solver == "gurobi" or (solver == "scip" and not is_continuous(blend))
            else None
        )
        clock = incumbent.clock.within(incumbent.clock.remaining / 2)
        found = solve(blend, clock, able, gap=incumbent.gap)
        if found.x is not None:
            incumbent.offer(found.x)
        if share == 0:
            incumbent.raise_bound(found.bound)
