"""The planner builds lines for the greatest welfare, knowing how the market will react.

After Siddiqui, Tanaka and Chen (2021), "Sustainable Transmission Planning", equations (4) to (6).
"""

import xarray as xr

from gridplan._errors import known_keywords
from gridplan.bilevel._route import METHODS
from gridplan.case._investments import Investments
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.planners._study import Study
from gridplan.results._plan import Plan


@known_keywords
def plan_welfare(
    case: xr.Dataset,
    market: Market | None = None,
    *,
    damage_cost: float = 0.0,
    method: str = "auto",
    solver: str | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Find the lines that give the most welfare once firms have invested and traded.

    Args:
        case: The system, with its candidate upgrades or extendable lines.
        market: How firms compete and what they pay for carbon. The default is perfect
            competition with no carbon price.
        damage_cost: What the planner counts for each tonne emitted.
        method: "auto", "search", "strong-duality", "sos1", "big-m" or "single-level".
        solver: "highs", "clarabel", "scip" or "gurobi" for the method's own program. The default
            suits it.
        gap: The relative gap at which a plan counts as optimal.
        time_limit: Seconds after which the best verified plan is returned, as it is at Ctrl-C.
            With None, a proof that would take hours is given up after three minutes.
        progress: Whether long runs report on standard error. None means only on a screen.
    """
    study = Study(
        "welfare",
        case,
        market,
        METHODS,
        damage_cost=damage_cost,
        method=method,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        progress=progress,
    )
    with study.progress:
        decision, lines = None, Investments.open(study.inputs)
        if study.has_choice or study.inputs.line_extendable.any():
            model = build_market(study.inputs, study.market, planned=True)
            decision, lines = study.decide(model.maximising(model.welfare(study.damage_cost)))
        equilibrium = study.clear(lines, study.market, decided=decision is not None)
        return study.plan(lines, equilibrium, decision)
