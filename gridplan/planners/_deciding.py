"""From a case to the planner's choice, in one model or in two stages."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from gridplan._errors import CaseError, InfeasibleError, SolverError
from gridplan.bilevel._decision import Decision, decide
from gridplan.bilevel._options import Options
from gridplan.bilevel._pricing import decide_prices
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._response import out_of_time
from gridplan.bilevel._route import choose_route
from gridplan.bilevel._stages import Ask, GaveUpError, Value, decide_in_stages, decide_rest
from gridplan.case._inputs import Inputs
from gridplan.case._investments import Investments
from gridplan.case._tariffs import Charges, Tariffs, allocation_on
from gridplan.market._clearing import capacities
from gridplan.market._diagnosis import diagnosis, explained, sentence
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.market._security import Style, worth_listing
from gridplan.market._tariffs import Recovery, charges_of, pools
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._progress import Progress

_CONDITIONS = ("big-m", "sos1", "strong-duality")
# The least and the most seconds for the lowest tariffs, once a program has chosen the lines.
_SETTLING = 5.0, 30.0
_UNRECOVERED = (
    "the lines that the market needs cannot recover their cost from congestion rent and tariffs. "
    "Raise capacity_ratio, widen the allocation, or give a value of lost load (voll)."
)


@dataclass(frozen=True)
class Choice:
    """What is built and charged. ``decision`` has the market's response, as it was claimed."""

    investments: Investments
    decision: Decision
    method: str
    bound: float
    assumed: bool = False
    charges: Charges | None = None

    @property
    def excused(self) -> Array | None:
        """The samples that an exact chance constraint gives up."""
        chosen = self.decision.solution.get("excused")
        return None if chosen is None else np.nan_to_num(chosen.values)[..., None]


