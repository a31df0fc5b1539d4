"""A case from a folder of CSV files or from a workbook. ``docs/files.md`` has the layout."""

import warnings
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
from gridplan.case._labels import typed_labels
from gridplan.case._schema import REAL, REQUIRED, SCHEMA, TEXT, TIME, Parameter, Values, columns_of
from gridplan.io._layout import LABEL, SETTINGS, TABLES, VALUE, is_note, is_table, parameter_named
from gridplan.io._series import Series
from gridplan.io._tables import Tables

_OTHER_TABLES = (".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".gz", ".zip")


def read_case(tables: Tables) -> xr.Dataset:
    case = _Reader(tables).case()
    periods = case.get_index("period")
    if isinstance(periods, pd.DatetimeIndex) and not {"period_duration", "period_weight"} & set(
        case
    ):
        steps = np.diff(periods.values) / np.timedelta64(1, "h")
        if len(set(steps)) == 1 and steps[0] != 1:
            warnings.warn(
                f"The periods of {tables.path} are {steps[0]:g} h apart, but each counts as one "
                "hour. Give period_duration in the table 'settings'.",
                stacklevel=3,
            )
    return case


class _Reader:
    """It goes on after a fault, with a stand-in for the value, so as to list all faults at once."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._problems = tables, list[str]()
        self._case, self._series = xr.Dataset(), dict[Parameter, str]()
        self._whole = True
        self._problems += [
            f"{file} is not read. Save it as {name}.csv, or put _ before its name."
            for file in sorted(tables.path.glob("*.*"))
            if file.suffix.lower() in _OTHER_TABLES
            and is_table(name := header(file.name.partition(".")[0]))
            and name not in tables.names
        ]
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
        self._add_series()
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

    def _add_series(self) -> None:
        series = []
        for parameter, name in self._series.items():
            with self._noting():
                series.append(Series(self._tables, name, parameter, self._case))
        for own in sorted(series, key=lambda own: own.counted is not None):
            with self._noting():
                own.add_to(self._case)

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
        return frame, {key: _own_labels(list(map(str, own)), title) for key, own in labels.items()}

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
        if not self._whole and {"from_node", "to_node"} <= set(case):
            ends = np.broadcast_arrays(*(case[name] for name in ("line", "from_node", "to_node")))
            lines = {
                str(line): (str(start), str(end)) for line, start, end in zip(*ends, strict=True)
            }
            _upgrades.checked_rows(frame, lines, frame.attrs["source"])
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


def _own_labels(texts: list[str], title: str) -> np.ndarray:
    flags = np.array([text.lower() for text in texts])
    if np.isin(flags, ("true", "false")).all():
        return flags == "true"
    return typed_labels(texts, title).to_numpy()
