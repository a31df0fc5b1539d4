"""Cases from tables, and cases with more rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, suggestion
from gridplan.case._columns import header, typed_columns
from gridplan.case._schema import (
    DIMENSIONS,
    FEEDERS,
    REQUIRED,
    SCHEMA,
    TEXT,
    TIME,
    Parameter,
    columns_of,
)
from gridplan.case._validation import check


def build_case(
    *,
    nodes: Any,
    lines: Any = None,
    units: Any = None,
    storage: Any = None,
    periods: Any = None,
    years: Any = None,
    scenarios: Any = None,
    **parameters: Any,
) -> xr.Dataset:
    """Make a case from tables.

    Each table is a DataFrame with a row per name, a dict of such rows by name, or just a list of
    names. Its columns are the parameters in ``docs/case.md``, with or without the table's prefix;
    a blank cell takes the default. Any parameter can also be a keyword: a scalar, a DataArray, or
    a DataFrame with a row per period. These may cover only some of the nodes or assets.
    """
    tables = {
        "scenario": scenarios,
        "year": [1] if years is None else years,
        "period": [1] if periods is None else periods,
        "node": nodes,
        "unit": [] if units is None else units,
        "storage": storage,
        "line": [] if lines is None else lines,
    }
    case = xr.Dataset()
    for dimension, table in tables.items():
        if table is not None:
            case.update(table_to_dataset(table, dimension))
    own = [p for p in SCHEMA.values() if p.owner not in FEEDERS]
    return finished(with_keywords(case, parameters, own, tables))


def with_keywords(
    case: xr.Dataset, keywords: Mapping[str, Any], known: list[Parameter], others: Iterable[str]
) -> xr.Dataset:
    """Set parameters by their full or their short names. ``others`` are only for suggestions."""
    names = [p.name for p in known]
    for name, values in keywords.items():
        meant = [name] if name in names else [p.name for p in known if p.column == name]
        if len(meant) != 1:
            mend = suggestion(name, meant or [*names, *others])
            raise CaseError(f"Unknown parameter {name!r}. {mend}")
        case[meant[0]] = overlay(case, meant[0], values)
    return case


def add_units(case: xr.Dataset, table: Any) -> xr.Dataset:
    check(case)
    return finished(appended(case, table_to_dataset(table, "unit"), "unit"))


def finished(case: xr.Dataset) -> xr.Dataset:
    """A checked copy that shares no memory with its sources, with units and meanings."""
    check(case)
    case = case.copy(deep=True)
    for name, variable in case.variables.items():
        if (parameter := SCHEMA.get(str(name))) is not None:
            variable.attrs["description"] = parameter.meaning
            if parameter.unit:
                variable.attrs["units"] = parameter.unit
    return case


def as_frame(table: Any, title: str) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, Mapping) and all(isinstance(row, Mapping) for row in table.values()):
        return pd.DataFrame(list(table.values()), index=list(table))
    if isinstance(table, list | tuple | range | pd.Index | np.ndarray):
        return pd.DataFrame(index=pd.Index(table))
    raise CaseError(
        f"{title} must be a DataFrame, a dict of rows or a list of names, not {table!r:.60}."
    )


def table_to_dataset(table: Any, dimension: str, *, complete: bool = True) -> xr.Dataset:
    """Unless it is ``complete``, required columns may still be missing."""
    title, known = f"The {dimension} table", columns_of(dimension)
    frame = as_frame(table, title)
    names = frame.index
    for column in frame.columns:
        if header(column) in (dimension, "name"):
            names, frame = pd.Index(frame[column]), frame.drop(columns=column)
            break
    title = frame.attrs.get("source", title)
    if dimension not in TIME:
        labels = pd.DataFrame({"name": names.to_numpy()}, frame.index.to_numpy())
        names = pd.Index(typed_columns(labels, {"name": TEXT}, ["name"], title)["name"], object)
    frame = frame.rename(
        columns=lambda raw: known[header(raw)].column if header(raw) in known else raw
    ).set_axis(names.rename(None))
    if {"capital_cost", "capacity_max"} & set(frame) and "extendable" not in frame:
        raise CaseError(f"{title} has investment data but no column 'extendable'. Add it.")
    required = [p.column for p in SCHEMA.values() if p.owner == dimension and p.default is REQUIRED]
    columns = typed_columns(
        frame, {p.column: p.values for p in known.values()}, required * complete, title
    )
    variables: dict[str, Any] = {}
    for column, cells in columns.items():
        parameter = known[column]
        filled = [parameter.blank if cell is None else cell for cell in cells]
        dtype = object if parameter.values is TEXT else parameter.values.dtype
        variables[parameter.name] = (dimension, np.array(filled, dtype))
    return xr.Dataset(variables, {dimension: names.to_numpy()})


def appended(case: xr.Dataset, rows: xr.Dataset, dimension: str) -> xr.Dataset:
    """The case with more rows in one table. What either side leaves out takes its default."""
    if dimension in case.coords and dimension not in case.dims:
        raise CaseError(f"The case has a single {dimension} as a scalar. Select it with a list.")
    if not rows.sizes[dimension]:
        return case
    old = case.get_index(dimension) if dimension in case.dims else pd.Index([])
    variables = {}
    for name, parameter in SCHEMA.items():
        if parameter.owner == dimension and (name in case.variables or name in rows):
            parts = [
                side.variables[name] if name in side.variables else _default(name)
                for side in (case, rows)
            ]
            sizes = {d: n for part in parts for d, n in part.sizes.items() if d != dimension}
            counts = (len(old), rows.sizes[dimension])
            blocks = [
                part.set_dims({**sizes, dimension: count}).values
                for part, count in zip(parts, counts, strict=True)
                if count
            ]
            joined = np.concatenate(
                blocks, axis=-1, dtype=object if parameter.values is TEXT else None
            )
            variables[name] = ((*sizes, dimension), joined)
    # The user's own coordinates on this dimension are kept, and are missing for the new rows.
    own = {
        name: (dimension, np.r_[coord.values.astype(object), [np.nan] * rows.sizes[dimension]])
        for name, coord in case.coords.items()
        if coord.dims == (dimension,) and name != dimension and name not in SCHEMA
    }
    labels = np.r_[old.astype(str).to_numpy(object), rows[dimension].values]
    rest = case.drop_dims(dimension, errors="ignore").drop_vars(variables, errors="ignore")
    return rest.assign_coords({dimension: labels, **own}).assign(variables)


def _default(name: str) -> xr.Variable:
    parameter = SCHEMA[name]
    return xr.Variable((), np.array(parameter.blank, object if parameter.values is TEXT else None))


def overlay(case: xr.Dataset, name: str, values: Any) -> Any:
    """The values on the case's labels. Assets that they do not cover keep what they had."""
    owner = SCHEMA[name].owner
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.Series | pd.DataFrame):
        values = _labelled(name, values)
    elif not isinstance(values, xr.DataArray):
        if np.ndim(values):
            raise CaseError(f"{name} has no labels. Give a scalar, a DataFrame or a DataArray.")
        return values
    for dimension in values.dims:
        if dimension not in case.dims:
            raise CaseError(f"{name} varies over {dimension!r}, which the case does not have.")
        labels, given = case.get_index(dimension), values.get_index(dimension)
        if dimension not in values.coords and len(given) == len(labels):
            given = labels
        given = given if dimension in TIME else given.astype(str)
        if len(unknown := given[~given.isin(labels) | given.duplicated()]):
            raise CaseError(
                f"{name} names the unknown or repeated {dimension} {listing(unknown)}. "
                f"{suggestion(unknown[0], labels)}"
            )
        values = values.assign_coords({dimension: given}).reindex({dimension: labels})
        if dimension == owner and owner not in TIME:
            covered = xr.Variable(dimension, labels.isin(given))
            values = values.where(covered, case.variables.get(name, _default(name)))
        elif len(missing := labels.difference(given)):
            raise CaseError(f"{name} has no value for {dimension} {listing(missing)}. Add it.")
    return values


def _labelled(name: str, values: pd.Series | pd.DataFrame) -> xr.DataArray:
    """Unless their names say otherwise, a frame's rows are periods, and a series' are assets."""
    owner, frame = SCHEMA[name].owner, isinstance(values, pd.DataFrame)
    if values.index.nlevels == 1 and values.index.name not in DIMENSIONS:
        values = values.rename_axis("period" if frame else owner)
    try:
        stacked = values.rename_axis(columns=owner).stack(future_stack=True) if frame else values
        plain = object if SCHEMA[name].values is TEXT else float
        return xr.DataArray.from_series(stacked.astype(plain))
    except (TypeError, ValueError) as error:
        raise CaseError(f"{name} is not a labelled table of values: {error}.") from None
