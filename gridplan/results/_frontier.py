"""The plans that trade cost against accommodation."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from gridplan.results._plan import Plan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Frontier:
    """Plans that no other beats in both cost and accommodation, the cheapest first.

    Attributes:
        status: "optimal" if it is proven whole. "feasible" if time ran out, so that plans may be
            missing or be beaten.
        table: A row for each plan: its `cost`, `utilisation_probability` and `range_share`, what
            is `built`, and the weights from `weight_from` to `weight_to` at which it is the best.
            They are NaN for a plan that is the cheapest for its probability, but best at no weight.
        plans: The verified plan of each row.
    """

    status: str
    table: pd.DataFrame
    plans: tuple[Plan, ...]

    def plot(self, ax: Any = None) -> Any:
        """Probability against cost, with the weights. Returns the Matplotlib axes."""
        from gridplan.results.plots._decisions import draw_frontier

        return draw_frontier(ax, self.table)

    def _repr_html_(self) -> str:
        return f"<h3>Frontier: {self.status}</h3>\n{self.table.to_html(border=0)}"

    def __str__(self) -> str:
        return f"Frontier: {self.status}\n{self.table.to_string()}"

    def __repr__(self) -> str:
        return f"<Frontier: {self.status}, {len(self.plans)} plans>"
