"""What is built, as arrays and as the table that users see."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gridplan.case._inputs import Inputs, ever
from gridplan.case._schema import AMOUNT, ASSETS, LIMIT, REAL, TEXT
from gridplan.case._states import LineStates, line_states
from gridplan.solvers._arrays import Array

COLUMNS = {
    "year": REAL,
    "asset": TEXT,
    "upgrade": TEXT,
    "kind": TEXT,
    "count": AMOUNT,
    "capacity": LIMIT,
    "cost": REAL,
}
_DTYPES = dict(zip(COLUMNS, (int, str, str, str, int, float, float), strict=True))


@dataclass(frozen=True)
class Investments:
    """Each line's state by year, and the extendable capacities. NaN leaves a capacity open."""

    inputs: Inputs
    states: LineStates
    state: Array
    capacity: Mapping[str, Array]

    @classmethod
    def open(cls, inputs: Inputs) -> "Investments":
        """No upgrade is built, and no capacity is decided."""
        state = np.tile(np.arange(inputs.size("line")), (inputs.size("year"), 1))
        capacity = {kind: np.full(inputs.size(kind), np.nan) for kind in ASSETS}
        return cls(inputs, line_states(inputs), state, capacity)

    @classmethod
    def chosen(cls, inputs: Inputs, solution: Mapping[str, Any]) -> "Investments":
        """The upgrades in a solution of the planner's model."""
        lines = cls.open(inputs)
        if "chosen" in solution:
            year, state = np.nonzero(solution["chosen"].values > 0.5)
            lines.state[year, lines.states.line[state]] = state
        return lines

    def with_capacity(self, **capacity: Array) -> "Investments":
        return replace(self, capacity={**self.capacity, **capacity})

    @property
    def upgraded(self) -> Array:
        """A mask by year and line."""
        return self.states.upgrade[self.state] >= 0

    def applied(self) -> Inputs:
        """The case as built: plain lines, with no upgrade left to choose."""
        inputs, states = self.inputs, self.states
        built = {
            "line_capacity": self._picked(states.capacity),
            "reactance": self._picked(states.reactance),
            "line_exists": self._picked(states.exists),
        }
        for kind, capacity in self.capacity.items():
            for limit in (f"{kind}_capacity_min", f"{kind}_capacity_max"):
                built[limit] = np.where(np.isnan(capacity), inputs[limit], capacity)
        return inputs.without_upgrades().replaced(**built)

    def _picked(self, values: Array) -> Array:
        return np.take_along_axis(values, self.state[None, :, None, :], axis=-1)

    def upgrade_cost(self) -> Array:
        """Discounted payments by year and line."""
        once, running = (self._picked(cost)[0, :, 0] for cost in self.states.costs(self.inputs))
        count = self.states.count[self.state]
        return running + once * np.diff(count, axis=0, prepend=0) / np.maximum(count, 1)

    def table(self) -> pd.DataFrame:
        rows = sorted([*self._upgrade_rows(), *self._capacity_rows()], key=lambda row: row[0])
        return typed_table(pd.DataFrame(rows, columns=list(COLUMNS)))

    def _upgrade_rows(self) -> Iterator[tuple[Any, ...]]:
        inputs, states, index = self.inputs, self.states, self.inputs.index
        once, running = (cost[0, :, 0] for cost in states.costs(inputs))
        added = np.diff(states.count[self.state], axis=0, prepend=0)
        for year, line in np.argwhere(added > 0):
            state, count = self.state[year, line], added[year, line]
            upgrade = states.upgrade[state]
            each = circuit_size(inputs, upgrade, line)
            cost = (once[year, state] + running[year:, state].sum()) * count / states.count[state]
            names = index["line"][line], index["upgrade"][upgrade], inputs.upgrade_kind[upgrade]
            yield index["year"][year], *names, count, count * each, cost

    def _capacity_rows(self) -> Iterator[tuple[Any, ...]]:
        inputs = self.inputs
        for kind, capacity in self.capacity.items():
            cost = inputs.investment(kind, capacity).sum(axis=(0, 1, 2))
            first_year = inputs.index["year"][inputs.in_service(kind)[0, :, 0].argmax(axis=0)]
            # A line that is not listed stays as it is today, so one that is dropped is listed.
            dropped = (capacity >= 0) & (lines_today(inputs) > 0 if kind == "line" else False)
            for k in np.flatnonzero((capacity > 1e-7) | dropped):
                yield first_year[k], inputs.index[kind][k], "", kind, 1, capacity[k], cost[k]


def spanning(inputs: Inputs, possible: Array) -> tuple[Investments, Investments] | None:
    """The least and the most that a mask of states by year allows, if only capacities differ."""
    least, most = Investments.open(inputs), Investments.open(inputs)
    states = least.states
    capacity = np.broadcast_to(states.capacity.max(axis=0)[:, 0], possible.shape)
    for line in np.unique(states.line[states.switched]):
        for year, own in enumerate(possible & (states.line == line)):
            if own.sum() > 1 and states.reshaping(inputs)[own].any():
                return None
            options = np.flatnonzero(own)[np.argsort(capacity[year, own], kind="stable")]
            least.state[year, line], most.state[year, line] = options[[0, -1]]
    return least, most


def circuit_size(inputs: Inputs, upgrade: int, line: int) -> float:
    given = inputs.upgrade_capacity[upgrade]
    return float(inputs.line_capacity[..., line].max() if np.isnan(given) else given)


def typed_table(table: pd.DataFrame) -> pd.DataFrame:
    return table[list(COLUMNS)].astype(_DTYPES)


def lines_today(inputs: Inputs) -> Array:
    """The capacity of each extendable line when no planner changes it."""
    today = inputs.line_capacity.max(axis=(0, 1, 2))
    today = today.clip(inputs.line_capacity_min, inputs.line_capacity_max)
    serving = inputs.line_extendable & ever(inputs.in_service("line"))
    return np.where(serving, today, np.nan)
