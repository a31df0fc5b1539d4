"""The best decision so far and the proven bound, which every method works on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridplan.bilevel._choices import Choices, Pick
from gridplan.bilevel._pieces import settle
from gridplan.bilevel._problem import UnboundedError
from gridplan.bilevel._restriction import Restriction
from gridplan.bilevel._ties import break_ties
from gridplan.bilevel.derived._forms import Forms
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock
from gridplan.solvers._convexity import is_convex
from gridplan.solvers._program import Session, Solution, absolute_gap

# Seconds after which a hopeless proof is given up, unless the user set a time limit.
PATIENCE = 180.0


class Incumbent:
    """A decision counts only at the value that the followers' own response gives it.

    A decision under which a follower is unbounded has no response. If ``strict``, meeting one is an
    error. A method that sets ``failure`` asks for another to finish its work. No decision
    above the ``ceiling`` is of interest. A search settles the integers masked in ``first`` first.
    """

    def __init__(
        self,
        forms: Forms,
        clock: Clock,
        gap: float,
        *,
        patient: bool,
        strict: bool,
        solver: str | None,
        watch: Callable[[float, float], None] = lambda best, bound: None,
    ) -> None:
        self.forms, self.problem = forms, forms.problem
        self.gap, self.solver, self.limit = gap, solver, clock
        self.x: Array | None = None
        self.objective, self.bound, self.ceiling = np.inf, -np.inf, np.inf
        self.hopeless = self.relaxation_is_bounded = False
        self.first = np.zeros(self.problem.program.integer.sum(), bool)
        self.failure: str | None = None
        self._patience = Clock.lasting(None if patient else PATIENCE)
        self._watch, self._strict = watch, strict
        bounds = self.problem.program.bounds
        self._nothing = np.clip(0, bounds.lower, bounds.upper)

    @cached_property
    def choices(self) -> Choices:
        return Choices(self.problem)

    @property
    def clock(self) -> Clock:
        """Patience never ends a run that has no decision yet."""
        if self.hopeless and (self.x is not None or not self._patience.expired):
            return replace(self.limit, deadline=min(self.limit.deadline, self._patience.deadline))
        return self.limit

    @property
    def cutoff(self) -> float:
        """What a decision must beat to be worth finding."""
        if self.x is None:
            return self.ceiling
        one = min(1.0, 1 / abs(self.problem.units.leader))
        return min(self.ceiling, self.objective - self.gap * max(one, abs(self.objective)))

    @property
    def proven(self) -> bool:
        return self.bound >= self.cutoff

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        self.report()

    def report(self, best: float = np.inf, bound: float = -np.inf) -> None:
        """Show progress, with what a running solver claims beyond what is held here."""
        self._watch(min(best, self.objective), max(bound, self.bound))

    def relax(self, spans: Sequence[range], clock: Clock) -> Solution:
        """The high-point relaxation with the integers anywhere among these options."""
        if self._relaxation is None:
            return Solution("failed")
        program, integers = (
            self.forms.relaxation.program,
            np.flatnonzero(self.problem.program.integer),
        )
        lower, upper = program.bounds.lower.copy(), program.bounds.upper.copy()
        lower[integers], upper[integers] = self.choices.box(spans)
        found = self._relaxation.solve(program.closed(lower, upper).relaxed().bounds, clock)
        return found if found.x is None else replace(found, x=found.x[integers])

    def decisions(self, pick: Pick) -> Array:
        x = self._nothing.copy()
        x[self.problem.program.integer] = self.choices.values(pick)
        return x

    def offer(self, x: Array, clock: Clock | None = None) -> float:
        """Evaluate the leader's decision in ``x``, and keep it if it is the best.

        Continuous decisions move on to where the same response pays the leader most. Returns the
        value: infinite if there is no response, and minus infinity if it could not be found.
        """
        clock, problem = clock or self.clock, self.problem
        if problem.is_game:
            return -np.inf
        program, follower = problem.program, self._follower
        x = x[: program.size].clip(program.bounds.lower, program.bounds.upper)
        x = np.where(program.integer, x.round(), x)
        found = follower.solve(x, clock)
        if found.status == "unbounded":
            if self._strict or problem.aligned:
                raise UnboundedError("A follower gains without limit.")
            return np.inf
        if found.x is None or found.duals is None:
            return found.bound
        x[follower.columns] = found.x
        if problem.aligned:
            return self.keep(replace(found, x=x))
        return self.keep(break_ties(self.forms, x, follower.binding(found.x, found.duals), clock))

    def offer_equilibrium(self, x: Array, claim: float, clock: Clock) -> float:
        """Evaluate a point that nearly meets the optimality conditions, at a claimed value.

        At a kink the least error in a continuous decision changes the response, so the point's own
        binding limits are tried first.
        """
        problem = self.problem
        if problem.has_cones or not (problem.steering.any() or problem.is_game):
            return self.offer(x, clock)
        value = self.keep(settle(self.forms.conditions, x, clock))
        if -np.inf < value <= claim + absolute_gap(claim, self.gap):
            return value
        return min((v for v in (value, self.offer(x, clock)) if v > -np.inf), default=-np.inf)

    def response(self, x: Array) -> Array | None:
        """The decisions in ``x`` with one optimum of the followers."""
        found = self._follower.solve(x, self.clock)
        if found.x is None:
            return None
        x = x.copy()
        x[self._follower.columns] = found.x
        return x

    def keep(self, found: Solution) -> float:
        """Hold an equilibrium if it is the best, and return its value as ``offer`` does."""
        if found.x is None:
            return np.inf if found.status == "infeasible" else -np.inf
        value = self.problem.program.objective(found.x[: self.problem.program.size])
        if value + absolute_gap(value, 1e-10) < self.objective:
            self.x, self.objective = found.x, value
            self.report()
        return value if found.status == "optimal" else -np.inf

    @cached_property
    def _follower(self) -> Restriction:
        problem = self.problem
        objective = problem.program.objective if problem.aligned else problem.follower_objective
        return Restriction(problem, objective, self.solver)

    @cached_property
    def _relaxation(self) -> Session | None:
        program = self.forms.relaxation.program.relaxed()
        if not is_convex(program):
            return None
        # The solver that was asked for is the followers', and may not take the leader's curves.
        curved = program.objective.hessian.nnz or len(program.cones)
        return open_session(
            program, None if curved and self.solver == "highs" else self.solver, quick=True
        )
