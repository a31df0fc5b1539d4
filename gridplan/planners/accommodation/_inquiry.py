"""One study of accommodation: its questions, and a verified plan for each answer."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gridplan._errors import CaseError, InfeasibleError, listing, require_choice
from gridplan.bilevel._decision import inner_gap
from gridplan.bilevel._response import out_of_time
from gridplan.case._building import overlay
from gridplan.case._faults import place, unused
from gridplan.case._feeders import refuse_feeders
from gridplan.case._inputs import Inputs, ever
from gridplan.case._investments import Investments
from gridplan.case._moments import Moments
from gridplan.case._validation import refuse, validated
from gridplan.market._clearing import clear_market
from gridplan.market._diagnosis import explained
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.planners._study import Claim, Study
from gridplan.planners.accommodation._hours import Hours
from gridplan.planners.accommodation._master import Answer, Master, Question
from gridplan.results._plan import Plan
from gridplan.results._ranges import Ranges
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock

# Seconds for finding out what keeps every plan from the probability.
_DIAGNOSIS = 60.0


class Inquiry:
    def __init__(
        self, case: xr.Dataset, market: object, ambiguity: str, deviation: Any, **options: Any
    ) -> None:
        validated(case)
        require_choice("ambiguity", ambiguity, ("unimodal", "box"))
        if not (market is None or (isinstance(market, Market) and market == Market())):
            raise CaseError(
                "The ranges are what the grid can take under any dispatch, so no rule of a market "
                f"applies. Leave out {market!r:.60}."
            )
        if deviation is not None:
            case = case.assign(forecast_deviation=overlay(case, "forecast_deviation", deviation))
        self.study = study = Study(
            "accommodation", case, None, ("cuts", "conic"), damage_cost=0.0, **options
        )
        self.box, self._ambiguity = ambiguity == "box", ambiguity
        self._moments = Moments.of(study.inputs)
        refuse_feeders(study.inputs, "plan_accommodation", "it has no local markets")
        refuse(list(_unsupported(study.inputs)))
        self._conic, solver = study.solving.method == "conic", study.solving.solver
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
        self.study.progress.stage = "conic" if self._conic else "cuts"
        self._master.start(self.study.clock.shifted(1.0))

    def ask(self, question: Question) -> Answer:
        """Of the cheapest plans, where the weight is zero, one with the least risk."""
        study = self.study
        answer = self._master.answer(
            question, study.clock, lambda best, bound: study.progress.update(-best, -bound)
        )
        if answer.plan is None or question.weight:
            return answer
        safest = self.safest(answer.plan.risk, answer.plan.cost * (1 + 1e-9))
        return replace(answer, plan=safest.plan, proven=answer.proven and safest.proven)

    def safest(self, most_risk: float, most_cost: float = np.inf) -> Answer:
        question = Question(1.0, most_risk, most_cost, thrift=0.0)
        return self._master.answer(question, self.study.clock, lambda *_: None)

    def plan(self, answer: Answer) -> Plan:
        """The ranges come from a new model of the lines as built."""
        if (found := answer.plan) is None:
            raise self._why_not(answer.question) if answer.proven else out_of_time(self.study.clock)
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
            "conic" if self._conic else "cuts",
            measured=objective,
            residuals={"ranges": abs(reached - (1 - found.risk)), **ranges.residuals()},
            data=ranges.variables(),
            options={
                "ambiguity": self._ambiguity,
                "weight": float(question.weight),
                "probability": None if self.box else 1 - float(question.most_risk),
            },
        )
        lines = replace(lines, inputs=self._as_expected())
        return study.plan(lines, clear_market(lines, Market(), 0.0, Clock(), None), claim)

    def _ranges(self, inputs: Inputs) -> Ranges:
        hours = Hours(inputs, self._moments, box=self.box)
        lower, upper, policies = zip(
            *(hours[k].widest(np.empty(0)) for k in range(hours.count)), strict=True
        )

        def by_time(parts: Any) -> Array:
            return np.array(parts).reshape(*hours.shape, *parts[0].shape)

        policy = {
            kind: np.moveaxis(by_time([own[kind] for own in policies]), 3, 0)
            for kind in policies[0]
        }
        return Ranges(inputs, self._moments, by_time(lower), by_time(upper), policy)

    def _as_expected(self) -> Inputs:
        """With no lost load, and the uncertain units held at what is expected of them."""
        inputs, moments = self.study.inputs, self._moments
        output = (moments.forecast if self.box else moments.mean) / np.where(
            moments.most > 0, moments.most, 1
        )
        shares = {
            name: np.broadcast_to(inputs[name], inputs.shape("unit")).copy()
            for name in ("min_output", "availability")
        }
        for share in shares.values():
            share[..., moments.units] = output
        return inputs.replaced(voll=np.full_like(inputs.voll, np.nan), **shares)

    def _why_not(self, question: Question) -> InfeasibleError:
        inputs, moments = self.study.inputs, self._moments
        lead = f"No plan reaches a probability of {1 - question.most_risk:.4g}"
        risks, reach, cause = (
            moments.risks(moments.least, moments.most),
            np.minimum(moments.mean - moments.least, moments.most - moments.mean),
            "its own limits leave",
        )
        mend = "Check its forecast, capacity and errors, or take its errors away there."
        time = np.unravel_index(risks.sum(axis=-1).argmax(), risks.shape[:3])
        if self._master.least_risk <= question.most_risk:
            master = Master(self._hours, None, 1e-3, conic=False)
            master.start(Clock())
            safest = master.answer(
                Question(1.0, np.inf, thrift=0.0),
                self.study.clock.within(_DIAGNOSIS),
                lambda *_: None,
            )
            if safest.plan is None:
                model = build_market(self._as_expected(), Market(), planned=True)
                with explained(model.maximising(model.objective), inputs):
                    raise InfeasibleError
            hour = self._hours[safest.plan.worst]
            time, reach = hour.time, np.zeros(reach.shape)
            reach[time][hour.units] = safest.plan.radius
            risks = moments.risks(moments.mean - reach, moments.mean + reach)
            cause, mend = (
                "the best lines found and the other units leave",
                "Offer more upgrades, or add flexible plant.",
            )
        worst, where = risks[time].argmax(), np.zeros(inputs.shape("unit"), bool)
        where[time][moments.units[worst]] = True
        period = "" if inputs.size("period") > 1 else f", period {inputs.index['period'][0]}"
        return InfeasibleError(
            f"{lead}: at most {max(0, 1 - risks[time].sum()):.4g} is guaranteed"
            f"{place(inputs, 'unit', where)}{period}. There {cause} it {reach[time][worst]:.4g} MW "
            "on either side of its mean, against a standard deviation of "
            f"{moments.deviation[time][worst]:.4g}. {mend}"
        )


def _unsupported(inputs: Inputs) -> Iterator[str]:
    reason = "which couples the periods, while each period's ranges must hold on their own"
    if (present := ever(inputs.storage_active)).any():
        names = listing(inputs.index["storage"][present])
        yield f"{names} is storage, {reason}. Remove it with case.drop_dims('storage')."
    for kind, prefix in (("unit", ""), ("line", "line_")):
        ramps = [f"{prefix}ramp_up", f"{prefix}ramp_down"]
        limited = ~np.isnan(np.fmin(inputs[ramps[0]], inputs[ramps[1]])) & inputs.in_service(kind)
        if limited.any():
            names = listing(inputs.index[kind][ever(limited)])
            yield f"{names} has a ramp limit, {reason}. Drop {' and '.join(ramps)} from the case."
    if np.isfinite(inputs.emission_cap).any() or np.isfinite(inputs.emission_budget).any():
        yield f"The case has an emission_cap or emission_budget, {reason}. Drop it."
    names = "unit_extendable line_extendable"
    yield from unused(
        inputs, names, np.array(True), "plan_accommodation, which builds only upgrades"
    )
