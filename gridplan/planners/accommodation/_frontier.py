"""All plans worth building, and the weights at which each is the best."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import known_keywords, require_within
from gridplan.market._rules import Market
from gridplan.planners.accommodation._inquiry import Inquiry
from gridplan.planners.accommodation._master import Answer, Question, Rated
from gridplan.planners.accommodation._planner import most_risk
from gridplan.results._frontier import Frontier
from gridplan.results._plan import Plan
from gridplan.results._report import in_words

# Plans whose risks are closer than this are not told apart.
_SAME = 1e-6


@known_keywords
def accommodation_frontier(
    case: xr.Dataset,
    market: Market | None = None,
    *,
    probability: float | None = None,
    step: float = 1e-3,
    ambiguity: str = "unimodal",
    deviation: Any = None,
    method: str = "auto",
    solver: str | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Frontier:
    """The plans of `plan_accommodation` at all weights and probabilities, from the cheapest on.

    Every plan that some weight makes the best is there. So is, after each plan, the cheapest one
    that adds at least `step` to its probability. The other keywords are `plan_accommodation`'s.
    """
    require_within("step", step, 1, "above 0 and below 1")
    most = most_risk(probability, ambiguity)
    inquiry = Inquiry(
        case,
        market,
        ambiguity,
        deviation,
        method=method,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        progress=progress,
    )
    found: dict[Rated, Plan] = {}

    def ask(question: Question) -> Answer:
        """Each plan is verified as it is found, within the time limit."""
        if (answer := inquiry.ask(question)).plan and answer.plan not in found:
            found[answer.plan] = inquiry.plan(answer)
        return answer

    with inquiry.study.progress:
        with inquiry.study.clock.catching_interrupt():
            inquiry.start()
            answers = _trace(inquiry, ask, most, max(float(step), _SAME))
        points = _unbeaten(list(found))
        plans = [found[point] for point in points] or [inquiry.plan(answers[0])]
    hull = _hull(points)
    weights = [0.0, *(_tie(*pair) for pair in pairwise(hull)), np.inf]
    spans = dict(zip(hull, pairwise(weights), strict=True))
    rows = [
        _row(plan, spans.get(point, (np.nan, np.nan)))
        for point, plan in zip(points, plans, strict=True)
    ]
    status = "optimal" if all(answer.proven for answer in answers) else "feasible"
    return Frontier(status=status, table=pd.DataFrame(rows).rename_axis("plan"), plans=tuple(plans))


def _trace(
    inquiry: Inquiry, ask: Callable[[Question], Answer], most: float, step: float
) -> list[Answer]:
    """Step from the cheapest plan to the safest. Then ask at each weight at which two plans tie."""
    answers = [ask(Question(0.0, most))]
    while (last := answers[-1]).plan and last.proven:
        answers.append(ask(Question(0.0, last.plan.risk - step)))
    if not (last.proven and (points := [answer.plan for answer in answers if answer.plan])):
        return answers
    answers.append(safest := inquiry.safest(points[-1].risk - _SAME))
    if safest.plan:
        answers[-1] = ask(Question(0.0, safest.plan.risk + _SAME / 2))
    asked: set[tuple[Rated, Rated]] = set()
    while all(answer.proven for answer in (safest, *answers)):
        hull = _hull(_unbeaten([answer.plan for answer in answers if answer.plan]))
        if not (pairs := [pair for pair in pairwise(hull) if pair not in asked]):
            return answers
        asked.add(pairs[0])
        answers.append(ask(Question(_tie(*pairs[0]), most)))
    return [*answers, Answer(safest.question, None, -np.inf, False)]


def _unbeaten(points: list[Rated]) -> list[Rated]:
    kept: list[Rated] = []
    for point in sorted(points, key=lambda point: (float(f"{point.cost:.12g}"), point.risk)):
        if not kept or point.risk < kept[-1].risk - _SAME / 4:
            kept.append(point)
    return kept


def _hull(points: list[Rated]) -> list[Rated]:
    """Those that are the best at some weight."""
    hull: list[Rated] = []
    for point in points:
        while len(hull) > 1 and _tie(hull[-1], point) <= _tie(*hull[-2:]):
            hull.pop()
        hull.append(point)
    return hull


def _tie(cheaper: Rated, safer: Rated) -> float:
    return (safer.cost - cheaper.cost) / (cheaper.risk - safer.risk)


def _row(plan: Plan, weights: tuple[float, float]) -> dict[str, Any]:
    return {
        "cost": plan.investment_cost,
        **{name: plan.data[name].item() for name in ("utilisation_probability", "range_share")},
        "weight_from": weights[0],
        "weight_to": weights[1],
        "built": in_words(plan.built, plan.data),
    }
