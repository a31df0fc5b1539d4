"""What given upgrades are worth, once the tariffs or the continuous capacities are set as well."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gridplan.bilevel._decision import Decision, decide
from gridplan.bilevel._options import Options
from gridplan.bilevel._pricing import bound_prices, decide_prices
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._route import choose_route
from gridplan.bilevel._stages import Ask, Blocks, Value, decide_rest
from gridplan.case._inputs import Inputs, ever
from gridplan.case._investments import Investments, spanning
from gridplan.case._states import line_states
from gridplan.case._tariffs import Charges, Tariffs, allocation_on
from gridplan.market._clearing import capacities
from gridplan.market._diagnosis import diagnosis
from gridplan.market._model import build_market
from gridplan.market._rules import Market
from gridplan.market._security import Style
from gridplan.market._tariffs import Recovery, charges_of, pools
from gridplan.solvers._arrays import Array
from gridplan.solvers._clock import Clock
from gridplan.solvers._progress import Progress

UNRECOVERED = (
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
class Valuation:
    """For a planner who maximises welfare in this market, and with ``tariffs`` must break even.

    The ``constant`` is taken off its objective.
    """

    inputs: Inputs
    market: Market
    damage_cost: float
    tariffs: Tariffs | None
    options: Options
    progress: Progress
    constant: float = 0.0
    tried: list[Investments] = field(default_factory=list)

    @property
    def first(self) -> dict[str, Array]:
        reshaping = line_states(self.inputs).reshaping(self.inputs)
        return {
            "chosen": np.tile(reshaping & (self.tariffs is not None), (self.inputs.size("year"), 1))
        }

    def problem(
        self, inputs: Inputs, levy: Recovery | None, sunk: float = 0.0, style: Style = "lean"
    ) -> Problem:
        model = build_market(inputs, self.market, planned=True, levy=levy, style=style)
        return model.maximising(model.welfare(self.damage_cost), sunk + self.constant)

    def recovery(self, levied: Array, sunk: float) -> Recovery | None:
        if self.tariffs is None:
            return None
        offered = np.isin(self.inputs.index["line"].astype(str), self.inputs.upgrade_line)
        allocation = allocation_on(self.inputs, self.tariffs.allocation, offered)
        return Recovery(allocation, levied, float(self.tariffs.capacity_ratio), sunk)

    def value(self, decision: Blocks, ask: Ask) -> Value[Choice]:
        """Tariffs in the decision are a first guess."""
        lines = Investments.chosen(self.inputs, decision)
        self.tried.append(lines)
        self.progress.stage = f"search, {len(self.tried)} plans valued"
        inputs, sunk = lines.applied(), float(lines.upgrade_cost().sum())
        levy = self.recovery(lines.upgraded, sunk)
        problem = self.problem(inputs, levy, sunk)
        if levy is not None:
            guess = levy.levied * np.nan_to_num(decision.get("tariff", 0.0))
            direction = {
                "pool_charge": (guess if guess.any() else 1.0 * levy.levied) @ pools(levy)[1]
            }
            value = decide_prices(problem, direction, self.options, ask, guessed=guess.any())
        else:
            options = Options(gap=self.options.gap, time_limit=self.options.time_limit)
            rest = partial(solved, problem, options, ask.clock, Progress(False))
            value = decide_rest(problem, rest, ask.clock)
        if (found := value.result) is None:
            return Value(None, value.objective, value.bound)
        lines = lines.with_capacity(line=capacities(inputs, found.solution, "line"))
        charges = None if levy is None else charges_of(lines, levy, found.solution)
        return Value(
            Choice(lines, found, "search", value.bound, charges=charges),
            value.objective,
            value.bound,
        )

    def bound(self, greatest: Blocks, ask: Ask) -> float | None:
        """For plans that differ only in reconductoring: any capacity in range, at least cost."""
        possible = greatest["chosen"].values > 0.5
        if self.tariffs is None or (ends := spanning(self.inputs, possible)) is None:
            return None
        (least, most), states = ends, ends[0].states
        lower, upper = least.applied().line_capacity, most.applied().line_capacity
        if len(lower) > 1:
            return None
        costs = np.where(possible, states.yearly_costs(self.inputs)[0, :, 0], np.inf)
        lines = np.unique(states.line[states.switched])
        sunk = float(sum(costs[:, states.line == line].min(axis=1).sum() for line in lines))
        levy = self.recovery(most.upgraded, sunk)
        assert levy is not None
        starts = (least.upgraded != most.upgraded).any()
        ranged = ever(lower != upper)
        inputs = most.applied().replaced(
            line_extendable=ranged,
            line_capacity_min=np.where(ranged, lower, 0),
            line_capacity_max=np.where(ranged, upper, 0),
            line_capital_cost=np.zeros(len(ranged)),
        )
        return bound_prices(self.problem(inputs, replace(levy, loose=starts), sunk), ask)

    def why_not(self) -> str:
        """Why no plan works, though the relaxation has one. The dearest plan tried tells most."""
        lines = max(self.tried, key=lambda lines: lines.upgrade_cost().sum())
        return diagnosis(self.problem(lines.applied(), None), self.inputs) or UNRECOVERED


def solved(problem: Problem, options: Options, clock: Clock, progress: Progress) -> Decision:
    """The exact chance constraint's binaries are left to a solver."""
    if options.method == "auto" and "excused" in problem.columns.blocks:
        options = replace(options, method="single-level")
    route = choose_route(problem, options, clock)
    progress.stage = route.method
    return decide(route, clock, options, watch=progress.update)
