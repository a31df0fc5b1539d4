"""A feeder's own tables, and the case with that feeder added."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, suggestion
from gridplan.case._building import appended, as_frame, finished, table_to_dataset, with_keywords
from gridplan.case._columns import header, typed_columns
from gridplan.case._schema import FEEDERS, REAL, SCHEMA, TEXT, TIME, Values, columns_of
from gridplan.case._validation import validated

# The dimension of each table, and what its own tables call that.
TABLES = {"lines": "local_line", "nodes": "local_node", "units": "unit"}
_PLAIN = {"local_line": "line", "local_node": "node", "unit": "unit"}
# Columns that say their unit, with the column that they stand for and its factor.
_IN_UNITS = {
    "resistance_ohm": ("resistance", 1.0),
    "reactance_ohm": ("reactance", 1.0),
    "capacity_kw": ("capacity", 1e-3),
    "load_kw": ("load", 1e-3),
    "load_kvar": ("reactive_load", 1e-3),
}
_LOADS = ("load", "reactive_load")
_NAMING_NODES = ("feeder_root", "local_line_from_node", "local_line_to_node", "unit_local_node")
_GIVEN_BY_PLACE = ("feeder_node", "local_node_feeder", "unit_node")


def columns(table: str) -> dict[str, Values]:
    """What a file with this table may hold."""
    dimension = TABLES[table]
    own = {name: parameter.values for name, parameter in columns_of(dimension).items()}
    numbers = dict.fromkeys((*_IN_UNITS, *_LOADS, "year"), REAL)
    return {_PLAIN[dimension]: TEXT, "name": TEXT, **own, **numbers}


def horizon(case: xr.Dataset) -> dict[str, pd.Index]:
    inputs = validated(case)
    return {name: inputs.index[name] for name in TIME if name in case.dims}


def from_tables(tables: Mapping[str, Any], times: Mapping[str, pd.Index]) -> xr.Dataset:
    """A feeder under its own names. Loads in the table of lines are at each line's ``to_node``."""
    if tables.get("lines") is None:
        raise CaseError(
            "It has no table 'lines'. Give from_node, to_node, resistance and reactance."
        )
    frames = {
        dimension: _in_standard_units(
            as_frame([] if (own := tables.get(name)) is None else own, name), name
        )
        for name, dimension in TABLES.items()
    }
    lines, nodes = _named(frames["local_line"]), frames["local_node"]
    if loads := [name for name in _LOADS if name in lines]:
        if len(nodes):
            raise CaseError(
                "Its lines have loads, and it has a table of nodes. Put the loads there."
            )
        ends = lines.loc[
            lines[loads].notna().any(axis=1),
            lines.columns.intersection(["to_node", "year", *loads]),
        ]
        if (twice := ends.duplicated(ends.columns.difference(loads))).any():
            raise CaseError(
                f"Two lines bring a load to node {listing(ends['to_node'][twice])}. The feeder is "
                "meshed, or one of them runs towards the root. A load is at its line's to_node."
            )
        nodes, lines = ends.rename(columns={"to_node": "node"}), lines.drop(columns=loads)
    frames |= {"local_line": lines, "local_node": nodes.assign(feeder="-")}
    if "local_node" in frames["unit"]:
        raise CaseError("Its units have a column 'local_node'. Give that in the column 'node'.")
    parts = {name: _yearly(frame, name, times) for name, frame in frames.items()}
    if not parts["local_line"].sizes["local_line"]:
        raise CaseError("Its table of lines is empty. Give at least one line.")
    ends = np.c_[
        tuple(parts["local_line"][f"local_line_{end}_node"].values for end in ("from", "to"))
    ]
    listed = parts["local_node"].get_index("local_node")
    bare = pd.DataFrame({"feeder": "-"}, pd.Index(ends.ravel()).unique().difference(listed, False))
    parts["local_node"] = appended(
        parts["local_node"], table_to_dataset(bare, "local_node"), "local_node"
    )
    order = pd.Index([*ends.ravel(), *listed]).unique() if listed.is_unique else slice(None)
    parts["local_node"] = parts["local_node"].sel(local_node=order)
    feeder = xr.merge(parts.values(), join="exact", compat="no_conflicts").assign_coords(times)
    return feeder.rename_vars({"unit_node": "unit_local_node"} if "unit_node" in feeder else {})


def with_feeder(
    case: xr.Dataset, node: object, name: str, feeder: xr.Dataset, keywords: Mapping[str, Any]
) -> xr.Dataset:
    """Each of the feeder's names gets the feeder's own in front, as in "north/18"."""
    if "capacity" in keywords:
        raise CaseError("capacity could be local_line_capacity or unit_capacity. Name one.")
    known = [
        p
        for p in SCHEMA.values()
        if p.owner in (*FEEDERS, "unit")
        and p.name not in _GIVEN_BY_PLACE
        and "sample" not in p.dims
    ]
    feeder = feeder.drop_vars(_GIVEN_BY_PLACE, errors="ignore").assign_coords(feeder=[name])
    keywords = {key: _on_own_dimensions(key, values, feeder) for key, values in keywords.items()}
    feeder = with_keywords(feeder, keywords, known, ())
    if "feeder_voltage" not in feeder:
        raise CaseError("Its nominal voltage is not known. Give it in kV, as in voltage=12.66.")
    starts, ends = (pd.Index(feeder[f"local_line_{end}_node"].values) for end in ("from", "to"))
    heads = starts.difference(ends, False) if "feeder_root" not in feeder else None
    if heads is not None:
        feeder["feeder_root"] = starts[0] if heads.empty else heads[0]
    prefix = np.frompyfunc(lambda own: f"{name}/{own}", 1, 1)
    for key in (key for key in (*_NAMING_NODES, *TABLES.values()) if key in feeder.variables):
        feeder[key] = (feeder[key].dims, prefix(feeder[key].values))
    feeder = feeder.assign(feeder_node=str(node), local_node_feeder=name, unit_node=str(node))
    for dimension in (*FEEDERS, "unit"):
        case = appended(case, feeder, dimension)
    case = finished(case)
    if heads is not None and len(heads) != 1:
        raise CaseError(f"Its root could be {listing(heads)}. Name it, as in root={heads[0]!r}.")
    return case


