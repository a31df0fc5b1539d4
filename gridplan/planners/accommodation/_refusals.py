"""What this planner does not take, and what keeps every plan from a probability."""

from collections.abc import Iterator

import numpy as np

from gridplan._errors import InfeasibleError, listing
from gridplan.case._faults import place, unused
from gridplan.case._inputs import Inputs, ever
from gridplan.market._diagnosis import diagnosis
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.planners.accommodation._hours import Hours
from gridplan.planners.accommodation._master import Master, Question
from gridplan.solvers._clock import Clock

# Seconds for finding out what keeps every plan from the probability.
_DIAGNOSIS = 60.0


def unsupported(inputs: Inputs) -> Iterator[str]:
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
    if inputs.capped:
        yield f"The case has an emission_cap or emission_budget, {reason}. Drop it."
    names = "unit_extendable line_extendable"
    yield from unused(
        inputs, names, np.array(True), "plan_accommodation, which builds only upgrades"
    )


def why_not(hours: Hours, clock: Clock, question: Question) -> InfeasibleError:
    inputs, moments = hours.inputs, hours.moments
    lead = f"No plan reaches a probability of {1 - question.most_risk:.8g}"
    risks, reach, cause = (
        moments.risks(moments.least, moments.most),
        np.minimum(moments.mean - moments.least, moments.most - moments.mean),
        "its own limits leave",
    )
    mend = "Check its forecast, capacity and errors, or take its errors away there."
    time = np.unravel_index(risks.sum(axis=-1).argmax(), risks.shape[:3])
    if (master := Master(hours, None, 1e-3, conic=False)).least_risk <= question.most_risk:
        master.start(Clock())
        safest = master.answer(
            Question(1.0, np.inf, thrift=0.0),
            clock.within(_DIAGNOSIS),
            lambda *_: None,
        )
        if safest.plan is None:
            model = build_market(hours.as_expected(), Market(), planned=True)
            reason = (
                diagnosis(model.maximising(model.objective), inputs) or "the ranges have no room."
            )
            reason = reason.replace(", or give a value of lost load (voll)", "")
            return InfeasibleError(f"No plan takes even the expected output. At best, {reason}")
        hour = hours[safest.plan.worst]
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
        f"{lead}: at most {max(0, 1 - risks[time].sum()):.8g} is guaranteed"
        f"{place(inputs, 'unit', where)}{period}. There {cause} it {reach[time][worst]:.4g} MW "
        "on either side of its mean, against a standard deviation of "
        f"{moments.deviation[time][worst]:.4g}. {mend}"
    )
