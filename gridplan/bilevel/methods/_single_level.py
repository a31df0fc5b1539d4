"""When both levels want the same, the high-point relaxation is the problem itself."""

from gridplan.bilevel._choices import objection_to_listing
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._local import improve
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_to_proof
from gridplan.bilevel._screening import screening
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._forms import Forms

# Nonzeros above which branch and cut takes minutes to find what local search finds in seconds.
_LARGE = 100_000


def objection(problem: Problem) -> str | None:
    return None if problem.aligned else "the followers do not simply want what the leader wants"


def run(incumbent: Incumbent, options: Options) -> None:
    problem = incumbent.problem
    if problem.program.matrix.nnz > _LARGE and not objection_to_listing(problem):
        with screening(incumbent) as screen:
            improve(screen)
    solve_to_proof(incumbent, reformulate(incumbent.forms), options.solver)


def reformulate(forms: Forms) -> Form:
    return forms.relaxation
