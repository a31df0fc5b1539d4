"""Invest so that least-cost dispatch meets a loss-of-load standard.

After Blanchot, Clautiaux, Froger and Ruiz (2023), "Solving a bilevel stochastic generation and
transmission expansion planning problem".
"""

import os
from typing import Any

import xarray as xr

from gridplan._errors import CaseError, require_choice
from gridplan.case._standard import Standard
from gridplan.market._rules import Market
from gridplan.market._scenarios import Scenarios
from gridplan.planners._decomposed import Spread, decomposed
from gridplan.planners._keywords import planner
from gridplan.planners._study import Study
from gridplan.planners._verifying import Claim
from gridplan.planners.adequacy._routes import EXACT, SEARCHES, exactly, searching
from gridplan.planners.adequacy._rules import with_voll
from gridplan.results._plan import Plan


@planner
def plan_adequacy(
    case: xr.Dataset,
    market: Market | None = None,
    *,
    lole: Any = 3.0,
    voll: Any = None,
    threshold: float = 1e-3,
    method: str = "auto",
    check: str | None = None,
    ties: str | None = None,
    solver: str | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Plan:
    """Find cheap plant and lines with which the expected hours of lost load meet a standard.

    Args:
        case: The system, with its scenarios, extendable assets and upgrades.
        market: At most a `security`. Each scenario is dispatched at least cost.
        lole: The most node-hours a year: a number for all nodes together, or a Series by node.
        voll: The value of lost load, as a number or by node. The default is the case's.
        threshold: A period counts at a node if more than so many MWh are unserved.
        method: "auto", "planning-voll" or "investment-floor", which are heuristics. "sos1", "big-m"
            and "strong-duality" are exact, and suit only tiny cases.
        check: For "investment-floor": whether "all" iterates are candidates, which is the default,
            or only each floor's "optimum".
        ties: For "investment-floor": among equally cheap dispatches, an "arbitrary" one counts,
            which is the default, or that with the "fewest-hours".
        workers: Threads for the scenarios. The default is one for each core.
        client: A Dask client, on whose workers the scenarios are solved instead.
        checkpoint: A file that keeps the run, and from which it resumes if it exists.

    The other keywords are `plan_welfare`'s.
    """
    study = Study(
        "adequacy",
        with_voll(case, market, voll),
        market,
        (*SEARCHES, *EXACT),
        damage_cost=0.0,
        method=method,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        progress=progress,
    )
    settings = _settings(method, check, ties)
    standard = Standard.read(study.inputs, lole, threshold)
    scenarios, spread = (
        Scenarios(study.inputs, study.market, standard),
        Spread(workers, client, checkpoint),
    )
    if method in EXACT:
        spread.require_unused(method)
    with (
        study.progress,
        decomposed(study, scenarios, spread, own_solver=method not in EXACT) as run,
    ):
        found = exactly(run) if method in EXACT else searching(run, standard, **settings)
        investments, equilibrium = run.verified(found.x, found.losing)
        inputs, unserved = study.inputs, equilibrium.outcome.unserved
        hours, by_node = standard.hours(inputs, unserved), ("year", "node")
        energy = (inputs.probability * inputs.period_weight * unserved).sum(axis=(0, 2))
        claim = Claim(
            -found.cost,
            -found.bound,
            method,
            assumed=found.assumed,
            heuristic=method not in EXACT,
            residuals={"standard": float(not standard.holds(hours))},
            data={"lole": (by_node, hours), "unserved_energy": (by_node, energy), **found.history},
            options={"lole": standard.plain(inputs), "threshold": float(threshold), **settings},
        )
        return study.plan(investments, equilibrium, claim)


def _settings(method: str, check: str | None, ties: str | None) -> dict[str, str]:
    if method != "investment-floor":
        if check is not None or ties is not None:
            raise CaseError("check and ties go with method 'investment-floor'. Leave them out.")
        return {}
    settings = {
        "check": "all" if check is None else check,
        "ties": "arbitrary" if ties is None else ties,
    }
    require_choice("check", settings["check"], ("all", "optimum"))
    require_choice("ties", settings["ties"], ("arbitrary", "fewest-hours"))
    return settings
