"""A case as plain arrays, with every default filled in."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gridplan.case._schema import SCHEMA, TIME, Rule
from gridplan.solvers._arrays import Array


def ever(values: Array) -> Array:
    """For each asset, whether it has a true value in any sample, scenario, year or period."""
    return np.asarray(values.any(axis=tuple(range(values.ndim - 1))))


def on_axes(values: Array) -> Array:
    """The values with all four axes, the missing leading ones of length one."""
    return values.reshape((1,) * (4 - values.ndim) + values.shape)


def share_of(capacity: Array, share: Array | float) -> Array:
    """Their product, in which zero times infinity is zero."""
    return np.where(share == 0, 0, capacity) * np.where(capacity == 0, 0, share)


def summed(values: Array, groups: Array, count: int) -> Array:
    """Sums along the last axis, given each element's group. Group -1 is left out."""
    total = np.zeros((*values.shape[:-1], count + 1))
    np.add.at(total.T, groups, values.T)
    return total[..., :count]


@dataclass(frozen=True)
class Inputs:
    """Each parameter of the schema is an attribute.

    All arrays broadcast against the axes (scenario, year, period, asset). The asset's axis is
    always full; the others have length one where the parameter does not vary. Samples are one
    more axis in front.
    """

    index: Mapping[str, pd.Index]
    given: Mapping[str, Array]
    has_scenarios: bool
    _places: dict[str, dict[str, int]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __getattr__(self, name: str) -> Array:
        if name not in SCHEMA:
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Array:
        if name in self.given:
            return self.given[name]
        parameter = SCHEMA[name]
        if isinstance(parameter.default, Rule):
            return self._derived(name)
        length = 1 if parameter.owner in ("", *TIME) else self.size(parameter.owner)
        static = parameter.dims == (parameter.owner,) and parameter.owner not in TIME
        return np.full((length,) if static else (1, 1, 1, length), parameter.default)

    def _derived(self, name: str) -> Array:
        growth = 1 + self.discount_rate
        if name == "probability":
            return np.full((1, 1, 1, 1), 1 / self.size("scenario"))
        if name == "discount_factor":
            return growth ** -(self.years - self.years.min())
        if name == "year_weight":
            if not self.discount_rate.any():
                return self.discount_factor * self.year_length
            return self.discount_factor * (1 - growth**-self.year_length) / (1 - 1 / growth)
        if name == "period_weight":
            return self.period_duration
        if name == "emission_weight":
            return self.period_weight
        # A required parameter may be absent only when its table is empty.
        parameter = SCHEMA[name]
        return np.empty((0,) if len(parameter.dims) == 1 else (1, 1, 1, 0), parameter.values.dtype)

    def size(self, dimension: str) -> int:
        return len(self.index[dimension])

    def shape(self, dimension: str) -> tuple[int, ...]:
        return tuple(self.size(name) for name in (*TIME, dimension))

    def positions(self, dimension: str, names: Array) -> Array:
        """Where these names stand in a dimension, or -1. Names are compared as text."""
        if (places := self._places.get(dimension)) is None:
            labels = self.index[dimension].astype(str).tolist()
            places = self._places[dimension] = dict(zip(labels, range(len(labels)), strict=True))
        return np.array([places.get(name, -1) for name in names.tolist()], int)

    def nodes(self, name: str) -> Array:
        """The positions of the nodes that a parameter names."""
        return self.positions("node", self[name])

    def replaced(self, **arrays: Array) -> "Inputs":
        return Inputs(self.index, {**self.given, **arrays}, self.has_scenarios)

    def of_scenarios(self, picked: Array) -> "Inputs":
        """Only these, with the probabilities that they have among all."""
        given, count = dict(self.given), self.size("scenario")
        given["probability"] = np.broadcast_to(self.probability, (count, 1, 1, 1))
        for name, values in given.items():
            if values.ndim >= 4 and values.shape[-4] > 1:
                given[name] = values.take(picked, axis=-4)
        return Inputs(
            {**self.index, "scenario": self.index["scenario"][picked]}, given, self.has_scenarios
        )

    def of_years(self, picked: Array) -> "Inputs":
        """Only these, discounted as they are among all."""
        given = {name: self[name] for name in (*self.given, "discount_factor", "year_weight")}
        for name, values in given.items():
            if values.ndim >= 4 and values.shape[-3] > 1:
                given[name] = values.take(picked, axis=-3)
        return Inputs({**self.index, "year": self.index["year"][picked]}, given, self.has_scenarios)

    def without_upgrades(self) -> "Inputs":
        given = {name: a for name, a in self.given.items() if SCHEMA[name].owner != "upgrade"}
        return Inputs({**self.index, "upgrade": pd.Index([])}, given, self.has_scenarios)

    @property
    def years(self) -> Array:
        return self.index["year"].to_numpy(float).reshape(1, -1, 1, 1)

    @property
    def weight(self) -> Array:
        """Expected discounted hours of each period."""
        return self.probability * self.year_weight * self.period_weight

    @property
    def block_start(self) -> Array:
        """A mask of the periods that have none before them."""
        block = np.broadcast_to(self.period_block.ravel(), self.size("period"))
        return np.r_[True, block[1:] != block[:-1]].reshape(1, 1, -1, 1)

    @property
    def consumer(self) -> Array:
        return ever(~np.isnan(self.bid))

    @property
    def load(self) -> Array:
        """The fixed load that the wholesale market sees at each node, with that of its feeders."""
        if not self.size("feeder"):
            return self.node_load
        return self.node_load + self.by_node("feeder", self.feeder_load)

    @property
    def feeder_load(self) -> Array:
        feeder = self.positions("feeder", self.local_node_feeder)
        return summed(self.local_node_load, feeder, self.size("feeder"))

    @property
    def sheddable(self) -> Array:
        """A mask of the fixed loads that may go unserved."""
        return np.broadcast_to(~np.isnan(self.voll) & (self.node_load > 0), self.shape("node"))

    @property
    def uncertain(self) -> Array:
        return ever(~np.isnan(self.forecast_error))

    @property
    def demand(self) -> Array:
        """The most that each consumer takes. Without a limit, what it would take for free."""
        most = share_of(self.unit_capacity, self.availability)
        sated = self.bid / np.where(self.demand_slope > 0, self.demand_slope, np.nan)
        most = np.where(np.isinf(most), np.fmin(most, sated), most).clip(min=0)
        return np.where(self.consumer & self.unit_active, most, 0)

    @property
    def injection_range(self) -> tuple[Array, Array]:
        """The least and the most that each unit may give, at its capacity of today."""
        least, most = (
            np.where(
                self.unit_active, limit(share_of(self.unit_capacity, share), self.unit_setpoint), 0
            )
            for limit, share in ((np.fmax, self.min_output), (np.fmin, self.availability))
        )
        return np.where(self.consumer, -most, least), np.where(self.consumer, -least, most)

    def by_node(self, kind: str, values: Array) -> Array:
        """The sums of the assets' values."""
        return summed(values, self.nodes(f"{kind}_node"), self.size("node"))

    @property
    def controllable(self) -> Array:
        return ever(np.isnan(self.reactance))

    @property
    def sign(self) -> Array:
        """What a unit's output injects: 1 for a generator, and -1 for a consumer."""
        return np.where(self.consumer, -1, 1)

    @property
    def capped(self) -> bool:
        """Whether emissions have a cap or a budget."""
        return bool(np.isfinite(self.emission_cap).any() or np.isfinite(self.emission_budget).any())

    @property
    def least_flow(self) -> Array:
        """As a share of capacity. Unless it is given, the limit is the same both ways."""
        return np.where(np.isnan(self.line_min_flow), -self.line_availability, self.line_min_flow)

    @property
    def angle_range(self) -> tuple[Array, Array]:
        least, most = np.broadcast_arrays(
            np.fmax(-self.angle_limit, self.angle_min), np.fmin(self.angle_limit, self.angle_max)
        )
        return least, most

    def in_service(self, kind: str) -> Array:
        active = self[f"{kind}_active"]
        return active & self.line_exists if kind == "line" else active

    def capital_cost(self, kind: str) -> Array:
        """Discounted cost of one MW of extendable capacity, by year."""
        paid = self[f"{kind}_extendable"] & self.in_service(kind)
        return np.broadcast_to(
            self.year_weight * paid * self[f"{kind}_capital_cost"],
            (1, self.size("year"), 1, self.size(kind)),
        )

    def investment(self, kind: str, capacity: Array) -> Array:
        """Discounted cost of these capacities, by year. NaN costs nothing."""
        return self.capital_cost(kind) * np.nan_to_num(capacity - self[f"{kind}_capacity_paid"])
