"""Network tariffs: the planner's rule, and the charges that it comes to."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, KnownFields, listing, require_amount, suggestion
from gridplan.case._faults import place
from gridplan.case._inputs import Inputs
from gridplan.case._investments import Investments
from gridplan.case._labels import positions
from gridplan.solvers._arrays import Array

_POSTAGE_STAMP, _GREATEST_RATIO = "postage-stamp", 10_000
VARIABLES = ("volumetric_tariff", "capacity_tariff", "tariff_allocation")


@dataclass(frozen=True, eq=False)
class Tariffs(KnownFields):
    """The planner must recover what it builds, from congestion rent and from charges that it sets.

    Attributes:
        capacity_ratio: What the charge on capacity raises over the years, as a multiple of what
            the charges on energy do.
        allocation: The share of each line's tariff that a MWh pays at each node: a DataFrame with a
            row for each line and a column for each node, a DataArray, or a Series by node for all
            lines. Nodes that are left out pay nothing. The default, a postage stamp, is all 1.
    """

    capacity_ratio: float = 1.0
    allocation: Any = None

    def __post_init__(self) -> None:
        require_amount("capacity_ratio", self.capacity_ratio)
        if self.capacity_ratio > _GREATEST_RATIO:
            raise CaseError(
                f"capacity_ratio is above {_GREATEST_RATIO:,}, which leaves the volumetric tariffs "
                "too small for a solver to tell from zero. Lower it."
            )
        object.__setattr__(self, "allocation", _labelled(self.allocation))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Tariffs) or self.capacity_ratio != other.capacity_ratio:
            return False
        first, second = self.allocation, other.allocation
        return first is second if first is None or second is None else first.equals(second)

    def __hash__(self) -> int:
        return hash(self.capacity_ratio)


@dataclass(frozen=True)
class Charges:
    """The tariffs as set. ``levied`` masks, by year and line, where the volumetric ones apply."""

    allocation: Array
    levied: Array
    volumetric: Array
    capacity: float

    @property
    def rate(self) -> Array:
        """What a MWh pays, by year and node."""
        return ((self.levied * self.volumetric) @ self.allocation)[None, :, None]


def allocation_on(inputs: Inputs, given: xr.DataArray | None, lines: Array) -> Array:
    """By line and node. It must cover the masked lines."""
    shares = xr.DataArray(1.0) if given is None else given
    for dimension in map(str, shares.dims):
        labels = shares.get_index(dimension) if dimension in shares.coords else None
        places = positions(labels, shares.sizes[dimension], inputs, dimension, "allocation")
        if dimension == "line" and (missing := lines & (places < 0)).any():
            names = listing(inputs.index["line"][missing])
            raise CaseError(
                f"allocation has no row for line {names}. Add it, with 0 if it is free."
            )
        shares = shares.isel({dimension: places}).where(xr.Variable(dimension, places >= 0), 0.0)
    return shares.variable.set_dims({d: inputs.size(d) for d in ("line", "node")}).values.copy()


def charged_capacity(inputs: Inputs) -> tuple[Array, Array]:
    """The MW of consumers and of producers that pay for capacity, by scenario, year and period.

    What firms may yet build is exempt, so that the charge is a lump sum that distorts nothing.
    """
    plant = {}
    for kind in ("unit", "storage"):
        least, today = inputs[f"{kind}_capacity_min"], inputs[f"{kind}_capacity"]
        exempt = inputs.consumer if kind == "unit" else inputs.energy_only
        paying = inputs.in_service(kind) & ~exempt
        plant[kind] = np.where(paying, np.where(inputs[f"{kind}_extendable"], least, today), 0)
    for kind, sizes in (*plant.items(), ("unit", inputs.demand)):
        if np.isinf(sizes).any():
            raise CaseError(
                f"Capacity is infinite{place(inputs, kind, np.isinf(sizes))}, so it cannot be "
                "charged for. Give a finite one, or set capacity_ratio to 0."
            )

    def total(*parts: Array) -> Array:
        return np.asarray(sum(part.sum(axis=-1, keepdims=True) for part in parts))

    return total(inputs.demand, np.abs(inputs.node_load)), total(*plant.values())


def capacity_hours(inputs: Inputs) -> Array:
    """The expected MWh a year of charged capacity, by year."""
    consumers, producers = charged_capacity(inputs)
    hourly = inputs.probability * inputs.period_weight * (consumers + producers)
    return np.broadcast_to(hourly, (*inputs.shape("node")[:3], 1)).sum(axis=(0, 2), keepdims=True)


def read_charges(investments: Investments, given: Any) -> Charges | None:
    """From ``plan.tariffs``, or from volumetric tariffs by line."""
    if given is None:
        return None
    inputs = investments.inputs
    if isinstance(given, Mapping | pd.Series) and not isinstance(given, xr.Dataset):
        by_line = xr.DataArray(pd.Series(given, dtype=object).rename_axis("line"))
        given = by_line.to_dataset(name="volumetric_tariff")
    if not isinstance(given, xr.Dataset):
        raise CaseError(
            f"tariffs must be plan.tariffs, or a tariff by line, not {type(given).__name__}. "
            "To have them set, give gp.Tariffs to plan_welfare."
        )
    for name in (name for name in given if name not in VARIABLES):
        raise CaseError(f"Unknown variable {name!r} in tariffs. {suggestion(name, VARIABLES)}")
    rates = given.get("volumetric_tariff", xr.DataArray(np.zeros(0), [("line", [])]))
    capacity = given.get("capacity_tariff", xr.DataArray(0.0))
    if rates.dims != ("line",) or capacity.ndim:
        raise CaseError("tariffs need a volumetric_tariff by line, and a single capacity_tariff.")
    for value in [*rates.values.tolist(), capacity.item()]:
        require_amount("A tariff", value)
    places = positions(rates.indexes.get("line"), len(rates), inputs, "line", "tariffs")
    volumetric, levied = np.append(rates.values.astype(float), 0)[places], investments.upgraded
    if (idle := (volumetric > 0) & ~levied.any(axis=0)).any():
        warnings.warn(
            f"Line {listing(inputs.index['line'][idle])} has a tariff but no upgrade in built, so "
            "nobody pays it." + " The capacity tariff still applies." * bool(capacity > 0),
            stacklevel=4,
        )
    allocation = allocation_on(inputs, _labelled(given.get("tariff_allocation")), volumetric > 0)
    return Charges(allocation, levied, volumetric, float(capacity))


def _labelled(allocation: Any) -> xr.DataArray | None:
    if allocation is None or (isinstance(allocation, str) and allocation == _POSTAGE_STAMP):
        return None
    if isinstance(allocation, Mapping):
        rows = all(isinstance(row, Mapping) for row in allocation.values())
        allocation = pd.DataFrame(allocation).T.fillna(0) if rows else pd.Series(allocation)
    if isinstance(allocation, pd.Series):
        allocation = xr.DataArray(allocation.to_numpy(), [("node", allocation.index.to_numpy())])
    if isinstance(allocation, pd.DataFrame):
        turned = allocation.index.name == "node" or allocation.columns.name == "line"
        table = allocation.T if turned else allocation
        table = table.set_index("line") if "line" in table else table
        labels = [("line", table.index.to_numpy()), ("node", table.columns.to_numpy())]
        allocation = xr.DataArray(table.to_numpy(), labels)
    if not isinstance(allocation, xr.DataArray) or not set(allocation.dims) <= {"line", "node"}:
        raise CaseError(
            f"allocation must be {_POSTAGE_STAMP!r}, a DataFrame of lines by nodes, a Series by "
            f"node, or a DataArray over 'line' and 'node', not {allocation!r:.60}."
        )
    numbers = pd.to_numeric(allocation.values.ravel(), errors="coerce").astype(float)
    if not allocation.size or not np.isfinite(numbers).all():
        raise CaseError("allocation needs a finite number in every cell. Write 0 for no share.")
    return allocation.copy(data=numbers.reshape(allocation.shape))
