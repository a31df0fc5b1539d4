"""When both levels want the same, the high-point relaxation is the problem itself."""

from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._local import improve
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_to_proof
from gridplan.bilevel._screening import screening

# Nonzeros above which branch and cut takes minutes to find what local search finds in seconds.
_LARGE = 100_000


def objection(problem: Problem) -> str | None:
    return None if problem.aligned else "the two levels have different objectives"


def run(incumbent: Incumbent, solver: str | None) -> None:
    program = incumbent.problem.program
    if program.matrix.nnz > _LARGE:
        with screening(incumbent) as screen:
            improve(screen)
    solve_to_proof(incumbent, program, solver)
