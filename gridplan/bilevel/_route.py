"""Which method takes a problem, and why."""

from dataclasses import dataclass

import numpy as np

from gridplan._errors import CaseError, listing
from gridplan.bilevel._choices import Choices
from gridplan.bilevel._conditioning import scaled
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel.derived._forms import Forms
from gridplan.bilevel.methods import _big_m, _search, _single_level, _sos1, _strong_duality
from gridplan.bilevel.methods._big_m_values import BigM
from gridplan.solvers._choice import choose, is_continuous
from gridplan.solvers._clock import Clock

METHODS = {
    "big-m": _big_m,
    "search": _search,
    "single-level": _single_level,
    "sos1": _sos1,
    "strong-duality": _strong_duality,
}


@dataclass(frozen=True)
class Route:
    method: str
    reason: str
    forms: Forms

    def spare(self, failure: str) -> "Route | None":
        """Another route, with nothing assumed, for when this one fails."""
        order = ("search", "sos1") if self.method == "strong-duality" else ("sos1", "search")
        for method in order:
            if method != self.method and not METHODS[method].objection(self.forms.problem):
                return Route(method, f"{self.method} {failure}", self.forms)
        return None


def choose_route(
    problem: Problem, options: Options, clock: Clock, most_listed: float = np.inf
) -> Route:
    """Resolve "auto". It leaves a leader with over ``most_listed`` decisions to a solver."""
    plain = Forms(problem, clock)
    method, reason = options.method, "it was asked for"
    if method == "auto" and options.big_m is not None:
        method, reason = "big-m", "big_m was given"
    if method == "auto":
        method, reason = _by_structure(plain, options.solver, most_listed)
    if method == "auto":
        return _by_bounds(Forms(scaled(problem), clock), options.solver, reason)
    require_applicable(problem, method)
    return Route(
        method,
        reason,
        plain if method in ("search", "single-level") else Forms(scaled(problem), clock),
    )


def require_applicable(problem: Problem, method: str) -> None:
    if objection := METHODS[method].objection(problem):
        others = [name for name, other in METHODS.items() if not other.objection(problem)]
        raise CaseError(
            f"Method {method!r} does not apply: {objection}. "
            f"Use one of {listing(['auto', *others])}."
        )


def _by_structure(forms: Forms, solver: str | None, most_listed: float) -> tuple[str, str]:
    """Gives "auto" again where the optimality conditions are needed in one form or another."""
    problem, objection = forms.problem, _search.objection(forms.problem)
    if problem.aligned:
        program = forms.relaxation.program
        easy = is_continuous(program) or (choose(program, None) == "highs" and solver != "clarabel")
        if easy or objection or solver in ("scip", "gurobi"):
            return "single-level", "the followers want what the leader wants"
    if not objection and solver == "scip":
        return "strong-duality", "the leader is discrete, and search does not run on SCIP"
    if not objection:
        if not problem.program.integer.any():
            return "search", "no decision of the leader reaches a follower, so one solve settles it"
        forced = solver == "clarabel" or problem.has_cones or most_listed == np.inf
        if forced or (count := Choices(problem).count) <= most_listed:
            return "search", "the leader's decisions are discrete, and each is valued exactly"
        objection = f"the leader has about 10^{len(str(count)) - 1} decisions, too many to list"
    if problem.has_cones:
        return "strong-duality", f"a follower has cones, and {objection}"
    return "auto", objection


def _by_bounds(forms: Forms, solver: str | None, reason: str) -> Route:
    if solver == "clarabel":
        raise CaseError(f"Solver 'clarabel' cannot branch, and {reason}. Leave the solver out.")
    if solver == "highs":
        return Route("big-m", f"{reason}, and HiGHS takes no other form", forms)
    if solver is not None:
        return Route("sos1", f"{reason}, and this solver branches on pairs with no big-M", forms)
    program = forms.complementary.program
    if program.objective.hessian.nnz or len(program.products) or len(program.cones):
        return Route("sos1", f"{reason}, and its objective or constraints are not linear", forms)
    big_m = BigM.derived(forms, None)
    if not big_m.proven.all():
        name = big_m.names(~big_m.proven)[0]
        return Route("sos1", f"{reason}, and no big-M could be proven for {name!r}", forms)
    return Route("big-m", f"{reason}, and every big-M is proven", forms)
