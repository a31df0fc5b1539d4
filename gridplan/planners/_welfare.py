"""The planner builds lines for the greatest welfare, knowing how the market will react.

After Siddiqui, Tanaka and Chen (2021), "Sustainable Transmission Planning", equations (4) to (6),
and with tariffs after Xia, Zhou, Savelli and Morstyn (2025), problem (1).
"""

import xarray as xr

from gridplan._errors import CaseError, listing
from gridplan.bilevel._route import METHODS
from gridplan.case._feeders import refuse_feeders
from gridplan.case._investments import Investments
from gridplan.case._tariffs import Tariffs
from gridplan.market._rules import Market, refuse_exact
from gridplan.planners._keywords import planner
from gridplan.planners._study import Study
from gridplan.results._plan import Plan


@planner
def plan_welfare(
    case: xr.Dataset,
    market: Market | None = None,
    *,
    damage_cost: float = 0.0,
    tariffs: Tariffs | None = None,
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
        tariffs: If given, the planner also sets network tariffs, and must recover its costs.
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
    _require_supported(study, tariffs)
    with study.progress:
        choice, lines = None, Investments.open(study.inputs)
        if study.has_choice or study.inputs.line_extendable.any() or tariffs is not None:
            choice = study.decide(study.market, tariffs)
            lines = choice.investments
        return study.plan(lines, study.clear(lines, study.market, choice), choice)


def _require_supported(study: Study, tariffs: Tariffs | None) -> None:
    refuse_exact(study.market, "Use scheme 'sla', or plan_central.")
    if not isinstance(tariffs, Tariffs | None):
        raise CaseError(
            f"tariffs must be a gp.Tariffs, not {type(tariffs).__name__}. Fixed ones go to clear."
        )
    if tariffs is not None:
        refuse_feeders(study.inputs, "A tariff", "a local market would not pay it")
    if tariffs is not None and (extendable := study.inputs.line_extendable).any():
        raise CaseError(
            "Tariffs are levied on lines once they are upgraded, and do not go with a continuously "
            "extendable line: "
            f"{listing(study.inputs.index['line'][extendable])}. Set "
            "line_extendable to False, and offer its sizes as upgrades."
        )
