"""A case from a folder of CSV files or from a workbook. ``docs/files.md`` has the layout."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, problems_in, refuse, suggestion
from gridplan.case import _upgrades
from gridplan.case._building import finished, table_to_dataset
from gridplan.case._columns import header, typed_columns
from gridplan.case._forecast_errors import KEYS, positions
from gridplan.case._inputs import Inputs
from gridplan.case._labels import typed_labels
from gridplan.case._schema import REAL, REQUIRED, SCHEMA, TEXT, TIME, Parameter, Values, columns_of
from gridplan.io._layout import LABEL, SETTINGS, TABLES, VALUE, is_note, parameter_named
from gridplan.io._tables import Tables

_PERIOD_HEADERS = ("snapshot", "time", "timestamp", "date", "datetime", "")


def read_case(tables: Tables) -> xr.Dataset:
    return _Reader(tables).case()


class _Reader:
    """It goes on after a fault, with a stand-in for the value, so as to list all faults at once."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._problems = tables, list[str]()
        self._case, self._series = xr.Dataset(), dict[Parameter, str]()
        self._whole = True
        for name in tables.names:
            parameter = None if name in (*TABLES, SETTINGS) else parameter_named(name)
            if parameter in self._series:
                self._problems.append(
                    f"{tables.title(name)} repeats {self._series[parameter]!r}. Keep one."
                )
            elif parameter is not None:
                self._series[parameter] = name
            elif name not in (*TABLES, SETTINGS) and not is_note(name):
                mend = suggestion(name, [*TABLES, SETTINGS, *SCHEMA])
                self._problems.append(
                    f"{tables.title(name)} is no table of a case. {mend} "
                    "A name that starts with _ is skipped."
                )

    def case(self) -> xr.Dataset:
        names, settings = self._tables.names, {}
        if "nodes" not in names:
            refuse(
                [
                    f"{self._tables.path} has no table 'nodes', nor PyPSA's buses.csv. "
                    "gp.write gives a template.",
                    *self._problems,
                ]
            )
        with self._noting():
            settings = self._settings()
        for name, dimension in TABLES.items():
            if name in names and dimension != "upgrade":
                with self._noting():
                    self._case.update(
                        self._rows(name, dimension, {p.name for p in self._series} | set(settings))
                    )
        refuse([] if self._whole else self._problems)
        for dimension in ("unit", "line"):
            if dimension not in self._case.dims:
                self._case.coords[dimension] = np.empty(0, object)
        for name, value in settings.items():
            if name in self._case:
                self._problems.append(
                    f"{self._tables.title(SETTINGS)}: {name} is also a column. Keep one."
                )
            elif SCHEMA[name].owner != "upgrade":
                self._case[name] = value
        for parameter, name in self._series.items():
            with self._noting():
                self._case[parameter.name] = self._varying(name, parameter)
        case = self._case.assign_coords(
            {name: [1] for name in TIME[1:] if name not in self._case.dims}
        )
        with self._noting(str(self._tables.path)):
            case = finished(case) if self._whole else case
        if "upgrades" in names:
            with self._noting():
                case = self._upgraded(case)
        if stray := [name for name in settings if SCHEMA[name].owner == "upgrade"]:
            self._problems.append(
                f"{self._tables.title(SETTINGS)}: give {listing(stray)} in the table 'upgrades'."
            )
        refuse(self._problems)
        return case

    @contextmanager
    def _noting(self, title: str | None = None) -> Iterator[None]:
        try:
            yield
        except CaseError as error:
            self._problems += [f"{title}: {text}" if title else text for text in problems_in(error)]
            self._whole = False

    def _cells(
        self, name: str, kinds: Mapping[str, Values], required: list[str]
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The typed cells, and the user's own labels."""
        frame, title = self._tables.read(name, kinds), self._tables.title(name)
        own = [k for k, raw in enumerate(frame) if header(raw).startswith(LABEL)]
        labels = {str(frame.columns[k]).strip()[len(LABEL) :]: frame.iloc[:, k] for k in own}
        frame = frame.iloc[:, [k for k in range(frame.shape[1]) if k not in own]]
        cells = typed_columns(frame, kinds, required, title, self._problems)
        frame = pd.DataFrame(cells, frame.index, dtype=object)
        frame.attrs["source"] = title
        if taken := [
            label for label in labels if label in (*SCHEMA, *TABLES.values(), "sample", "")
        ]:
            raise CaseError(f"{title}: a label cannot be named {listing(taken)}. Rename it.")
        return frame, {
            key: typed_labels(list(map(str, own)), title).to_numpy() for key, own in labels.items()
        }

    def _rows(self, name: str, dimension: str, elsewhere: set[str]) -> xr.Dataset:
        known = columns_of(dimension)
        kinds = {dimension: TEXT, "name": TEXT} | {key: p.values for key, p in known.items()}
        frame, labels = self._cells(name, kinds, [])
        title = frame.attrs["source"]
        if len(frame.columns.intersection([dimension, "name"])) != 1:
            raise CaseError(f"{title} needs one column of names, called {dimension!r}.")
        frame = frame.rename(columns=lambda key: known[key].column if key in known else "name")
        required = [
            p.column for p in known.values() if p.default is REQUIRED and p.name not in elsewhere
        ]
        typed_columns(frame, kinds, dict.fromkeys(["name", *required]), title)
        names = list(frame.pop("name"))
        frame.index = typed_labels(names, title) if dimension in TIME else pd.Index(names, object)
        rows = table_to_dataset(frame, dimension, complete=False)
        return rows.assign_coords({key: (dimension, own) for key, own in labels.items()})

    def _upgraded(self, case: xr.Dataset) -> xr.Dataset:
        frame, labels = self._cells("upgrades", _upgrades.COLUMNS, [])
        if not self._whole or frame.empty:
            return case
        case = _upgrades.add_upgrades(case, frame)
        if labels and case.sizes["upgrade"] != len(frame):
            raise CaseError(f"{frame.attrs['source']}: labels do not go with steps. Drop them.")
        return case.assign_coords({key: ("upgrade", own) for key, own in labels.items()})

    def _settings(self) -> dict[str, Any]:
        if SETTINGS not in self._tables.names:
            return {}
        # A value's type depends on its row, and only numbers are respelt.
        frame = self._tables.read(SETTINGS, {"parameter": TEXT, VALUE: REAL})
        title, settings = self._tables.title(SETTINGS), {}
        cells = typed_columns(frame, {"parameter": TEXT, VALUE: TEXT}, ["parameter"], title)
        for row, key, text in zip(
            frame.index, cells.get("parameter", []), cells.get(VALUE, []), strict=False
        ):
            if (parameter := parameter_named(header(key))) is None:
                self._problems.append(
                    f"{title}, row {row}: unknown parameter {key!r}. {suggestion(key, SCHEMA)}"
                )
                continue
            if parameter.name in settings:
                self._problems.append(f"{title}, row {row} repeats {key!r}. Keep one.")
            one = pd.DataFrame({parameter.name: [text]}, [row], dtype=object)
            (value,) = typed_columns(
                one, {parameter.name: parameter.values}, [], title, self._problems
            )[parameter.name]
            settings[parameter.name] = parameter.blank if value is None else value
        if len(frame) and VALUE not in cells:
            raise CaseError(f"{title}: the column {VALUE!r} is missing. Add it.")
        return settings

    def _varying(self, name: str, parameter: Parameter) -> xr.Variable:
        """Assets that the table leaves out keep what their own table gives them."""
        case, owner, title = self._case, parameter.owner, self._tables.title(name)
        asset = owner if owner not in ("", *TIME) else None
        if parameter.values is TEXT or asset == "upgrade" or (asset and asset not in case.dims):
            raise CaseError(f"{title}: give {parameter.name} as a column of the {owner} table.")
        assets = case.get_index(asset) if asset else pd.Index([])
        kinds = dict.fromkeys(
            (*map(header, assets), VALUE, parameter.name, parameter.column), parameter.values
        )
        frame = self._tables.read(
            name, kinds | dict.fromkeys((*KEYS, *_PERIOD_HEADERS[:-1], asset or "period"), TEXT)
        )
        keys, cells = _split(frame, parameter, assets)
        dims = [key for key in (*KEYS, asset) if key in keys]
        if wrong := [dim for dim in dims if dim not in parameter.dims]:
            raise CaseError(f"{title}: {parameter.name} cannot vary over {listing(wrong)}.")
        codes = {dim: self._places(dim, keys[dim], title) for dim in dims}
        places = None
        if asset in codes:
            places, codes[asset] = np.unique(codes[asset], return_inverse=True)
        elif asset and list(cells) != [VALUE]:
            places = self._places(asset, pd.Series(cells.columns), title)
        shape = [
            len(places) if dim == asset and places is not None else case.sizes[dim] for dim in dims
        ]
        twice = pd.DataFrame(codes, frame.index).duplicated()
        if twice.any() or len(frame) != np.prod(shape, dtype=float):
            fault = (
                f"row {frame.index[twice.argmax()]} is a repeat"
                if twice.any()
                else f"there are {len(frame)} rows"
            )
            raise CaseError(
                f"{title}: {fault}. It needs one for each {' and '.join(map(str, dims))}."
            )
        values = _numbers(cells, parameter, title)[np.lexsort(list(codes.values())[::-1])].reshape(
            *(n for dim, n in zip(dims, shape, strict=True) if dim != asset), -1
        )
        times = [dim for dim in dims if dim != asset]
        if places is None:
            if values.shape[-1] != 1 or parameter.name in case:
                raise CaseError(
                    f"{title}: give one column {VALUE!r}, and {parameter.name} nowhere else."
                )
            return xr.Variable(times, values[..., 0])
        if len(set(places)) < len(places):
            raise CaseError(f"{title}: a {asset} has two columns. Keep one.")
        rest = case[parameter.name].values if parameter.name in case else parameter.blank
        whole = np.broadcast_to(rest, (*values.shape[:-1], len(assets))).astype(values.dtype)
        whole[..., places] = values
        return xr.Variable((*times, asset), whole)

    def _places(self, dimension: str, cells: pd.Series, title: str) -> np.ndarray:
        """Where each cell's label stands in the case. Without a table of labels, these are it."""
        texts = typed_columns(cells.to_frame("label"), {"label": TEXT}, [], title)["label"]
        if None in texts:
            raise CaseError(
                f"{title}, row {cells.index[texts.index(None)]}: a {dimension} has no name."
            )
        codes, distinct = pd.factorize(pd.Index(texts, object))
        if dimension not in self._case.dims:
            self._case.coords[dimension] = typed_labels(list(distinct), title).to_numpy()
        if not (known := self._case.get_index(dimension)).is_unique:
            raise CaseError(
                f"{title}: the {dimension} {listing(known[known.duplicated()])} is there twice."
            )
        found = positions(
            distinct, len(distinct), Inputs({dimension: known}, {}, False), dimension, title
        )
        return np.argsort(np.where(found < 0, len(found), found), kind="stable")[codes]


def _split(
    frame: pd.DataFrame, parameter: Parameter, assets: pd.Index
) -> tuple[dict[str, pd.Series], pd.DataFrame]:
    """The columns of labels, and those of values. Without the first, rows are counted."""
    names, keys, kept = [header(raw) for raw in frame], {}, []
    title, own = frame.attrs["source"], (VALUE, parameter.name, parameter.column)
    long = parameter.owner in names and any(name in names for name in own)
    for k, name in enumerate(names):
        is_asset = str(frame.columns[k]) in assets and not long
        key = "period" if name in _PERIOD_HEADERS and not is_asset else name
        if key in keys:
            raise CaseError(f"{title}: the column {key!r} appears twice. Keep one.")
        if key in KEYS or (long and key == parameter.owner):
            keys[key] = frame.iloc[:, k]
        else:
            kept.append(k)
    cells = frame.iloc[:, kept]
    if len(kept) == 1 and names[kept[0]] in own and (long or str(cells.columns[0]) not in assets):
        cells = cells.set_axis([VALUE], axis=1)
    elif long or not cells.size:
        raise CaseError(
            f"{title} needs rows, and a column for each {parameter.owner} or one called {VALUE!r}."
        )
    counted = (
        "sample" if "sample" in parameter.dims else None if keys.keys() & set(TIME) else "period"
    )
    if counted and counted not in keys:
        groups = list(keys.values()) or [pd.Series(0, frame.index)]
        keys[counted] = groups[0].groupby(groups, sort=False).cumcount() + (counted == "period")
    return keys, cells


def _numbers(cells: pd.DataFrame, parameter: Parameter, title: str) -> np.ndarray:
    """A blank is NaN, which only some parameters may be."""
    if parameter.values.dtype is float and not cells.isin([True, False]).any(axis=None):
        try:
            return cells.to_numpy(object).astype(float)
        except (TypeError, ValueError):
            pass
    columns, flags = [], parameter.values.dtype is bool
    for name, column in cells.items():
        key = header(name)
        columns.append(
            typed_columns(column.to_frame(key), {key: parameter.values}, [key] * flags, title)[key]
        )
    return np.array(columns, float).T.astype(parameter.values.dtype)
