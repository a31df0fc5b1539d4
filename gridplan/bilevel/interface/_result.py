"""What solving a bilevel model gives."""

from dataclasses import dataclass, field
from typing import Any, Literal

import linopy
import numpy as np
import xarray as xr

from gridplan._errors import CaseError
from gridplan.bilevel._certificate import Certificate
from gridplan.solvers._arrays import Array
from gridplan.solvers._compile import Expression, Numbering, as_linear, labelled_terms
from gridplan.solvers._program import relative_gap


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BilevelResult:
    """The leader's best decision found, and the followers' verified response.

    Attributes:
        status: "optimal" if the gap is proven, or else "feasible".
        objective: The leader's, at this point.
        bound: No decision gives the leader a better objective. It may be infinite.
        solution: Each variable by name, on its coordinates. Masked elements are NaN.
        dual: Each constraint of a follower by name: the derivative of that follower's objective by
            the right-hand side.
        follower_objective: Each follower's by name.
        certificate: The residuals by which the point was verified.
        method: The method that finished the work.
        reason: Why that method ran.
        big_m: Under "big-m", each bounded block's `value` and whether it is `proven`.
    """

    status: Literal["optimal", "feasible"]
    objective: float
    bound: float
    solution: dict[str, xr.DataArray]
    dual: dict[str, xr.DataArray]
    follower_objective: dict[str, xr.DataArray]
    certificate: Certificate
    method: str
    reason: str
    big_m: dict[str, xr.Dataset]
    _values: tuple[Numbering, Array] = field(compare=False)

    @property
    def gap(self) -> float:
        """The distance from the objective to the bound, relative to the objective."""
        return relative_gap(self.objective, self.bound)

    def value(self, expression: Any) -> xr.DataArray:
        """A variable or an expression of the model, at this point."""
        position, values = self._values[0], np.append(self._values[1], np.nan)
        if isinstance(expression, linopy.Variable):
            labels = expression.labels.rename(None)
            return labels.copy(data=values[position.strictly(labels.values, "The expression")])
        expression = as_linear(expression)
        if not isinstance(expression, Expression):
            raise CaseError(f"Expected a linopy variable or expression, not {expression!r:.60}.")
        terms = labelled_terms(expression)
        first, second = values[
            position.strictly(np.array([terms.first, terms.second]), "The expression")
        ]
        total = terms.weight * np.where(terms.first < 0, 1, first) * second
        const = expression.const
        return const.rename(None) + np.bincount(terms.row, total, const.size).reshape(const.shape)

    def __repr__(self) -> str:
        lines = [
            f"BilevelResult: {self.status}",
            f"  objective    {self.objective:,.10g}",
            f"  bound        {self.bound:,.10g} (gap {self.gap:.2g})",
            f"  method       {self.method}: {self.reason}",
            f"  certificate  {'passed' if self.certificate.passed else 'FAILED'}",
        ]
        if assumed := [name for name, block in self.big_m.items() if not block["proven"].all()]:
            lines.append(f"  assumed      {', '.join(assumed)}")
        return "\n".join([*lines, f"  solution     {', '.join(self.solution)}"])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Relaxation:
    """The high-point relaxation: the leader's optimum if the followers obeyed it.

    Attributes:
        bound: No decision gives the leader a better objective. It may be infinite.
        solution: The best point found, which is empty if there is none.
        certificate: It has passed only if that point happens to be an equilibrium.
    """

    bound: float
    solution: dict[str, xr.DataArray]
    certificate: Certificate | None

    def __repr__(self) -> str:
        return f"Relaxation: bound {self.bound:,.10g}\n  certificate {self.certificate}"
