"""The investments in a user's table."""

from typing import Any

import numpy as np
import pandas as pd

from gridplan._errors import CaseError, suggestion
from gridplan.case._columns import typed_columns
from gridplan.case._inputs import Inputs
from gridplan.case._investments import COLUMNS, Investments, circuit_size, lines_today
from gridplan.case._schema import ASSETS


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
    each = circuit_size(inputs, upgrade, line)
    if not np.isclose(row.get("capacity", count * each), count * each):
        raise CaseError(
            f"{count:g} of {name!r} are {count * each:g} MW. Set count, and leave capacity out."
        )
    result.state[later, line] = options[total.astype(int) - 1]
