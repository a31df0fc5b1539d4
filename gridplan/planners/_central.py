"""One planner decides lines, plant and dispatch."""

import os
from typing import Any

import numpy as np
import xarray as xr

from gridplan._errors import CaseError
from gridplan.case._feeders import refuse_feeders
from gridplan.case._investments import Investments
from gridplan.market._rules import Market, is_exact, obedient_market
from gridplan.market._scenarios import Scenarios
from gridplan.planners._decomposed import Spread, decomposed, least_cost
from gridplan.planners._keywords import planner
from gridplan.planners._study import Study
from gridplan.results._plan import Plan


@planner
def plan_central(
    case: xr.Dataset,
    market: Market | None = None,
    *,
    damage_cost: float = 0.0,
    method: str = "auto",
    solver: str | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Plan:
    """Maximise welfare as if one party decided everything, as PyPSA does.

    Prices come from a second solve with the upgrades fixed, and include the damage cost. Of a
    `market` it takes only the `security`, and the `imbalance_price` of the local markets, which
    clear afterwards. `method` is "auto", "single-level", "search" or
    "benders". That one fixes all capacities for the prices, and alone takes `plan_adequacy`'s
    `workers`, `client` and `checkpoint`. The other keywords are `plan_welfare`'s.
    """
    if isinstance(market, Market) and (market.competition != "perfect" or market.carbon_price):
        raise CaseError(
            "plan_central has no market, so it takes neither Cournot competition nor a carbon "
            "price. Use damage_cost to value emissions, or plan_welfare to plan against a market."
        )
    study = Study(
        "central",
        case,
        market,
        ("single-level", "search", "benders"),
        damage_cost=damage_cost,
        method=method,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        progress=progress,
    )
    obedient = obedient_market(study.market, study.damage_cost)
    spread = Spread(workers, client, checkpoint)
    if method == "benders":
        refuse_feeders(study.inputs, "Method 'benders'", "it clears no local markets")
        scenarios = Scenarios(study.inputs, obedient, None)
        with study.progress, decomposed(study, scenarios, spread) as run:
            return study.plan(*least_cost(run))
    spread.require_unused(method)
    with study.progress:
        choice, investments = None, Investments.open(study.inputs)
        if study.has_choice or is_exact(study.market):
            choice = study.decide(obedient)
            # Continuous capacities stay open, so that the prices pay for them.
            lines = np.full(study.inputs.size("line"), np.nan)
            investments = choice.investments.with_capacity(line=lines)
        equilibrium = study.clear(investments, obedient, choice)
        investments = investments.with_capacity(**equilibrium.outcome.capacity)
        return study.plan(investments, equilibrium, choice)
