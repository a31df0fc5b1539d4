"""The checks that a decision must pass against the market cleared afresh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridplan._errors import SolverError
from gridplan.bilevel._certificate import Certificate
from gridplan.market._clearing import Equilibrium
from gridplan.market._rules import Market
from gridplan.planners._valuing import Choice
from gridplan.results._accounts import WELFARE
from gridplan.results._reliability import insecurity
from gridplan.solvers._arrays import Array


@dataclass(frozen=True)
class Claim:
    """What a method says of its plan, and what it adds to the result.

    A ``heuristic`` is expected to leave a gap, so that gives no warning. ``measured`` is the
    objective by the accounts, where that is not welfare.
    """

    objective: float
    bound: float
    method: str
    assumed: bool = False
    heuristic: bool = False
    measured: float | None = None
    residuals: Mapping[str, float] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)


def against_market(
    equilibrium: Equilibrium, choice: Choice, totals: dict[str, Array], *, bilevel: bool
) -> dict[str, float]:
    """How far the market's objective, and the recovery of costs, are from what was chosen."""
    decision, market_objective, differences = choice.decision, equilibrium.market_objective, {}
    if choice.charges is not None:
        streams = ("merchandising_surplus", "volumetric_revenue", "capacity_revenue")
        income = sum(totals[name] for name in streams) - totals["line_cost"]
        differences["cost_recovery"] = min(0.0, income.sum())
        differences["market_objective"] = market_objective - equilibrium.reported_objective
    elif bilevel:
        claimed = decision.problem.follower_value(decision.x)
        differences["market_objective"] = market_objective - claimed
    return differences


def certified(
    equilibrium: Equilibrium,
    market: Market,
    totals: dict[str, Array],
    differences: dict[str, float],
    claim: Claim,
) -> Certificate:
    """The certificate, if it passes. ``differences`` are sums of money that should be zero."""
    # They count against the sums that cancel in welfare, which may itself be near zero.
    sums = (*WELFARE, "imbalance_cost")
    turnover = max(1.0, *(np.abs(totals[name]).sum() for name in sums if name in totals))
    residuals = {name: float(abs(value) / turnover) for name, value in differences.items()}
    if (rule := market.security) is not None:
        residuals["chance_constraint"] = insecurity(
            equilibrium.outcome, rule.risk, rule.radius, rule.slack
        )
    certificate = Certificate({**equilibrium.certificate.residuals, **residuals, **claim.residuals})
    if not certificate.passed:
        raise SolverError(
            f"The result could not be verified: its certificate {certificate}. "
            "Look for extreme values in the case, or try another method or solver."
        )
    return certificate
