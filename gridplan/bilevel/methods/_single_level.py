"""When both levels want the same, the high-point relaxation is the problem itself."""

from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_to_proof


def objection(problem: Problem) -> str | None:
    return None if problem.aligned else "the two levels have different objectives"


def run(incumbent: Incumbent, solver: str | None) -> None:
    solve_to_proof(incumbent, incumbent.problem.program, solver)
