"""The table of candidate upgrades."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, refuse, suggestion
from gridplan.case._building import appended, finished, table_to_dataset
from gridplan.case._columns import header, typed_columns
from gridplan.case._inputs import Inputs
from gridplan.case._schema import AMOUNT, POSITIVE, TEXT, columns_of
from gridplan.case._validation import validated

COLUMNS = {"upgrade": TEXT, "from_node": TEXT, "to_node": TEXT}
COLUMNS |= {parameter.column: parameter.values for parameter in columns_of("upgrade").values()}
COLUMNS |= {"cost_per_mw": AMOUNT, "step": POSITIVE}
_MOST_STEPS = 200
_Ends = Mapping[str, tuple[str, str]]


def add_upgrades(case: xr.Dataset, table: pd.DataFrame) -> xr.Dataset:
    inputs = validated(case)
    if not isinstance(table, pd.DataFrame):
        raise CaseError(f"The upgrades must be a DataFrame or a path, not {type(table).__name__}.")
    title = table.attrs.get("source", "The upgrade table")
    ends = zip(inputs.from_node, inputs.to_node, strict=True)
    lines = dict(zip(inputs.index["line"].astype(str), ends, strict=True))
    rows = _in_steps(checked_rows(table, lines, title))
    given = {header(name) for name in (*table.columns, *table.index.names)}

    new = rows[inputs.positions("line", rows["line"].to_numpy()) < 0]
    corridors = new.groupby("line", sort=False)[["from_node", "to_node", "reactance"]].first()
    corridors = corridors.assign(capacity=0.0, exists=False)
    upgrades = rows.drop(columns=["upgrade", "from_node", "to_node"]).set_axis(_names(rows, inputs))
    case = appended(case, table_to_dataset(corridors, "line"), "line")
    case = appended(case, table_to_dataset(upgrades, "upgrade"), "upgrade")
    try:
        case = finished(case)
    except CaseError as error:
        raise CaseError(f"{title}: {error}") from None
    if len(corridors) and "reactance" not in given and not inputs.controllable.all():
        warnings.warn(
            f"{title} has no reactance column, so {listing(corridors.index)} will be controllable, "
            "like HVDC. Add the column, blank if that is meant.",
            stacklevel=3,
        )
    if len(late := upgrades.index[upgrades["first_year"].astype(float) > inputs.years.max()]):
        warnings.warn(
            f"Upgrade {listing(late)} can never be built: its first_year is after the case's last "
            f"year, {inputs.index['year'][-1]}.",
            stacklevel=3,
        )
    return case


def checked_rows(table: pd.DataFrame, lines: _Ends, title: str) -> pd.DataFrame:
    cells = typed_columns(table, COLUMNS, ["line", "kind"], title)
    rows = pd.DataFrame(cells, table.index.to_numpy(), list(COLUMNS), dtype=object)
    rows["kind"] = rows["kind"].map(str.lower)
    refuse([f"{title}, row {row}: {fault}" for row, fault in _faults(rows, lines)])
    return rows


def _faults(rows: pd.DataFrame, lines: _Ends) -> Iterator[tuple[object, str]]:
    """What is wrong with a row and would be lost once it is part of the case."""
    ends = dict(lines)
    for row in rows.dropna(subset=["from_node", "to_node"]).itertuples():
        ends.setdefault(row.line, (row.from_node, row.to_node))
    reactive = set(rows.dropna(subset="reactance")["line"]) - set(lines)
    for row in rows.itertuples():
        named = {node for node in (row.from_node, row.to_node) if pd.notna(node)}
        if row.line not in ends:
            mend = f"{suggestion(row.line, lines)} A new line needs from_node and to_node."
            yield row.Index, f"unknown line {row.line!r}. {mend}"
        elif not named <= set(ends[row.line]):
            joins = (
                f"line {row.line!r} joins {listing(ends[row.line])}, not {listing(sorted(named))}"
            )
            yield row.Index, f"{joins}. Give a new line a new name."
        if row.line in reactive and pd.isna(row.reactance):
            yield (
                row.Index,
                f"reactance is blank, but other rows of {row.line!r} have one. Give it.",
            )
        if pd.isna([row.cost, row.annual_cost, row.cost_per_mw]).all():
            yield row.Index, "it has neither cost nor annual_cost. Give one, or 0 if it is free."
        yield from ((row.Index, fault) for fault in _size_faults(row))


def _size_faults(row: Any) -> Iterator[str]:
    sized = pd.notna(row.capacity) and 0 < row.capacity < np.inf
    if pd.notna([row.cost_per_mw, row.step]).any() and not sized:
        yield "cost_per_mw and step need a finite capacity above 0. Give it in MW."
    if pd.notna(row.cost_per_mw) and not 0 <= row.cost_per_mw < np.inf:
        yield f"cost_per_mw is {row.cost_per_mw:g}. It must be {AMOUNT.text}."
    if pd.notna(row.step) and sized:
        steps = row.capacity / row.step if row.step > 0 else 0
        if row.kind == "circuit":
            yield "step does not apply to circuits. Use count."
        elif not (1 <= round(min(steps, 1e9)) <= _MOST_STEPS and np.isclose(steps, round(steps))):
            yield (
                f"capacity {row.capacity:g} is not 1 to {_MOST_STEPS} whole steps of {row.step:g}. "
                "Mend one of them."
            )


def _in_steps(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each size on offer, with the whole cost of that size."""
    options = []
    for row in rows.to_dict("records"):
        step, rate = row.pop("step"), row.pop("cost_per_mw")
        steps = 1 if pd.isna(step) else round(row["capacity"] / step)
        for k in range(1, steps + 1):
            options.append(option := dict(row))
            if pd.notna(step):
                stem = (
                    row["upgrade"] if pd.notna(row["upgrade"]) else f"{row['line']} {row['kind']}"
                )
                option |= {"capacity": k * step, "upgrade": f"{stem} {k * step:g} MW"}
            if pd.notna(rate):
                option["cost"] = rate * option["capacity"] + np.nan_to_num(row["cost"] or 0.0)
    return pd.DataFrame(options, columns=rows.columns.drop(["step", "cost_per_mw"]), dtype=object)


def _names(rows: pd.DataFrame, inputs: Inputs) -> list[str]:
    """The names given, or else the line and kind, numbered where they repeat."""
    taken = {*inputs.index["upgrade"].astype(str), *rows["upgrade"].dropna()}
    names, repeats = [], Counter[str]()
    for name, line, kind in rows[["upgrade", "line", "kind"]].to_numpy():
        if pd.isna(name):
            stem = name = f"{line} {kind}"
            while name in taken:
                repeats[stem] += 1
                name = f"{stem} {repeats[stem] + 1}"
            taken.add(name)
        names.append(name)
    return names
