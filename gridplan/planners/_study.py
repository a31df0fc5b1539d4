"""What all planners share: their options, the decision, and its verification."""

import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from gridplan._errors import CaseError, SolverError, require_amount
from gridplan.bilevel._certificate import Certificate
from gridplan.bilevel._decision import Decision, decide
from gridplan.bilevel._options import Options, unproven
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._route import choose_route
from gridplan.case._investments import Investments
from gridplan.case._validation import validated
from gridplan.market._clearing import Equilibrium, capacities, clear_market
from gridplan.market._diagnosis import explained
from gridplan.market._rules import Market
from gridplan.results._accounts import WELFARE, accounts
from gridplan.results._dataset import to_dataset
from gridplan.results._plan import Plan
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import relative_gap
from gridplan.solvers._progress import Progress


class Study:
    """One call of a planner, from checked options to a verified plan."""

    def __init__(
        self,
        planner: str,
        case: xr.Dataset,
        market: Market | None,
        methods: Iterable[str],
        *,
        damage_cost: float,
        method: str,
        solver: str | None,
        gap: float,
        time_limit: float | None,
        progress: bool | None,
    ) -> None:
        if not isinstance(market, Market | None):
            raise CaseError(f"market must be a gp.Market, not {market!r:.60}.")
        self._solving = Options(method, solver, gap, time_limit, progress).checked(methods)
        require_amount("damage_cost", damage_cost)
        self.clock, self.progress = Clock.lasting(time_limit), Progress(progress)
        self.market, self.damage_cost = market or Market(), float(damage_cost)
        self.inputs, self._case = validated(case), case.copy(deep=True)
        self._planner = planner
        if (damage_cost or self.market.carbon_price) and not self.inputs.emission_rate.any():
            warnings.warn(
                "No unit has an emission_rate, so carbon_price and damage_cost change nothing.",
                stacklevel=4,
            )

    @property
    def has_choice(self) -> bool:
        """Whether there are upgrades, or a method is asked for that must then be run."""
        return self.inputs.size("upgrade") > 0 or self._solving.method != "auto"

    def decide(self, problem: Problem) -> tuple[Decision, Investments]:
        """The best lines that the time allows. Ctrl-C ends the search, not the call."""
        with explained(problem, self.inputs), self.clock.catching_interrupt():
            route = choose_route(problem, self._solving, self.clock)
            self.progress.stage = route.method
            decision = decide(route, self.clock, self._solving, watch=self.progress.update)
        solution = decision.solution
        lines = Investments.open(self.inputs)
        if "chosen" in solution:
            year, state = np.nonzero(solution["chosen"].values > 0.5)
            lines.state[year, lines.states.line[state]] = state
        return decision, lines.with_capacity(line=capacities(self.inputs, solution, "line"))

    def clear(self, investments: Investments, market: Market, *, decided: bool) -> Equilibrium:
        """Clear from cold. After a decision this always finishes, on the most reliable solver."""
        self.progress.stage = "verifying" if decided else "clearing the market"
        clock, solver = (Clock(), None) if decided else (self.clock, self._solving.solver)
        with clock.catching_interrupt():
            return clear_market(investments, market, self.damage_cost, clock, solver)

    def plan(
        self, investments: Investments, equilibrium: Equilibrium, decision: Decision | None
    ) -> Plan:
        """The plan, if the equilibrium passes every check."""
        upgrades = investments.upgrade_cost().sum(axis=1)
        totals = accounts(equilibrium.outcome, upgrades, self.market.carbon_price, self.damage_cost)
        welfare = float(totals["welfare"].sum())
        # Differences count against the sums that cancel in welfare, which may itself be near zero.
        turnover = max(1.0, *(np.abs(totals[name]).sum() for name in WELFARE))
        differences = {"accounts": welfare - (equilibrium.welfare - upgrades.sum())}
        if decision is not None:
            differences["planner_objective"] = welfare - decision.objective
            differences["bound"] = max(0.0, welfare - decision.bound)
            if self._planner != "central":
                market_objective = equilibrium.market_objective
                differences["market_objective"] = (
                    market_objective - decision.problem.follower_value(decision.x)
                )
        residuals = {name: float(abs(value) / turnover) for name, value in differences.items()}
        certificate = Certificate({**equilibrium.certificate.residuals, **residuals})
        if not certificate.passed:
            raise SolverError(
                f"The result could not be verified: its certificate {certificate}. "
                "Look for extreme values in the case, or try another method or solver."
            )
        objective = float(equilibrium.market_objective) if self._planner == "clear" else welfare
        bound = objective if decision is None else max(float(decision.bound), objective)
        gap, assumed = relative_gap(objective, bound), decision is not None and decision.assumed
        proven = self._solving.proves(gap) and not assumed
        if not proven and self._solving.time_limit is None and not self.clock.interrupt.is_set():
            warnings.warn(f"The plan is verified, but {unproven(gap, assumed)}", stacklevel=4)
        return Plan(
            status="optimal" if proven else "feasible",
            objective=objective,
            bound=bound,
            built=investments.table(),
            data=to_dataset(equilibrium.outcome, totals, self._case),
            certificate=certificate,
            case=self._case,
            options=self._options("direct" if decision is None else decision.route.method),
        )

    def _options(self, method: str) -> dict[str, Any]:
        market = replace(self.market, carbon_price=float(self.market.carbon_price))
        return {
            "planner": self._planner,
            "method": method,
            **asdict(market),
            "damage_cost": self.damage_cost,
            "solver": self._solving.solver,
            "gap": float(self._solving.gap),
            "time_limit": None
            if self._solving.time_limit is None
            else float(self._solving.time_limit),
        }
