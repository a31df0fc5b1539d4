"""From a case to the planner's choice, in one model or in two stages."""

import warnings
from dataclasses import replace

import numpy as np

from gridplan._errors import CaseError, InfeasibleError, SolverError
from gridplan.bilevel._response import out_of_time
from gridplan.bilevel._stages import Ask, GaveUpError, decide_in_stages
from gridplan.case._investments import Investments
from gridplan.case._states import line_states
from gridplan.market._clearing import capacities
from gridplan.market._diagnosis import explained, sentence
from gridplan.market._rules import is_exact, obedient_market
from gridplan.market._security import Style, style_for
from gridplan.planners._valuing import UNRECOVERED, Choice, Valuation, solved
from gridplan.solvers._clock import Clock

_CONDITIONS = ("big-m", "sos1", "strong-duality")
# Seconds to regain the objective of a program that has chosen the lines, with the lowest tariffs.
_SETTLING = 30.0


def best_choice(valuation: Valuation, clock: Clock) -> Choice:
    """The best lines that the time allows."""
    inputs, market, method = valuation.inputs, valuation.market, valuation.options.method
    charging = valuation.tariffs is not None
    if charging and method == "single-level":
        raise CaseError(
            "Method 'single-level' does not apply: tariffs steer the market. Use 'auto'."
        )
    if method in _CONDITIONS and (inputs.size("upgrade") or not charging):
        return _at_once(valuation, clock, "literal")
    listed = style_for(inputs, market) == "lean"
    # The exact scheme has a binary for every sample, and those are too many to search.
    listed &= method != "search" or not is_exact(market)
    if method == "single-level" or (listed and not charging):
        return _at_once(valuation, clock, "lean")
    if inputs.size("upgrade"):
        return _in_stages(valuation, clock, "lean" if listed else "relaxed")
    if method not in ("auto", "search") or valuation.options.solver:
        warnings.warn(
            "The case has no upgrade to choose, so method and solver change nothing.", stacklevel=6
        )
    choice = valuation.value({}, Ask(clock, -np.inf, True)).result
    if choice is None:
        raise (
            out_of_time(clock) if clock.expired else InfeasibleError(sentence(valuation.why_not()))
        )
    return choice


def _at_once(valuation: Valuation, clock: Clock, style: Style) -> Choice:
    inputs = valuation.inputs
    offered = line_states(inputs).switched[: inputs.size("line")]
    levy = valuation.recovery(np.tile(offered, (inputs.size("year"), 1)), 0.0)
    problem = valuation.problem(inputs, levy, style=style)
    with explained(problem, inputs, None if levy is None else lambda: UNRECOVERED):
        decision = solved(problem, valuation.options, clock, valuation.progress)
    solution = decision.solution
    lines = Investments.chosen(inputs, solution).with_capacity(
        line=capacities(inputs, solution, "line")
    )
    choice = Choice(lines, decision, decision.route.method, decision.bound, decision.assumed)
    if levy is None:
        return choice
    # The program leaves open which of equally good tariffs it takes.
    value = valuation.value(solution, Ask(Clock(), -np.inf, False))
    if value.objective < decision.objective - 1e-9 * abs(decision.objective) and not clock.expired:
        again = valuation.value(solution, Ask(clock.within(_SETTLING), value.objective, True))
        value = max(value, again, key=lambda value: value.objective)
    if (lowest := value.result) is None:
        raise SolverError(f"Method {choice.method!r} chose lines that cannot be paid for.")
    return replace(choice, decision=lowest.decision, charges=lowest.charges)


def _in_stages(valuation: Valuation, clock: Clock, style: Style) -> Choice:
    """Bound by a planner whom the market obeys and who need not break even."""
    inputs, progress = valuation.inputs, valuation.progress
    obedient = obedient_market(valuation.market, valuation.damage_cost)
    relaxation = replace(valuation, market=obedient).problem(inputs, None, style=style)
    with explained(relaxation, inputs, valuation.why_not):
        try:
            choice, bound = decide_in_stages(
                relaxation, valuation, clock, valuation.options, progress.update
            )
        except GaveUpError:
            raise SolverError(
                f"None of the {len(valuation.tried)} plans that were tried is feasible. In the "
                f"dearest, {valuation.why_not()} Or set time_limit to search for longer."
            ) from None
    return replace(choice, bound=bound)
