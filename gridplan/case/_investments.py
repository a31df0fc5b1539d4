"""What is built, as arrays and as the table that users see."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gridplan._errors import CaseError, suggestion
from gridplan.case._columns import typed_columns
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
            each = _size(inputs, upgrade, line)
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


def _size(inputs: Inputs, upgrade: int, line: int) -> float:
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


def read_built(inputs: Inputs, built: pd.DataFrame | None) -> Investments:
    """The investments in a table like ``plan.built``. Lines that it omits stay as they are."""
    result = Investments.open(inputs).with_capacity(line=lines_today(inputs))
    if built is None:
        return result
    if not isinstance(built, pd.DataFrame):
        raise CaseError(
            f"built must be a DataFrame such as plan.built, not {type(built).__name__}."
        )
    columns = typed_columns(built, COLUMNS, [], "built")
    seen: set[tuple[str, int]] = set()
    for k, label in enumerate(built.index):
        row = {name: cells[k] for name, cells in columns.items() if cells[k] is not None}
        try:
            if row.get("kind") in ASSETS and "upgrade" not in row:
                _fix_capacity(result, row, seen)
            else:
                _build_upgrade(result, row)
        except CaseError as error:
            raise CaseError(f"built, row {label}: {error}") from None
    return result


def _position(inputs: Inputs, dimension: str, name: object) -> int:
    position = inputs.positions(dimension, np.array([str(name)]))[0]
    if position < 0:
        mend = suggestion(name, inputs.index[dimension])
        raise CaseError(f"the case has no {dimension} {name!r}. {mend}")
    return position


def _fix_capacity(result: Investments, row: dict[str, Any], seen: set[tuple[str, int]]) -> None:
    inputs, kind, name = result.inputs, row["kind"], row.get("asset")
    k, capacity = _position(inputs, kind, name), row.get("capacity", np.nan)
    low, high = (inputs[f"{kind}_capacity_{side}"][k] for side in ("min", "max"))
    if not inputs[f"{kind}_extendable"][k]:
        raise CaseError(f"{kind} {name!r} is not extendable. Change {kind}_capacity instead.")
    if not (low - 1e-6 <= capacity <= high + 1e-6 and np.isfinite(capacity)):
        raise CaseError(f"{kind} {name!r} needs a capacity between {low:g} and {high:g}.")
    if (kind, k) in seen or row.get("count", 1) != 1:
        raise CaseError(f"{kind} {name!r} is listed more than once. It has one capacity.")
    seen.add((kind, k))
    if inputs.in_service(kind)[..., k].any():
        result.capacity[kind][k] = capacity


def _build_upgrade(result: Investments, row: dict[str, Any]) -> None:
    inputs, states, years = result.inputs, result.states, result.inputs.index["year"]
    if "upgrade" not in row:
        raise CaseError("it names no upgrade. Give one, or a kind of 'line', 'unit' or 'storage'.")
    name, count = row["upgrade"], row.get("count", 1)
    upgrade = _position(inputs, "upgrade", name)
    options = np.flatnonzero(states.upgrade == upgrade)
    line, since = states.line[options[0]], row.get("year", years[0])
    for column, own in (("asset", inputs.upgrade_line), ("kind", inputs.upgrade_kind)):
        if row.get(column, own[upgrade]) != own[upgrade]:
            raise CaseError(f"the {column} of upgrade {name!r} is {str(own[upgrade])!r}. Mend it.")
    if since not in years:
        raise CaseError(f"the case has no year {since:g}. {suggestion(f'{since:g}', years)}")
    if since < inputs.upgrade_first_year[upgrade]:
        raise CaseError(f"{name!r} cannot be built before {inputs.upgrade_first_year[upgrade]:g}.")
    if not count:
        return
    if not np.isin(states.upgrade[result.state[:, line]], (-1, upgrade)).all():
        raise CaseError(f"{name!r} is a second upgrade of its line. Take at most one per line.")
    later = years >= since
    total = states.count[result.state[later, line]] + count
    if count < 0 or count % 1 or total.max() > len(options):
        raise CaseError(f"{name!r} can be built 0 to {len(options)} times in all. Mend count.")
    each = _size(inputs, upgrade, line)
    if not np.isclose(row.get("capacity", count * each), count * each):
        raise CaseError(
            f"{count:g} of {name!r} are {count * each:g} MW. Set count, and leave capacity out."
        )
    result.state[later, line] = options[total.astype(int) - 1]
