"""The ways to the company's best plan."""

from dataclasses import replace

import numpy as np

from gridplan._errors import InfeasibleError, SolverError
from gridplan.bilevel._decision import decide, inner_gap
from gridplan.bilevel._incumbent import PATIENCE
from gridplan.bilevel._response import out_of_time
from gridplan.bilevel._route import choose_route
from gridplan.case._investments import Investments
from gridplan.market._diagnosis import explained
from gridplan.planners._deciding import best_choice
from gridplan.planners._study import Study
from gridplan.planners._valuing import Valuation
from gridplan.planners._verifying import Claim
from gridplan.planners.merchant._search import Search
from gridplan.planners.merchant._weighted import weighted
from gridplan.planners.merchant._years import Income
from gridplan.solvers._clock import Clock

_FEW = 10


def by_search(study: Study, income: Income, constant: float) -> tuple[Investments, Claim]:
    options, market = study.solving, study.market
    central = income.fee and income.band is None and market.competition == "perfect"
    # Without an imbalance cost the company wants what the market does, which is one program. The
    # search is still faster where lines come in many sizes.
    few_sizes = 0 < study.inputs.size("upgrade") <= _FEW * len(set(study.inputs.upgrade_line))
    if central and few_sizes and options.method == "auto":
        valuation = Valuation(
            study.inputs, market, market.carbon_price, None, options, study.progress, constant
        )
        with study.clock.catching_interrupt():
            choice = best_choice(valuation, study.clock)
        return choice.investments, Claim(choice.decision.objective, choice.bound, choice.method)
    study.progress.stage = "search"
    search = Search(income, constant, options.solver)
    patience = Clock.lasting(PATIENCE if options.time_limit is None else None)
    with explained(search.relaxation.problem, study.inputs), study.clock.catching_interrupt():
        search.offer(search.plans.unbuilt, Clock())
        search.run(
            inner_gap(options),
            lambda: study.clock.within(patience.remaining),
            study.progress.update,
        )
        if search.bound == -np.inf:
            raise InfeasibleError("No plan is feasible.")
    if search.plan is None:
        if study.clock.expired:
            raise out_of_time(study.clock)
        raise SolverError("No feasible plan was found. Set time_limit to search for longer.")
    lines = replace(Investments.open(study.inputs), state=search.plan)
    return lines, Claim(search.profit, search.bound, "search")


def by_weighting(
    study: Study, income: Income, constant: float, gamma: float
) -> tuple[Investments, Claim]:
    """With feeders the program only picks the plan. Its profit and the bound are the search's."""
    problem, study.progress.stage = weighted(income, constant, gamma), "strong-duality"
    feeders = study.inputs.size("feeder") > 0
    with explained(problem, study.inputs), study.clock.catching_interrupt():
        options = replace(study.solving, rigorous=not feeders)
        route = choose_route(problem, options, study.clock)
        decision = decide(route, study.clock, options, watch=study.progress.update)
    lines = Investments.chosen(study.inputs, decision.solution)
    if not feeders:
        return lines, Claim(decision.objective, decision.bound, decision.route.method)
    search, unknown = Search(income, constant, None), np.full(len(income.stages), np.inf)
    limit = search.relaxation.limit(search.plans.everything, unknown, Clock())
    return lines, Claim(
        search.offer(lines.state, Clock()),
        limit.profit - constant,
        decision.route.method,
        heuristic=True,
        data={
            "weighted_objective": ((), np.array(decision.objective)),
            "weighted_bound": ((), np.array(decision.bound)),
        },
        options={"gamma": float(gamma)},
    )