def place_for(case: xr.Dataset, node: object, name: object) -> str:
    """The new feeder's name. The default is its node's, numbered if that is taken."""
    inputs = validated(case)
    nodes, taken = (inputs.index[dimension].astype(str) for dimension in ("node", "feeder"))
    if name is None:
        names = (f"{node} {k}" if k > 1 else str(node) for k in range(1, len(taken) + 2))
        name = next(name for name in names if name not in taken)
    if str(name) in taken or not str(name).strip():
        raise CaseError(f"A feeder cannot be named {name!r}, which is taken or blank.")
    if str(node) not in nodes:
        raise CaseError(
            f"Feeder {str(name)!r} names the unknown node {str(node)!r}. {suggestion(node, nodes)}"
        )
    return str(name)


def _in_standard_units(frame: pd.DataFrame, table: str) -> pd.DataFrame:
    title, known = frame.attrs.get("source", f"The table of {table}"), columns(table)
    cells = typed_columns(
        frame,
        known,
        [name for name in ("from_node", "to_node") if name in map(header, frame)],
        title,
    )
    if table == "nodes" and "source" in frame.attrs and not {"node", "name"} & set(cells):
        raise CaseError(f"{title} needs a column of names, called 'node'.")
    frame = pd.DataFrame(cells, frame.index.to_numpy(), dtype=object)
    for raw, (name, factor) in _IN_UNITS.items():
        if raw in frame:
            if name in frame:
                raise CaseError(f"{title} has both {raw!r} and {name!r}. Keep one.")
            frame[name] = factor * frame.pop(raw).astype(float)
    frame.attrs["source"] = title
    return frame


def _named(lines: pd.DataFrame) -> pd.DataFrame:
    """Lines that have no names are called after their ends."""
    labelled = {"line", "name"} & set(lines) or lines.index.dtype.kind not in "iu"
    if labelled or not {"from_node", "to_node"} <= set(lines):
        return lines
    names = lines["from_node"].astype(str) + "-" + lines["to_node"].astype(str)
    rank = names.groupby([names, lines.get("year", names)], dropna=False).cumcount()
    return lines.assign(name=names.where(rank == 0, names + " " + (rank + 1).astype(str)))


def _yearly(frame: pd.DataFrame, dimension: str, times: Mapping[str, pd.Index]) -> xr.Dataset:
    """With a column ``year``, a name has a row for each year, or one whose year is blank."""
    title = frame.attrs["source"]
    frame = frame.rename(columns={_PLAIN[dimension]: "name"})
    if "year" not in frame:
        return table_to_dataset(frame, dimension)
    years, own = times.get("year", pd.Index([])), frame["year"].astype(float)
    if len(stray := own[own.notna() & ~own.isin(years)]):
        mend = suggestion(f"{stray.iloc[0]:g}", years)
        raise CaseError(
            f"{title}, row {stray.index[0]}: the case has no year {stray.iloc[0]:g}. {mend}"
        )
    frame = frame.drop(columns="year")
    parts = [
        table_to_dataset(frame[(own.isna() | (own == year)).values], dimension) for year in years
    ]
    names = pd.Index(np.concatenate([part[dimension].values for part in parts])).unique()
    for year, labels in zip(years, (part.get_index(dimension) for part in parts), strict=True):
        if len(odd := names.difference(labels).append(labels[labels.duplicated()])):
            raise CaseError(f"{title}: {listing(odd)} needs exactly one row for year {year}.")
    parts = [part.sel({dimension: names}) for part in parts]
    joined = xr.concat(parts, years, data_vars="different", compat="equals")
    for name in (str(name) for name in joined if "year" in joined[name].dims):
        if "year" not in SCHEMA[name].dims:
            raise CaseError(f"{title}: {SCHEMA[name].column} cannot vary by year.")
    return joined


def _on_own_dimensions(key: str, values: Any, feeder: xr.Dataset) -> Any:
    """A feeder's ``node`` and ``line`` are its local ones. Labels that are the years mean them."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    unnamed = isinstance(values, pd.Series) and values.index.names == [None]
    if (
        unnamed
        and feeder.sizes.get("year", 0) > 1
        and set(values.index) == set(feeder["year"].values)
    ):
        owners = {p.owner for p in SCHEMA.values() if key in (p.name, p.column)} & set(
            TABLES.values()
        )
        if any(values.index.astype(str).isin(feeder[owner].values).all() for owner in owners):
            raise CaseError(
                f"The labels of {key} could be years or names. Give a Series whose index is named "
                "'year', or give the names as text."
            )
        values = values.rename_axis("year")
    local = {plain: dimension for dimension, plain in _PLAIN.items()}
    if isinstance(values, xr.DataArray):
        return values.rename({dim: local[dim] for dim in values.dims if dim in ("node", "line")})
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.rename_axis(
            index=[local.get(header(name), name) for name in values.index.names]
        )
    return values