@dataclass(frozen=True)
class Decider:
    """A planner who maximises welfare against this market, and with ``tariffs`` must break even."""

    inputs: Inputs
    market: Market
    damage_cost: float
    tariffs: Tariffs | None
    options: Options
    progress: Progress

    def choice(self, clock: Clock) -> Choice:
        """The best lines that the time allows."""
        inputs, method, security = self.inputs, self.options.method, self.market.security
        if self.tariffs is not None and method == "single-level":
            raise CaseError(
                "Method 'single-level' does not apply: tariffs steer the market. Use 'auto'."
            )
        if method in _CONDITIONS and (inputs.size("upgrade") or self.tariffs is None):
            return self._at_once(clock, "literal")
        curved = self.market.competition == "cournot"
        listed = security is None or worth_listing(inputs, security, curved=curved)
        # The exact scheme has a binary for every sample, and those are too many to list.
        listed &= method != "search" or security is None or security.scheme != "exact"
        if method == "single-level" or (listed and self.tariffs is None):
            return self._at_once(clock, "lean")
        if inputs.size("upgrade"):
            return self._in_stages(clock, "lean" if listed else "relaxed")
        return self._as_it_stands(clock)

    def _at_once(self, clock: Clock, style: Style) -> Choice:
        lines, levy = Investments.open(self.inputs), None
        if self.tariffs is not None:
            offered = np.tile(lines.states.switched[: lines.state.shape[1]], (len(lines.state), 1))
            levy = self._recovery(offered, 0.0)
        model = build_market(self.inputs, self.market, planned=True, levy=levy, style=style)
        problem = model.maximising(model.welfare(self.damage_cost))
        with explained(problem, self.inputs, None if levy is None else lambda: _UNRECOVERED):
            decision = solved(problem, self.options, clock, self.progress)
        lines = self._lines(decision.solution)
        choice = Choice(lines, decision, decision.route.method, decision.bound, decision.assumed)
        if levy is None:
            return choice
        # The program leaves open which of equally good tariffs it takes.
        ask = Ask(Clock.lasting(float(np.clip(clock.remaining, *_SETTLING))), -np.inf, True)
        lowest = self._valued(lines, ask, np.nan_to_num(decision.solution["tariff"].values)).result
        if lowest is None:
            raise SolverError(f"Method {choice.method!r} chose lines that cannot be paid for.")
        return replace(choice, decision=lowest.decision, charges=lowest.charges)

    def _in_stages(self, clock: Clock, style: Style) -> Choice:
        """Bound by a planner whom the market obeys and who need not break even."""
        security = self.market.security
        obedient = Market(carbon_price=self.damage_cost, security=security)
        if security is not None and security.scheme == "exact":
            style = "relaxed"
        model = build_market(self.inputs, obedient, planned=True, style=style)
        relaxation = model.maximising(model.welfare(self.damage_cost))
        tried: list[Investments] = []

        def value(solution: dict[str, xr.DataArray], ask: Ask) -> Value[Choice]:
            tried.append(self._lines({"chosen": solution["chosen"]}))
            return self._valued(tried[-1], ask)

        self.progress.stage = "search"
        with explained(relaxation, self.inputs, lambda: self._why_not(tried)):
            try:
                choice, bound = decide_in_stages(
                    relaxation, value, clock, self.options, self.progress.update
                )
            except GaveUpError:
                raise SolverError(
                    f"None of the {len(tried)} plans that were tried is feasible. In the dearest, "
                    f"{self._why_not(tried)} Or set time_limit to search for longer."
                ) from None
        return replace(choice, method="search", bound=bound)

    def _as_it_stands(self, clock: Clock) -> Choice:
        lines = Investments.open(self.inputs)
        choice = self._valued(lines, Ask(clock, -np.inf, True)).result
        if choice is None:
            raise (
                out_of_time(clock)
                if clock.expired
                else InfeasibleError(sentence(self._why_not([lines])))
            )
        return choice

    def _valued(self, lines: Investments, ask: Ask, guess: Array | None = None) -> Value[Choice]:
        """The best tariffs, or continuous capacities, once the upgrades are known."""
        inputs, sunk = lines.applied(), float(lines.upgrade_cost().sum())
        levy = None if self.tariffs is None else self._recovery(lines.upgraded, sunk)
        model = build_market(inputs, self.market, planned=True, levy=levy)
        problem = model.maximising(model.welfare(self.damage_cost), sunk)
        if levy is not None:
            guessed = guess is not None and bool((levy.levied * guess).any())
            tariffs = levy.levied * (guess if guessed else 1.0)
            direction = {"pool_charge": tariffs @ pools(levy)[1]}
            value = decide_prices(problem, direction, self.options, ask, guessed=guessed)
        else:
            options = Options(gap=self.options.gap, time_limit=self.options.time_limit)
            rest = partial(solved, problem, options, ask.clock, Progress(False))
            value = decide_rest(problem, rest, ask.clock)
        if (decision := value.result) is None:
            return Value(None, value.objective, value.bound)
        lines = lines.with_capacity(line=capacities(inputs, decision.solution, "line"))
        charges = None if levy is None else charges_of(lines, levy, decision.solution)
        choice = Choice(lines, decision, "search", value.bound, charges=charges)
        return Value(choice, value.objective, value.bound)

    def _why_not(self, tried: list[Investments]) -> str:
        """Why no plan works, though the relaxation has one. The dearest plan tried tells most."""
        lines = max(tried, key=lambda lines: lines.upgrade_cost().sum())
        model = build_market(lines.applied(), self.market, planned=True)
        problem = model.maximising(model.objective)
        return diagnosis(problem, self.inputs) or _UNRECOVERED

    def _recovery(self, levied: Array, sunk: float) -> Recovery:
        assert self.tariffs is not None
        offered = np.isin(self.inputs.index["line"].astype(str), self.inputs.upgrade_line)
        allocation = allocation_on(self.inputs, self.tariffs.allocation, offered)
        return Recovery(allocation, levied, float(self.tariffs.capacity_ratio), sunk)

    def _lines(self, solution: dict[str, xr.DataArray]) -> Investments:
        lines = Investments.open(self.inputs)
        if "chosen" in solution:
            year, state = np.nonzero(solution["chosen"].values > 0.5)
            lines.state[year, lines.states.line[state]] = state
        return lines.with_capacity(line=capacities(self.inputs, solution, "line"))


def solved(problem: Problem, options: Options, clock: Clock, progress: Progress) -> Decision:
    """The exact chance constraint's binaries are left to a solver."""
    if options.method == "auto" and "excused" in problem.columns.blocks:
        options = replace(options, method="single-level")
    route = choose_route(problem, options, clock)
    progress.stage = route.method
    return decide(route, clock, options, watch=progress.update)
