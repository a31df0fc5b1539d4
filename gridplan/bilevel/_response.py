"""The certified optimum of a follower whose leader has nothing left to decide."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from gridplan._errors import InfeasibleError, SolverError, numerical_failure
from gridplan.bilevel._certificate import Certificate, certify
from gridplan.bilevel._problem import LeaderUnboundedError, Problem, UnboundedError
from gridplan.bilevel._restriction import Binding
from gridplan.bilevel._ties import break_ties, break_ties_again
from gridplan.bilevel.derived._forms import Forms
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock
from gridplan.solvers._duals import best_duals
from gridplan.solvers._program import Bounds, Solution


@dataclass(frozen=True)
class Response:
    """A dual is the derivative of the follower's objective by the right-hand side."""

    solution: dict[str, xr.DataArray]
    dual: dict[str, xr.DataArray]
    leader_objective: float
    follower_objective: float
    certificate: Certificate


@dataclass(frozen=True)
class Preference:
    """What settles the ties that the leader's objective leaves.

    Of the optima, one with the least sum of these ``weights``, by block, times the variables. Of
    the duals, those with which the rows of a block pay the variables of the ``earners`` most.
    """

    weights: Mapping[str, Array] = field(default_factory=dict)
    paying: str | None = None
    earners: tuple[str, ...] = ()


class Responder:
    """The follower on a solver that stays loaded, while fixed variables get other values."""

    def __init__(self, problem: Problem, solver: str | None, preference: Preference | None) -> None:
        if problem.leader_columns.any():
            raise ValueError("The leader still has variables.")
        self.problem, preference = problem, preference or Preference()
        self._follower = replace(problem.program, objective=problem.follower_objective)
        self.session = open_session(self._follower, solver)
        columns, rows = problem.columns, problem.rows
        self._weights = columns.vector(preference.weights) * problem.units.columns
        self._paying = rows.within([preference.paying] if preference.paying else [])
        self._earners = columns.within([b for b in preference.earners if b in columns.blocks])

    def optimum(self, bounds: Bounds, clock: Clock) -> tuple[Array, Array]:
        """A primal and a dual point."""
        follower, found = replace(self._follower, bounds=bounds), self.session.solve(bounds, clock)
        if found.status == "infeasible":
            raise InfeasibleError("The follower has no feasible point.")
        if found.status == "unbounded":
            raise UnboundedError("The follower gains without limit.")
        x, duals = _point(found, clock), found.duals
        if duals is None:
            raise numerical_failure()
        if self._weights.any() or not self.problem.aligned:
            problem = replace(self.problem, program=replace(self.problem.program, bounds=bounds))
            binding = Binding.of(follower, x, duals)
            if not problem.aligned:
                x = _point(break_ties(Forms(problem), x, binding, clock), clock)
            if self._weights.any():
                x = _point(break_ties_again(problem, x, binding, self._weights, clock), clock)
        if (paid := self._paid(x)).any():
            found = best_duals(follower, x, duals, paid, clock)
            if found.status == "unbounded":
                raise LeaderUnboundedError(follower)
            duals = _point(found, clock)
        return x, duals

    def earnings(self, x: Array, duals: Array) -> float:
        """What the earners are paid, less their own cost, in the objective's written units."""
        goal = self._follower.objective
        cost = goal(x * self._earners) - goal.constant
        return float(self.problem.units.follower * (duals @ self._paid(x) - cost))

    def _paid(self, x: Array) -> Array:
        return self._paying * (self._follower.matrix @ (x * self._earners))


def respond(
    problem: Problem,
    clock: Clock,
    solver: str | None = None,
    ceilings: Mapping[str, Array] | None = None,
    preference: Preference | None = None,
) -> Response:
    """``ceilings`` by block choose among the optima. If none keeps them, the certificate fails."""
    responder, bounds = Responder(problem, solver, preference), problem.program.bounds
    x, duals = responder.optimum(bounds, clock)
    most = problem.columns.vector(ceilings or {}, np.inf) / problem.units.columns
    if (x > most).any():
        upper = np.minimum(bounds.upper, most)
        x = _point(responder.session.solve(replace(bounds, upper=upper), clock), clock)
    return _certified(problem, x, duals)


def _point(found: Solution, clock: Clock) -> Array:
    if found.status == "stopped":
        raise out_of_time(clock)
    if found.x is None:
        raise numerical_failure()
    return found.x


def adopted(
    problem: Problem, solution: dict[str, xr.DataArray], dual: dict[str, xr.DataArray]
) -> Response:
    """A point that was found in another model with the same blocks, with its certificate here."""
    x = problem.columns.vector(solution) / problem.units.columns
    return _certified(problem, x, problem.rows.vector(dual) / problem.dual_units)


def _certified(problem: Problem, x: Array, duals: Array) -> Response:
    follower = replace(problem.program, objective=problem.follower_objective)
    return Response(
        solution=problem.solution(x),
        dual=problem.rows.labelled(problem.dual_units * duals),
        leader_objective=problem.units.leader * problem.program.objective(x),
        follower_objective=problem.follower_value(x),
        certificate=certify(follower, x, duals),
    )


def out_of_time(clock: Clock) -> BaseException:
    """What to raise when the clock expires with nothing to return."""
    if clock.interrupt.is_set():
        return KeyboardInterrupt()
    return SolverError("No solution was found within the time limit. Raise time_limit.")
