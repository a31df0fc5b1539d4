"""One study of accommodation: its questions, and a verified plan for each answer."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gridplan._errors import CaseError, refuse, require_choice
from gridplan.bilevel._decision import inner_gap
from gridplan.bilevel._response import out_of_time
from gridplan.case._building import overlay
from gridplan.case._feeders import refuse_feeders
from gridplan.case._inputs import Inputs
from gridplan.case._investments import Investments
from gridplan.case._moments import Moments
from gridplan.case._validation import validated
from gridplan.market._clearing import clear_market
from gridplan.market._rules import Market
from gridplan.planners._study import Study
from gridplan.planners._verifying import Claim
from gridplan.planners.accommodation._hour import ACCURACY
from gridplan.planners.accommodation._hours import Hours
from gridplan.planners.accommodation._master import Answer, Master, Question
from gridplan.planners.accommodation._refusals import unsupported, why_not
from gridplan.results._plan import Plan
from gridplan.results._ranges import Ranges
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._threads import in_threads


class Inquiry:
    def __init__(
        self, case: xr.Dataset, market: object, ambiguity: str, deviation: Any, **options: Any
    ) -> None:
        refuse_feeders(validated(case), "plan_accommodation", "it has no local markets")
        require_choice("ambiguity", ambiguity, ("unimodal", "box"))
        if not (market is None or (isinstance(market, Market) and market == Market())):
            raise CaseError(
                "The ranges are what the grid can take under any dispatch, so no rule of a market "
                f"applies. Leave out {market!r:.60}."
            )
        if deviation is not None and np.isscalar(deviation):
            raise CaseError("deviation needs the units that it is for, as in {'wind': 5}.")
        if deviation is not None:
            case = case.assign(forecast_deviation=overlay(case, "forecast_deviation", deviation))
        self.study = study = Study(
            "accommodation", case, None, ("cuts", "conic"), damage_cost=0.0, **options
        )
        self.box, self._ambiguity = ambiguity == "box", ambiguity
        self._moments = Moments.of(study.inputs)
        refuse(list(unsupported(study.inputs)))
        self._conic, solver = study.solving.method == "conic", study.solving.solver
        self._method = "conic" if self._conic else "cuts"
        if solver == "clarabel" or (self._conic and solver == "highs"):
            raise CaseError(
                f"Solver {solver!r} cannot take this mixed-integer program. Leave it out."
            )
        self._hours = Hours(study.inputs, self._moments, box=self.box)
        self._master = Master(
            self._hours,
            solver or ("scip" if self._conic else None),
            inner_gap(study.solving),
            conic=self._conic,
        )

    def start(self) -> None:
        self.study.progress.stage = self._method
        started = time.monotonic()
        self._master.start(self.study.clock.share(0.4))
        # A last plan is still to be rated, and then its ranges widened.
        self.study.clock = self.study.clock.sparing(2 * (time.monotonic() - started))

    def ask(self, question: Question) -> Answer:
        """Of plans that the gap does not tell apart, the safest or the cheapest is taken."""
        study, master, self.study.progress.stage = self.study, self._master, self._method
        answer = master.answer(
            question, study.clock, lambda best, bound: study.progress.update(-best, -bound)
        )
        if (plan := answer.plan) is None:
            return answer
        if not question.weight:
            other = self.safest(plan.risk, plan.cost * (1 + 1e-9))
        elif self._may_be_cheaper(question.weight, question.value(plan) - answer.bound):
            other = master.answer(
                Question(0.0, plan.risk - 9 * ACCURACY, plan.cost), study.clock, lambda *_: None
            )
        else:
            return answer
        return replace(answer, plan=other.plan, proven=answer.proven and other.proven)

    def _may_be_cheaper(self, weight: float, slack: float) -> bool:
        """A plan that is as safe saves at most the slack, and whole costs differ by whole steps."""
        costs = self._hours.cost
        whole = (costs == costs.round()).all() and np.abs(costs).max() < 2**53
        step = np.gcd.reduce(costs.astype(np.int64)) if whole else 0
        matters = self.study.solving.gap * weight > costs[costs > 0].min(initial=np.inf) / 10
        return matters and slack + 10 * ACCURACY * weight >= step

    def safest(self, most_risk: float, most_cost: float = np.inf) -> Answer:
        question = Question(1.0, most_risk, most_cost, thrift=0.0)
        return self._master.answer(question, self.study.clock, lambda *_: None)

    def plan(self, answer: Answer) -> Plan:
        """The ranges come from a new model of the lines as built."""
        if (found := answer.plan) is None:
            raise (
                why_not(self._hours, self.study.clock, answer.question)
                if answer.proven
                else out_of_time(self.study.clock)
            )
        study, question, hours = self.study, answer.question, self._hours
        study.progress.stage = "verifying"
        x = np.zeros(hours.problem.program.size)
        x[hours.leading] = found.x
        lines = Investments.chosen(study.inputs, hours.problem.solution(x))
        ranges = self._ranges(lines.applied())
        reached = float((ranges.width if self.box else ranges.probability).min())
        objective = question.weight * reached - float(lines.upgrade_cost().sum())
        claim = Claim(
            objective,
            objective + question.value(found) - answer.bound,
            self._method,
            measured=objective,
            residuals={"ranges": abs(reached - (1 - found.risk)), **ranges.residuals()},
            data=ranges.variables(),
            options={
                "ambiguity": self._ambiguity,
                "weight": float(question.weight),
                "probability": None if self.box else 1 - float(question.most_risk),
            },
        )
        lines = replace(lines, inputs=hours.as_expected())
        return study.plan(lines, clear_market(lines, Market(), 0.0, Clock(), None), claim)

    def _ranges(self, inputs: Inputs) -> Ranges:
        hours = Hours(inputs, self._moments, box=self.box)
        lower, upper, policies = zip(
            *in_threads(lambda k: hours[k].widest(), range(hours.count)), strict=True
        )

        def by_time(parts: Any) -> Array:
            return np.array(parts).reshape(*hours.shape, *parts[0].shape)

        policy = {
            kind: np.moveaxis(by_time([own[kind] for own in policies]), 3, 0)
            for kind in policies[0]
        }
        return Ranges(inputs, self._moments, by_time(lower), by_time(upper), policy)
