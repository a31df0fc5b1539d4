"""From checked options to a verified result."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from gridplan._errors import InfeasibleError, SolverError
from gridplan.bilevel._certificate import Certificate
from gridplan.bilevel._choices import MOST_LISTED
from gridplan.bilevel._conditioning import conditioned
from gridplan.bilevel._decision import Decision, decide
from gridplan.bilevel._hierarchy import Hierarchy
from gridplan.bilevel._options import Options, unproven
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._route import Route, choose_route
from gridplan.bilevel._statement import Statement
from gridplan.bilevel.derived._forms import Forms
from gridplan.bilevel.interface._checks import checked
from gridplan.bilevel.interface._diagnosis import explained
from gridplan.bilevel.interface._result import BilevelResult, Relaxation
from gridplan.bilevel.interface._verification import Reaction
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._compile import Numbering
from gridplan.solvers._program import relative_gap
from gridplan.solvers._progress import Progress


def solve_bilevel(
    hierarchy: Hierarchy, options: Options, clock: Clock | None = None
) -> BilevelResult:
    clock = clock or Clock.lasting(options.time_limit)
    with Progress(options.progress) as progress, clock.catching_interrupt():
        statement, problem = checked(hierarchy)
        problem = conditioned(problem)

        def attempt(route: Route, options: Options) -> BilevelResult:
            progress.stage = route.method
            decision = decide(route, clock, options, strict=False, watch=progress.update)
            progress.stage = "verifying"
            return _verified(hierarchy, statement, decision, options)

        with explained(statement, problem):
            route = choose_route(problem, options, clock, MOST_LISTED)
            result = attempt(route, options)
            spare = replace(route, method=result.method).spare("failed its certificate")
            if not result.certificate.passed and spare and not clock.expired:
                result = attempt(spare, replace(options, solver=None))
    if not result.certificate.passed:
        raise SolverError(
            f"The result could not be verified: its certificate {result.certificate}. "
            "Look for extreme values in the model, or try another method or solver."
        )
    if result.status != "optimal" and options.time_limit is None and not clock.interrupt.is_set():
        assumed = not all(block["proven"].all() for block in result.big_m.values())
        warnings.warn(f"The result is verified, but {unproven(result.gap, assumed)}", stacklevel=4)
    return result


def solve_relaxation(
    hierarchy: Hierarchy, options: Options, clock: Clock | None = None
) -> Relaxation:
    clock = clock or Clock.lasting(options.time_limit)
    statement, problem = checked(hierarchy)
    forms = Forms(problem := conditioned(problem), clock)
    program, unit = forms.relaxation.program, problem.units.leader
    with clock.catching_interrupt(), explained(statement, problem):
        found = solve(program, clock, options.solver, duals=False, gap=options.gap)
        if found.status == "infeasible":
            raise InfeasibleError("The relaxation has no feasible point.")
    if found.status == "failed":
        raise SolverError("The solver failed numerically. Look for extreme values in the model.")
    if found.x is None or found.status == "unbounded":
        return Relaxation(bound=unit * found.bound, solution={}, certificate=None)
    x, duals = _as_written(statement, forms, found.x)
    residuals, _ = Reaction(statement, x).verified(duals, Clock())
    return Relaxation(
        bound=unit * found.bound,
        solution=_solution(hierarchy, statement, x),
        certificate=Certificate(residuals),
    )


def _verified(
    hierarchy: Hierarchy, statement: Statement, decision: Decision, options: Options
) -> BilevelResult:
    x, duals = _as_written(statement, decision.route.forms, decision.x)
    residuals, duals = Reaction(statement, x).verified(duals, Clock())
    goal, sign, big_m = statement.program.objective, statement.leader_sign, decision.big_m
    objective = 0.0 + sign * goal(x)
    turnover = max(1.0, np.abs(goal.linear) @ np.abs(x) + np.abs(x) @ abs(goal.hessian) @ np.abs(x))
    residuals["leader_objective"] = abs(objective - decision.objective) / turnover
    residuals["bound"] = max(0.0, sign * (decision.bound - objective)) / turnover
    if big_m is not None:
        residuals["big_m_reached"] = float(big_m.reached(decision.x).sum())
    bound = 0.0 + sign * min(sign * decision.bound, sign * objective)
    proven = options.proves(relative_gap(objective, bound)) and not decision.assumed

    labelled = statement.rows.labelled(duals)
    dual = {
        name: labelled[name]
        for level in hierarchy.followers
        for name in hierarchy.shown(level.constraints)
    }
    solution = _solution(hierarchy, statement, x)
    solution |= {
        variable: dual[name].rename(variable) for name, variable in hierarchy.duals.items()
    }
    numbering = Numbering({name: hierarchy.model.variables[name].data for name in solution})
    values = [block.values[~np.isnan(block.values)] for block in solution.values()]
    return BilevelResult(
        status="optimal" if proven else "feasible",
        objective=objective,
        bound=float(bound),
        solution=solution,
        dual=dual,
        follower_objective=_follower_objectives(hierarchy, statement, x),
        certificate=Certificate({name: float(value) for name, value in residuals.items()}),
        method=decision.route.method,
        reason=decision.route.reason,
        big_m={} if big_m is None else big_m.record(),
        _values=(numbering, np.concatenate(values)),
    )


def _as_written(statement: Statement, forms: Forms, x: Array) -> tuple[Array, Array | None]:
    """The statement's columns, and its rows' duals if the choice among them matters."""
    problem: Problem = forms.problem
    size, height = statement.program.size, statement.program.height
    point = 0.0 + problem.units.columns[:size] * x[:size]
    point = np.where(statement.program.integer, point.round(), point)
    duals = forms.written_duals(x)
    return point, None if duals is None else duals[:height]


def _solution(hierarchy: Hierarchy, statement: Statement, x: Array) -> dict[str, xr.DataArray]:
    blocks = statement.columns.labelled(x)
    return {name: blocks[name] for name in hierarchy.shown(blocks)}


def _follower_objectives(
    hierarchy: Hierarchy, statement: Statement, x: Array
) -> dict[str, xr.DataArray]:
    """One value for each label that a separate follower's objective was written with."""
    values = statement.players.labelled(
        statement.objectives.values(np.append(x, 1), len(statement.players))
    )
    for level in hierarchy.followers:
        if level.objective is not None and level.separate not in level.objective.const.dims:
            values[level.name] = values[level.name].sum()
    return values
