"""What all planners share: the steps from their options to a plan."""

import json
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, require_amount
from gridplan.bilevel._options import Options, unproven
from gridplan.case._error_flows import require_one_slack_each
from gridplan.case._inputs import Inputs, ever
from gridplan.case._investments import Investments
from gridplan.case._tariffs import Charges, Tariffs
from gridplan.case._validation import validated
from gridplan.market._clearing import Equilibrium, clear_market
from gridplan.market._diagnosis import explained
from gridplan.market._local_clearing import LocalMarkets
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.planners._deciding import best_choice
from gridplan.planners._valuing import Choice, Valuation, solved
from gridplan.planners._verifying import Claim, against_market, certified
from gridplan.results._accounts import accounts
from gridplan.results._dataset import to_dataset
from gridplan.results._outcome import Outcome
from gridplan.results._plan import Plan
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._program import relative_gap
from gridplan.solvers._progress import HISTORY, Progress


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
        self.solving = Options(method, solver, gap, time_limit, progress).checked(methods)
        require_amount("damage_cost", damage_cost)
        self.clock, self.progress = Clock.lasting(time_limit), Progress(progress)
        self.market, self.damage_cost = market or Market(), float(damage_cost)
        self.inputs, self._case = validated(case), case.copy(deep=True)
        self._planner = planner
        self._local_tax = self.damage_cost if planner == "central" else self.market.carbon_price
        self._tariffs: Tariffs | None = None
        if self.market.security is not None:
            require_one_slack_each(self.inputs, self.market.security.slack)
        for reason in _idle_inputs(self.inputs, self.market, self.damage_cost):
            warnings.warn(reason, stacklevel=4)

    @cached_property
    def local(self) -> LocalMarkets | None:
        """A feeder that has no dispatch is found out here, before any planning."""
        if not self.inputs.size("feeder"):
            return None
        self.progress.stage = "local markets"
        markets = LocalMarkets(self.inputs, replace(self.market, carbon_price=self._local_tax))
        started = time.monotonic()
        with self.clock.catching_interrupt():
            markets.band(self.clock.share(0.6))
        # They clear once more at the end.
        self.clock = self.clock.sparing(0.6 * (time.monotonic() - started))
        return markets

    @property
    def has_choice(self) -> bool:
        """Whether there are upgrades, or a method is asked for that must then be run."""
        return self.inputs.size("upgrade") > 0 or self.solving.method != "auto"

    def decide(self, market: Market, tariffs: Tariffs | None = None) -> Choice:
        """The best lines that the time allows. Ctrl-C ends the search, not the call."""
        valuation = Valuation(
            self.inputs, market, self.damage_cost, tariffs, self.solving, self.progress
        )
        self._tariffs, _ = tariffs, self.local
        with self.clock.catching_interrupt():
            return best_choice(valuation, self.clock)

    def excuse(self, investments: Investments, charges: Charges | None) -> Choice:
        """The market's own choice of the samples that an exact chance constraint gives up."""
        inputs = investments.applied()
        model = build_market(inputs, self.market, planned=True, levy=charges)
        problem = model.maximising(model.objective)
        with explained(problem, inputs), self.clock.catching_interrupt():
            decision = solved(problem, self.solving, self.clock, self.progress)
        return Choice(investments, decision, decision.route.method, decision.bound)

    def clear(
        self,
        investments: Investments,
        market: Market,
        choice: Choice | None,
        charges: Charges | None = None,
    ) -> Equilibrium:
        """Clear from cold. After a choice this always finishes, on the most reliable solver."""
        local = self.local
        self.progress.stage = "clearing the market" if choice is None else "verifying"
        clock, solver = (self.clock, self.solving.solver) if choice is None else (Clock(), None)
        priced = choice is not None and choice.charges is not None
        with clock.catching_interrupt():
            return clear_market(
                investments,
                market,
                self.damage_cost,
                clock,
                solver,
                charges=choice.charges if choice and priced else charges,
                excused=choice.excused if choice else None,
                claimed=choice.decision if choice and priced else None,
                local=local,
            )

    def accounts(self, investments: Investments, outcome: Outcome) -> dict[str, Array]:
        upgrades = investments.upgrade_cost().sum(axis=1)
        return accounts(outcome, upgrades, self.market.carbon_price, self.damage_cost)

    def plan(
        self, investments: Investments, equilibrium: Equilibrium, choice: Choice | Claim | None
    ) -> Plan:
        """The plan, if the equilibrium passes every check."""
        outcome, upgrades = equilibrium.outcome, investments.upgrade_cost()
        totals = self.accounts(investments, outcome)
        welfare = float(totals["welfare"].sum())
        objective = float(equilibrium.market_objective) if self._planner == "clear" else welfare
        differences = {"accounts": welfare - (equilibrium.welfare - upgrades.sum())}
        claim = Claim(objective, objective, "direct")
        if isinstance(choice, Choice):
            claim = Claim(choice.decision.objective, choice.bound, choice.method, choice.assumed)
            differences |= against_market(
                equilibrium, choice, totals, bilevel=self._planner == "welfare"
            )
        elif choice is not None:
            claim, objective = choice, objective if choice.measured is None else choice.measured
        if self.local is not None and outcome.local is not None:
            band, nomination = self.local.band(self.clock), outcome.local.nomination
            foreseen = (self.inputs.weight * band.price * band.imbalance(nomination)).sum()
            differences["imbalance_cost"] = totals["imbalance_cost"].sum() - foreseen
        if choice is not None:
            differences["planner_objective"] = objective - claim.objective
            differences["bound"] = max(0.0, objective - claim.bound)
        certificate = certified(equilibrium, self.market, totals, differences, claim)
        if outcome.local is not None:
            outcome.local.warn_if_inexact()
        bound = max(float(claim.bound), objective)
        gap, assumed = relative_gap(objective, bound), claim.assumed
        proven = self.solving.proves(gap) and not assumed
        stopped = self.solving.time_limit is not None or self.clock.interrupt.is_set()
        if not (proven or stopped or claim.heuristic):
            warnings.warn(f"The plan is verified, but {unproven(gap, assumed)}", stacklevel=4)
        self.progress.update(objective, bound)
        history = pd.DataFrame(self.progress.history, columns=HISTORY, dtype=float)
        return Plan(
            history=history.where(np.isfinite(history)),
            status="optimal" if proven else "feasible",
            objective=objective,
            bound=bound,
            built=investments.table(),
            data=to_dataset(
                equilibrium.outcome, totals, equilibrium.market_objective, self._case, claim.data
            ),
            certificate=certificate,
            case=self._case,
            options=self._options(claim.method) | dict(claim.options),
        )

    def _options(self, method: str) -> dict[str, Any]:
        rules = self.market
        market = replace(
            rules,
            carbon_price=float(rules.carbon_price),
            imbalance_price=float(rules.imbalance_price),
        )
        return {
            "planner": self._planner,
            "method": method,
            # As JSON has it, so that a saved plan has the same.
            **json.loads(json.dumps(asdict(market))),
            "capacity_ratio": None
            if self._tariffs is None
            else float(self._tariffs.capacity_ratio),
            "damage_cost": self.damage_cost,
            "solver": self.solving.solver,
            "gap": float(self.solving.gap),
            "time_limit": None
            if self.solving.time_limit is None
            else float(self.solving.time_limit),
        }


def _idle_inputs(inputs: Inputs, market: Market, damage_cost: float) -> Iterator[str]:
    if (damage_cost or market.carbon_price) and not inputs.emission_rate.any():
        yield "No unit has an emission_rate, so carbon_price and damage_cost change nothing."
    if market.imbalance_price and not inputs.size("feeder"):
        yield "The case has no feeder, so imbalance_price changes nothing."
    if market.security is not None and inputs.uncertain.any():
        if (inputs.controllable | ~inputs.line_active).all():
            yield "No line has a reactance, so errors load none, and security changes nothing."
        if (left := ever(inputs.forecast_deviation > 0) & ~inputs.uncertain).any():
            yield (
                "security needs samples, so it leaves out the forecast_deviation of "
                f"{listing(inputs.index['unit'][left])}. Add them with gp.add_forecast_errors."
            )
