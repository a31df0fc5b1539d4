"""The one result that clearing and every planner return."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, require_writable
from gridplan.bilevel._certificate import Certificate
from gridplan.case._built import read_built
from gridplan.case._error_flows import require_one_slack_each, slack_nodes
from gridplan.case._inputs import Inputs
from gridplan.case._investments import typed_table
from gridplan.case._schema import ASSETS
from gridplan.case._tariffs import VARIABLES
from gridplan.case._validation import validated
from gridplan.io._reading import as_samples
from gridplan.io._saved import read_plan, write_plan
from gridplan.results._accounts import WELFARE
from gridplan.results._reliability import reliability, utilisation
from gridplan.results._report import fragment, page, terms_of, text
from gridplan.solvers._files import replacing
from gridplan.solvers._program import relative_gap
from gridplan.solvers._progress import HISTORY

if TYPE_CHECKING:
    from gridplan.results.plots._plots import Plots

_OWN_TOTALS = (
    "imbalance_cost",
    "wholesale_welfare",
    "overall_welfare",
    "incentive_fee",
    "transco_profit",
    "utilisation_probability",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """What to build, and the market's verified response to it.

    Attributes:
        status: "optimal" if the gap asked for is proven. "feasible" if the market's response is
            verified, but a better plan may exist.
        objective: The planner's objective, which is maximised. For `clear`, the market's.
        bound: No plan's objective is higher.
        built: A row per investment of the planner.
        data: Prices, quantities, capacities and the accounts.
        certificate: The checks that the result has passed.
        case: The case that was solved.
        options: The planner, the method it used, and the market's rules.
        history: The best `objective` and the `bound` after so many `seconds`, as they changed.
    """

    status: str
    objective: float
    bound: float
    built: pd.DataFrame
    data: xr.Dataset
    certificate: Certificate
    case: xr.Dataset
    options: Mapping[str, Any]
    history: pd.DataFrame = field(
        default_factory=partial(pd.DataFrame, columns=HISTORY, dtype=float)
    )

    @property
    def gap(self) -> float:
        """The distance from objective to bound, relative to the objective's size."""
        return relative_gap(self.objective, self.bound)

    @property
    def welfare(self) -> float:
        """Discounted welfare. Fixed load adds no constant to it."""
        return self._total("welfare")

    @property
    def cost(self) -> float:
        """All discounted investment and operation, without transfers or damage."""
        return self._total("operating_cost", "plant_cost", "line_cost")

    @property
    def investment_cost(self) -> float:
        """The discounted cost of what is in `built`."""
        return float(self.built["cost"].sum())

    @property
    def tariffs(self) -> xr.Dataset | None:
        """The tariffs and their allocation, as `gp.clear` takes them. None if there are none."""
        return self.data[list(VARIABLES)].copy(deep=True) if VARIABLES[0] in self.data else None

    @property
    def plot(self) -> "Plots":
        """Pictures: `network`, `prices`, `dispatch`, `gains`, `investment`, `reliability`,
        `convergence`, `ranges`, `frontier` and `voltages`.
        """
        from gridplan.results.plots._plots import Plots  # Matplotlib takes a while to import.

        return Plots(self)

    def reliability(self, samples: Any, *, slack: Any = None) -> xr.DataArray:
        """By year and period, the share of these errors under which all line limits hold together.

        `samples` are as for `gp.add_forecast_errors`, and must cover the case's uncertain units.
        They are absorbed as the plan's market assumed, unless `slack` names other nodes. For a
        plan with ranges, it is the share in which all units are within theirs.
        """
        inputs = self._as_built()
        if "range_lower" in self.data:
            if slack is not None:
                raise CaseError(
                    "A plan with ranges has its own policy for errors. Leave slack out."
                )
            return utilisation(
                inputs,
                self.data["range_lower"],
                self.data["range_upper"],
                as_samples(samples, inputs),
            )
        assumed = (self.options.get("security") or {}).get("slack")
        slack = slack_nodes(assumed if slack is None else slack)
        require_one_slack_each(validated(self.case), slack)
        return reliability(inputs, self.data["flow"], as_samples(samples, inputs), slack)

    def _as_built(self) -> Inputs:
        inputs = read_built(validated(self.case), self.built).applied()
        fixed = {}
        for kind in (kind for kind in ASSETS if inputs.size(kind)):
            shape = (-1, inputs.size("year"), 1, inputs.size(kind))
            fixed[f"{kind}_capacity"] = self.data[f"{kind}_capacity"].values.reshape(shape)
        return inputs.replaced(**fixed)

    def _total(self, *names: str) -> float:
        return float(sum(self.data.variables[name].values.sum() for name in names))

    def summary(self) -> pd.Series:
        """The status and the totals over all years."""
        fields = ("status", "objective", "bound", "gap", "welfare", "cost", "investment_cost")
        accounts = (name for name in WELFARE if name in self.data)
        totals = (*accounts, "operating_cost", "plant_cost", "emissions")
        totals += tuple(name for name in _OWN_TOTALS if name in self.data)
        values = {name: self.options[name] for name in ("planner", "method")}
        values |= {name: getattr(self, name) for name in fields}
        return pd.Series(values | {name: self._total(name) for name in totals}, name="plan")

    def to_pypsa(self) -> Any:
        """A PyPSA network with everything built and no capacity left open."""
        from gridplan.io._to_pypsa import to_pypsa  # PyPSA takes seconds to import.

        central = self.options["planner"] == "central"
        charge = self.options["damage_cost" if central else "carbon_price"]
        return to_pypsa(self._as_built(), charge)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `gp.load` and plain xarray open."""
        fields = {
            "status": self.status,
            "objective": self.objective,
            "bound": self.bound,
            "options": dict(self.options),
            "residuals": dict(self.certificate.residuals),
            "tolerance": self.certificate.tolerance,
        }
        write_plan(
            Path(path), self.data, self.case, {"built": self.built, "history": self.history}, fields
        )

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that needs no other file: the tables, and the pictures that suit."""
        from gridplan.results.plots._gallery import pictures

        require_writable(path := Path(path))
        html = page(self._repr_html_(), pictures(self))
        with replacing(path) as draft:
            draft.write_text(html, encoding="utf-8")

    def _repr_html_(self) -> str:
        return fragment(self.summary(), terms_of(self), self.built, self.certificate)

    def __str__(self) -> str:
        return text(self.summary(), terms_of(self), self.built, self.certificate)

    def __repr__(self) -> str:
        return (
            f"<Plan {self.options['planner']}: {self.status}, welfare {self.welfare:,.2f}, "
            f"gap {self.gap:.2g}, {len(self.built)} built>"
        )


def load(path: str | os.PathLike[str]) -> Plan:
    """Read a plan that `Plan.save` wrote."""
    data, case, tables, fields = read_plan(Path(path))
    certificate = Certificate(fields.pop("residuals"), fields.pop("tolerance"))
    fields |= tables | {"built": typed_table(tables["built"])}
    return Plan(data=data, case=case, certificate=certificate, **fields)
