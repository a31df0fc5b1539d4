"""Complementarity as pairs of which one is zero. It needs no big-M and takes continuous leaders."""

import numpy as np

from gridplan._errors import CaseError
from gridplan.bilevel._incumbent import Incumbent
from gridplan.bilevel._options import Options
from gridplan.bilevel._problem import Problem
from gridplan.bilevel._reformulation import solve_to_proof
from gridplan.bilevel._warm_start import warm_start
from gridplan.bilevel.derived._form import Form
from gridplan.bilevel.derived._forms import Forms
from gridplan.bilevel.derived._linearisation import with_known_gates_as_rows


def objection(problem: Problem) -> str | None:
    if problem.has_cones:
        members = problem.program.cones.members
        name = problem.columns.locate(members[~problem.leader_columns[members]][0])[0]
        return f"the cone {name.removesuffix('-limit')!r} has no pairs of which one is zero"
    return None


def run(incumbent: Incumbent, options: Options) -> None:
    if options.solver in ("highs", "clarabel"):
        raise CaseError(
            f"Method 'sos1' branches on pairs, which solver {options.solver!r} cannot. "
            "Use solver='scip' or 'gurobi', or method='big-m' on HiGHS."
        )
    warm_start(incumbent, options.solver)
    form = reformulate(incumbent.forms, incumbent.objective)
    solve_to_proof(incumbent, form, options.solver or "scip")


def reformulate(forms: Forms, worst: float = np.inf) -> Form:
    form = with_known_gates_as_rows(forms.complementary)
    return forms.with_bounded_factors(form, worst)
