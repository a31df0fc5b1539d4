"""A transmission company invests, the wholesale market clears, and then each feeder's own.

After Xia, Savelli and Morstyn (2025), "Integrating local market operations into transmission
investment: a tri-level optimization approach", problems (1) to (3).
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from gridplan._errors import CaseError, InfeasibleError, listing, require_within
from gridplan.case._investments import Investments
from gridplan.market._clearing import Equilibrium, clear_market
from gridplan.market._rules import Market, refuse_exact
from gridplan.planners._keywords import planner
from gridplan.planners._study import Study
from gridplan.planners.merchant._fee import company_accounts, traders_surplus, year_weights
from gridplan.planners.merchant._routes import by_search, by_weighting
from gridplan.planners.merchant._years import Income
from gridplan.results._accounts import accounts
from gridplan.results._plan import Plan
from gridplan.solvers._clock import Clock

_GAMMA = 0.999


@planner
def plan_merchant(
    case: xr.Dataset,
    market: Market | None = None,
    *,
    fee: bool = True,
    method: str = "auto",
    gamma: float | None = None,
    solver: str | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Find the upgrades with which a company that owns the lines earns most.

    Args:
        case: The system, with its candidate upgrades and any feeders.
        market: The wholesale market's rules, and the feeders' `imbalance_price`.
        fee: Whether a regulator pays the company what consumers and producers gain over the first
            year with nothing built, less the imbalance costs. If not, it has only the rent.
        method: "auto" or "search", which are exact. "strong-duality" is the paper's single
            program, which with feeders is an approximation.
        gamma: For "strong-duality": the wholesale market's weight, below 1. The default is 0.999.

    The other keywords are `plan_welfare`'s.
    """
    study = Study(
        "merchant",
        case,
        market,
        ("search", "strong-duality"),
        damage_cost=0.0,
        method=method,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        progress=progress,
    )
    _require_supported(study, fee, gamma)
    with study.progress:
        inputs, local = study.inputs, study.local
        band = local.band(study.clock) if local and study.market.imbalance_price else None
        income, before = (
            Income(inputs, study.market, band, bool(fee)),
            _first_year(study) if fee else None,
        )
        baseline = None if before is None else _surplus(study, before)
        constant = (baseline or 0.0) * year_weights(inputs).sum()
        if method == "strong-duality":
            lines, claim = by_weighting(study, income, constant, gamma or _GAMMA)
        else:
            lines, claim = by_search(study, income, constant)
        equilibrium = _verified(study, income, lines, before)
        own = company_accounts(inputs, study.accounts(lines, equilibrium.outcome), baseline)
        claim = replace(
            claim,
            measured=float(own["transco_profit"].sum()),
            data={**claim.data, **{name: (("year",), values) for name, values in own.items()}},
            options={"fee": bool(fee), **claim.options},
        )
        return study.plan(lines, equilibrium, claim)


def _first_year(study: Study) -> Equilibrium:
    """Its market with nothing built, on its own. Tied prices go to the company if they can."""
    lines = Investments.open(study.inputs.of_years(np.array([0])))
    try:
        with suppress(CaseError):
            return clear_market(lines, study.market, 0.0, Clock(), None, for_rent=True)
        return clear_market(lines, study.market, 0.0, Clock(), None)
    except InfeasibleError as error:
        raise InfeasibleError(
            f"The fee is measured against year {study.inputs.index['year'][0]} with nothing built, "
            f"and that market has no solution. {error}"
        ) from None


def _surplus(study: Study, first: Equilibrium) -> float:
    totals = accounts(first.outcome, np.zeros(1), study.market.carbon_price, 0.0)
    return float(traders_surplus(first.outcome.inputs, totals).item())


def _verified(
    study: Study, income: Income, lines: Investments, before: Equilibrium | None
) -> Equilibrium:
    """Both markets from cold. A carbon tax is no one's surplus, so it settles no tie."""
    study.progress.stage, tax = "verifying", study.market.carbon_price
    found = clear_market(
        lines, study.market, tax, Clock(), None, local=study.local, for_rent=not income.fee
    )
    outcome = found.outcome
    if before is not None and not lines.upgraded[0].any() and len(income.stages[0]) == 1:
        # Where several prices clear the first year, it has those that the fee is measured at.
        outcome.price[:, :1] = before.outcome.price
        if outcome.permit_price is not None and before.outcome.permit_price is not None:
            outcome.permit_price[:, :1] = before.outcome.permit_price
    revenue = study.accounts(lines, outcome)["tax_revenue"].sum()
    return replace(found, welfare=found.welfare + revenue)


def _require_supported(study: Study, fee: object, gamma: float | None) -> None:
    if not isinstance(fee, bool | np.bool_):
        raise CaseError(f"fee must be True or False, not {fee!r:.60}.")
    if gamma is not None:
        require_within("gamma", gamma, 1, "above 0 and below 1")
        if study.solving.method != "strong-duality" or not study.inputs.size("feeder"):
            raise CaseError("gamma goes with method 'strong-duality' and feeders. Leave it out.")
    refuse_exact(study.market, "Use scheme 'sla', or plan_central.")
    if (extendable := study.inputs.line_extendable).any():
        raise CaseError(
            "A merchant builds in steps, and these lines are continuously extendable: "
            f"{listing(study.inputs.index['line'][extendable])}. Set line_extendable to False, "
            "and offer their sizes as upgrades."
        )
