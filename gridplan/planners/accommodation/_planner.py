"""Trade investment against how much renewable output the grid can take.

After Hu, Xu, Ma and Yan (2021), "Distributionally robust co-optimization of transmission network
expansion planning and penetration level of renewable generation", problem (15) to (19).
"""

from numbers import Real
from typing import Any

import xarray as xr

from gridplan._errors import CaseError, require_amount
from gridplan.case._moments import MOST_RISK
from gridplan.market._rules import Market
from gridplan.planners._keywords import planner
from gridplan.planners.accommodation._inquiry import Inquiry
from gridplan.planners.accommodation._master import Question
from gridplan.results._plan import Plan


@planner
def plan_accommodation(
    case: xr.Dataset,
    market: Market | float | None = None,
    *,
    weight: float | None = None,
    probability: float | None = None,
    ambiguity: str = "unimodal",
    deviation: Any = None,
    method: str = "auto",
    solver: str | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Choose lines, and for each uncertain unit a range of output that the grid takes in full.

    It maximises `weight` times the probability that all stay in their ranges, less the lines' cost.

    Args:
        case: The system, with its candidate upgrades and its forecast errors.
        market: None, since no rule of a market applies. A number here is the `weight`.
        weight: What certainty is worth. With none, the plan is the cheapest for the `probability`.
        probability: The least that a plan must guarantee. It is 2/3 or more, and 2/3 by default.
        ambiguity: "unimodal" is every such distribution with the errors' mean and variance. "box"
            uses no distribution, and pays the weight on the width of the ranges.
        deviation: The errors' standard deviation in MW, by unit, in place of their samples.
        method: "auto" or "cuts", on HiGHS. "conic" is the paper's program, on SCIP or Gurobi.

    The other keywords are `plan_welfare`'s.
    """
    if isinstance(market, Real) and weight is None:
        market, weight = None, float(market)
    require_amount("weight", weight := 0.0 if weight is None else weight)
    most = most_risk(probability, ambiguity)
    inquiry = Inquiry(
        case,
        market,
        ambiguity,
        deviation,
        method=method,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        progress=progress,
    )
    with inquiry.study.progress:
        with inquiry.study.clock.catching_interrupt():
            inquiry.start()
            answer = inquiry.ask(Question(float(weight), most))
        return inquiry.plan(answer)


def most_risk(probability: float | None, ambiguity: str) -> float:
    if probability is None:
        return 1.0 if ambiguity == "box" else MOST_RISK
    if ambiguity == "box":
        raise CaseError("Ambiguity 'box' knows no probability. Give a weight alone.")
    require_amount("probability", probability)
    if not 1 - MOST_RISK - 1e-12 <= probability <= 1:
        raise CaseError(
            f"probability is {probability:g}. It must be from 2/3 to 1, where Gauss's inequality "
            "has the form that the model uses."
        )
    return 1 - float(probability)
