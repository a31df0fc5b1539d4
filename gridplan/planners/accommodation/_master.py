"""The choice of lines. A program over some periods proposes a plan, and all periods then rate it.

A plan that has been rated is never proposed again, so what is learnt serves every later question.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gridplan._errors import numerical_failure
from gridplan.case._plans import Plans
from gridplan.planners.accommodation._hour import ACCURACY, PER_RISK
from gridplan.planners.accommodation._hours import Hours
from gridplan.solvers._arrays import Array
from gridplan.solvers._choice import solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._parts import sharing
from gridplan.solvers._program import Function, Program, absolute_gap


@dataclass(frozen=True, eq=False)
class Rated:
    """``x`` has the planner's binaries. Its risk and ``radius`` are its ``worst`` period's."""

    x: Array
    cost: float
    risk: float
    worst: int
    radius: Array


@dataclass(frozen=True)
class Question:
    """Minimise ``thrift * cost - weight * (1 - risk)``, within limits on both."""

    weight: float
    most_risk: float
    most_cost: float = np.inf
    thrift: float = 1.0

    def value(self, plan: Rated) -> float:
        allowed = plan.risk <= self.most_risk + 10 * ACCURACY and plan.cost <= self.most_cost
        return (
            self.thrift * plan.cost - self.weight * (1 - plan.risk)
            if allowed and plan.risk < np.inf
            else np.inf
        )


@dataclass(frozen=True)
class Answer:
    """No plan's value is below ``bound``. If that is infinite, there is none."""

    question: Question
    plan: Rated | None
    bound: float
    proven: bool


class Master:
    """If ``conic``, it has all periods and their cones. Else it gains periods and tangents."""

    def __init__(self, hours: Hours, solver: str | None, gap: float, *, conic: bool) -> None:
        self.hours, self._solver, self._gap, self._conic = hours, solver, gap, conic
        self._rated: dict[bytes, Rated] = {}
        self._radii: dict[int, list[Array]] = {k: [] for k in range(hours.count * conic)}
        moments, inputs = hours.moments, hours.inputs
        load = np.broadcast_to(inputs.load, inputs.shape("node")).sum(axis=-1)
        self._strain = np.broadcast_to(load - moments.mean.sum(axis=-1), hours.shape).ravel()
        own = moments.risks(moments.least, moments.most).sum(axis=-1)
        self.least_risk = 0.0 if hours.box else float(own.max())

    def start(self, clock: Clock) -> None:
        """Building nothing and building everything: a short time limit then has a plan."""
        plans = Plans(self.hours.inputs)
        for costs in (None, -plans.capacity.clip(max=1e15) - 1e-9 * plans.states.count):
            state = plans.cheapest(plans.everything, costs)
            chosen = (state[..., None] == np.arange(len(plans.states.line))).any(axis=1)
            self._rate(
                self.hours.problem.columns.vector({"chosen": chosen})[self.hours.leading], clock
            )

    def answer(
        self, question: Question, clock: Clock, watch: Callable[[float, float], None]
    ) -> Answer:
        """``watch`` hears the best value and the bound."""
        bound = -question.weight * (1 - self.least_risk)
        if self.least_risk > question.most_risk + 10 * ACCURACY:
            bound = np.inf
        while True:
            best = min(
                self._rated.values(), key=lambda p: (question.value(p), p.risk), default=None
            )
            value = np.inf if best is None else question.value(best)
            cutoff = value - absolute_gap(value, self._gap) if value < np.inf else value
            if self._rated and not len(self.hours.leading):
                bound = value
            if bound >= cutoff or clock.expired:
                return Answer(
                    question, best if value < np.inf else None, min(bound, value), bound >= cutoff
                )
            found = solve(
                self._program(question),
                clock,
                self._solver,
                duals=False,
                bounded=True,
                gap=self._gap / 2,
                cutoff=cutoff,
                watch=lambda _, own, value=value, bound=bound: watch(value, max(own, bound)),  # type: ignore[misc]
            )
            if found.status in ("failed", "unbounded"):
                raise numerical_failure()
            bound = max(bound, min(found.bound, cutoff))
            if found.x is not None:
                self._rate(found.x[: len(self.hours.leading)].round() + 0.0, Clock())

    def _rate(self, x: Array, clock: Clock) -> None:
        """The worst period joins the program."""
        worst = None
        if x.tobytes() in self._rated:
            return
        for k in (
            *self._radii,
            *(k for k in np.argsort(-self._strain).tolist() if k not in self._radii),
        ):
            rating = self.hours[k].rate(
                x, clock, 0.0 if worst is None or k in self._radii else worst.risk
            )
            if rating is None:
                return
            if k in self._radii and rating.risk < np.inf:
                self._radii[k].append(rating.radius)
            if worst is None or rating.risk > worst.risk:
                worst = Rated(x, float(self.hours.cost[:-1] @ x), rating.risk, k, rating.radius)
            if worst.risk == np.inf:
                break
        assert worst is not None
        self._rated[x.tobytes()] = worst
        if worst.worst not in self._radii:
            self._radii[worst.worst] = [worst.radius]

    def _program(self, question: Question) -> Program:
        hours, lead = self.hours, self.hours.lead
        goal = question.thrift * hours.cost
        goal[-1] = question.weight / PER_RISK
        lower, upper = lead.bounds.lower.copy(), lead.bounds.upper.copy()
        lower[-1], upper[-1] = (
            PER_RISK * self.least_risk,
            PER_RISK * (question.most_risk + 10 * ACCURACY),
        )
        rows = [(np.r_[plan.x, 0], plan.x.sum() - 1) for plan in self._rated.values()]
        if question.most_cost < np.inf:
            size = np.abs(hours.cost).max() / 64 or 1
            rows.append((hours.cost / size, question.most_cost / size))
        lead = replace(lead, objective=replace(Function.affine(goal), constant=-question.weight))
        lead = lead.bounded(lower=lower, upper=upper)
        if rows:
            matrix, most = (np.array(part) for part in zip(*rows, strict=True))
            lead = lead.with_rows(sp.csr_array(matrix), np.full(len(rows), -np.inf), most)
        parts = [
            hours[k].with_cones() if self._conic else hours[k].with_tangents(radii)
            for k, radii in self._radii.items()
        ]
        return sharing(lead, parts)
