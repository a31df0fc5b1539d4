"""The best decision so far and the proven bound, which every method works on."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gridplan.bilevel._choices import Choices, Pick
from gridplan.bilevel._problem import Problem, UnboundedError
from gridplan.bilevel._restriction import Restriction, pinned
from gridplan.bilevel._ties import break_ties
from gridplan.solvers._choice import open_session
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Array, Solution

# Seconds after which a hopeless proof is given up, unless the user set a time limit.
PATIENCE = 180.0


class Incumbent:
    """A decision counts only at the value that the follower's own response gives it."""

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        gap: float,
        *,
        patient: bool,
        solver: str | None,
        watch: Callable[[float, float], None],
    ) -> None:
        self.problem, self.gap, self.solver, self.limit = problem, gap, solver, clock
        self.x: Array | None = None
        self.objective, self.bound = np.inf, -np.inf
        self.choices = Choices(problem)
        self.hopeless = False
        self._patience = np.inf if patient else Clock.lasting(PATIENCE).deadline
        self._watch = watch
        program = problem.program
        objective = program.objective if problem.aligned else problem.follower_objective
        self._follower = Restriction(program, objective, solver)
        self._relaxation = open_session(program.relaxed(), solver, quick=True)
        self._goal = program.objective.on(~program.integer)

    @property
    def clock(self) -> Clock:
        if self.hopeless and self.x is not None:
            return replace(self.limit, deadline=min(self.limit.deadline, self._patience))
        return self.limit

    @property
    def cutoff(self) -> float:
        """What a decision must beat to be worth finding."""
        if self.x is None:
            return np.inf
        return self.objective - self.gap * max(1.0, abs(self.objective))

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
        """The high-point relaxation with the binaries anywhere among these options."""
        program = self.problem.program
        lower, upper = program.bounds.lower.copy(), program.bounds.upper.copy()
        lower[program.integer], upper[program.integer] = self.choices.box(spans)
        column, binary, value = program.gates.T
        closed = column[(lower[binary] == value) & (upper[binary] == value)]
        lower[closed], upper[closed] = lower[closed].clip(min=0), upper[closed].clip(max=0)
        return self._relaxation.solve(replace(program.bounds, lower=lower, upper=upper), clock)

    def offer_pick(self, pick: Pick, clock: Clock | None = None) -> float:
        x = np.zeros(self.problem.program.size)
        x[self.problem.program.integer] = self.choices.binaries(pick)
        return self.offer(x, clock)

    def offer(self, x: Array, clock: Clock | None = None) -> float:
        """Evaluate the leader's decision in ``x``, and keep it if it is the best.

        Continuous decisions move on to where the same response pays the leader most. Returns the
        value: infinite if there is no response, and minus infinity if it could not be found.
        """
        clock = clock or self.clock
        problem, follower, binary = self.problem, self._follower, self.problem.program.integer
        x = np.where(binary, x.round(), x)
        movable = problem.continuous_columns[~binary]
        bounds = follower.bounds(x[binary])
        if bounds is None:
            return np.inf
        held = bounds if problem.aligned else pinned(bounds, movable, x[~binary])
        found = follower.solve(held, clock)
        if found.status == "unbounded":
            raise UnboundedError("The follower gains without limit.")
        if found.x is None or found.duals is None:
            return found.bound
        response: Array | None = found.x
        if not problem.aligned:
            program = replace(follower.program, bounds=bounds)
            response = break_ties(program, found.x, found.duals, self._goal, movable, clock)
        if response is None:
            return -np.inf
        x[~binary] = response
        value = problem.program.objective(x)
        if value + 1e-10 * max(1.0, abs(value)) < self.objective:
            self.x, self.objective = x, value
            self.report()
        return value
