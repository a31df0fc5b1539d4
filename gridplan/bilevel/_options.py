"""How to solve, as checked options."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from gridplan._errors import CaseError, require_amount, require_choice
from gridplan.solvers._choice import SOLVERS
from gridplan.solvers._gurobi import library

# No solver proves a smaller gap than this.
_SMALLEST_GAP = 1e-8


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    solver: str | None = None
    gap: float = 1e-6
    time_limit: float | None = None
    progress: bool | None = None
    big_m: Any = None
    # False for a model that is itself an approximation, whose proof need not be confirmed.
    rigorous: bool = True

    def checked(self, methods: Iterable[str]) -> "Options":
        if not isinstance(self.progress, bool | None):
            raise CaseError(f"progress must be True, False or None, not {self.progress!r:.60}.")
        require_choice("method", self.method, ("auto", *methods))
        if self.solver is not None:
            require_choice("solver", self.solver, SOLVERS)
        if self.solver == "gurobi":
            library()
        require_amount("gap", self.gap)
        if self.time_limit is not None:
            require_amount("time_limit", self.time_limit, finite=False)
        if self.big_m is not None and self.method not in ("auto", "big-m"):
            raise CaseError(f"Method {self.method!r} uses no big_m. Leave it out, or use 'big-m'.")
        return self

    def proves(self, gap: float) -> bool:
        return gap <= max(self.gap, _SMALLEST_GAP)


def unproven(gap: float, assumed: bool) -> str:
    """Why a result is only feasible, and what to do about it."""
    if assumed:
        return f"a big-M is assumed, and the gap is {gap:.2g}. Method 'sos1' assumes none."
    return (
        f"its gap is {gap:.2g}. "
        "Set time_limit to search for longer (inf never gives up), or try another method."
    )
