"""Why a planner does not take a keyword that another one does."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec

from gridplan._errors import CaseError, known_keywords
from gridplan.results._plan import Plan

_P = ParamSpec("_P")
_REASONS = {
    "tariffs": "its planner need not break even. plan_welfare sets tariffs, and clear takes them",
    "damage_cost": "emissions are no part of its objective. Value them in plan_welfare, "
    "plan_central or clear",
    "client": "it does not work by scenario. Spread a grid of studies with gp.sweep",
}


def planner(function: Callable[_P, Plan]) -> Callable[_P, Plan]:
    """Refuse a keyword that it does not have, with the reason or with the nearest one."""
    foreign = _REASONS.keys() - inspect.signature(function).parameters.keys()
    spelt = known_keywords(function)

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> Plan:
        for name in foreign & kwargs.keys():
            raise CaseError(f"{function.__name__} takes no {name}: {_REASONS[name]}.")
        return spelt(*args, **kwargs)

    return checked
