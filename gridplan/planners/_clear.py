"""The market alone, with no planner."""

import os
from collections.abc import Mapping

import pandas as pd
import xarray as xr

from gridplan.case._built import read_built
from gridplan.case._feeders import refuse_feeders
from gridplan.case._investments import COLUMNS
from gridplan.case._tariffs import read_charges
from gridplan.io._tables import as_table
from gridplan.market._rules import Market, is_exact
from gridplan.planners._keywords import planner
from gridplan.planners._study import Study
from gridplan.results._plan import Plan


@planner
def clear(
    case: xr.Dataset,
    market: Market | None = None,
    built: pd.DataFrame | str | os.PathLike[str] | None = None,
    tariffs: xr.Dataset | Mapping[str, float] | pd.Series | None = None,
    *,
    damage_cost: float = 0.0,
    method: str = "auto",
    solver: str | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Clear the market on today's lines, or with the investments in `built`.

    `built` is a table like `plan.built`. It fixes the assets that it lists, and the firms choose
    their other capacities. `tariffs` is `plan.tariffs`, or a postage-stamp tariff per MWh by line.
    `damage_cost` does not steer the market: it enters welfare, and settles which of several equally
    good dispatches is reported. The other keywords are `plan_welfare`'s.
    """
    study = Study(
        "clear",
        case,
        market,
        (),
        damage_cost=damage_cost,
        method=method,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        progress=progress,
    )
    with study.progress:
        investments = read_built(study.inputs, as_table(built, COLUMNS))
        if tariffs is not None:
            refuse_feeders(study.inputs, "A tariff", "a local market would not pay it")
        charges = read_charges(investments, tariffs)
        choice = study.excuse(investments, charges) if is_exact(study.market) else None
        equilibrium = study.clear(investments, study.market, choice, charges)
        return study.plan(investments, equilibrium, choice)
