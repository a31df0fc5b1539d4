"""Complementarity through one binary for each inequality: a mixed-integer linear program."""

import numpy as np

from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_once, solve_or_hand_over
from gridplan.bilevel._warm_start import warm_start
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._forms import Forms
from gridplan.bilevel.derived._linearisation import switched
from gridplan.bilevel.methods import _sos1
from gridplan.bilevel.methods._big_m_values import BigM
from gridplan.solvers._choice import choose
from gridplan.solvers._labels import Origin
from gridplan.solvers._program import absolute_gap


def objection(problem: Problem) -> str | None:
    return _sos1.objection(problem)


def run(incumbent: Incumbent, options: Options) -> BigM:
    """Returns the values that were used last."""
    big_m = BigM.derived(incumbent.forms, options.big_m)
    if options.solver is not None:
        choose(reformulate(incumbent.forms, big_m).program, options.solver, duals=False)
    warm_start(incumbent, options.solver)
    if incumbent.bound == np.inf:
        return big_m
    return _until_proven(incumbent, big_m.around(incumbent.x), options.solver).around(incumbent.x)


def _until_proven(incumbent: Incumbent, big_m: BigM, solver: str | None) -> BigM:
    """With an assumed value the solver's bound proves nothing, and only the relaxation's stands."""
    best = np.inf
    while not big_m.proven.all():
        if incumbent.clock.expired or incumbent.proven:
            return big_m
        program = reformulate(incumbent.forms, big_m).program
        found, value = solve_once(incumbent, program, incumbent.clock, solver, exact=False)
        slack = 100 * absolute_gap(value, incumbent.gap)
        if found.x is None:
            if found.status == "stopped":
                continue
            reached, failure = ~big_m.proven, "found no point"
        elif not np.isfinite(value) or value > found.objective + slack:
            incumbent.failure = "let a binary's tolerance leak through a large bound"
            return big_m
        elif value >= best - slack / 100:  # Wider bounds gave nothing, so the earlier point stands.
            return big_m
        else:
            assert incumbent.x is not None
            best, failure = value, "reached its bounds however wide"
            reached = big_m.reached(found.x) | big_m.reached(incumbent.x)
        if not reached.any():
            return big_m
        if (wider := big_m.widened(reached)) is None:
            incumbent.failure = failure
            return big_m
        big_m = wider.around(incumbent.x)

    solve_or_hand_over(incumbent, reformulate(incumbent.forms, big_m), solver)
    return big_m


def reformulate(forms: Forms, big_m: BigM) -> Form:
    """A binary of one holds the slack at zero, and one of zero the dual."""
    form, limits = big_m.applied(), forms.conditions.limits
    gates, (slacks, duals) = form.program.gates, form.program.exclusive.T
    names, picked = limits.names, np.flatnonzero(limits.side)
    form = form.having(gates=gates[:0], exclusive=form.program.exclusive[:0])
    form, binding = form.with_columns(Origin(names, picked, "-binding"), 0, 1, integer=True)
    one = np.ones(len(picked), int)
    form = switched(
        form, np.column_stack([slacks, binding, one]), names, picked, "-complementarity"
    )
    form = switched(form, np.column_stack([duals, binding, 0 * one]), names, picked, "-dual-bound")
    form = switched(form, gates, form.columns, gates[:, 0], "-bound")
    return forms.with_bounded_factors(form)
