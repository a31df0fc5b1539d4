"""A case as tables, and those as a folder of CSV files or as a workbook."""

import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, require_writable
from gridplan.case._columns import header
from gridplan.case._forecast_errors import KEYS
from gridplan.case._schema import DIMENSIONS, SCHEMA, TIME, Parameter
from gridplan.case._validation import check
from gridplan.io._layout import LABEL, SETTINGS, TABLES, VALUE, is_note, is_table
from gridplan.io._saved import opened, write_case
from gridplan.io._tables import Tables
from gridplan.solvers._files import replacing

_MOST_ROWS, _MOST_COLUMNS = 1_048_575, 16_000


def write(case: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a case for `gp.read`: a workbook (.xlsx), a netCDF file (.nc) or a folder of CSV files.

    A case that is there already is replaced. Anything else that would be lost is refused.
    """
    check(case)
    if not isinstance(path, str | os.PathLike):
        raise CaseError(f"write takes a path, not {type(path).__name__}.")
    suffix = (path := Path(path)).suffix.lower()
    if suffix == ".nc":
        _write_netcdf(path, case)
    elif suffix == ".xlsx":
        _write_workbook(path, _tables(case))
    elif (suffix[1:2].isalpha() and not path.is_dir()) or path.is_file():
        raise CaseError(
            f"Cannot write {path}: name a folder with no suffix, a workbook (.xlsx) or a .nc file."
        )
    else:
        _write_folder(path, _tables(case))


def _tables(case: xr.Dataset) -> dict[str, pd.DataFrame]:
    if "scenario" in case.coords and "scenario" not in case.dims:
        case = case.drop_vars(["scenario", "probability"], errors="ignore")
    index = {
        name: pd.Index(np.atleast_1d(case[name].values))
        for name in DIMENSIONS
        if name in (*case.coords, *case.dims)
    }
    rows: dict[str, dict[str, Any]] = {
        name: {name: index[name]} for name in TABLES.values() if name in index
    }
    settings, series = {}, {}
    for parameter in (p for p in SCHEMA.values() if p.name in case.variables):
        values, owner = case.variables[parameter.name], parameter.owner
        if values.dims == (owner,) or owner == "upgrade":
            rows[owner][parameter.column] = values.values
        elif not values.dims:
            settings[parameter.name] = values.values.item()
        else:
            series[parameter.name], constant = _series(values, parameter, index)
            if constant is not None:
                rows[owner][parameter.column] = constant
    for name, columns in rows.items():
        if {"capital_cost", "capacity_max"} & set(columns) and "extendable" not in columns:
            columns["extendable"] = settings.pop(f"{name}_extendable", False)
        if name == "upgrade":
            columns.setdefault("cost", 0.0)
        for label, coord in case.coords.items():
            if coord.dims == (name,) and label not in (name, *SCHEMA):
                columns[f"{LABEL}{label}"] = coord.values
    tables = {
        table: pd.DataFrame(
            {key: np.broadcast_to(own, len(index[name])) for key, own in rows[name].items()}
        )
        for table, name in TABLES.items()
        if name in rows
    }
    if settings:
        tables[SETTINGS] = pd.DataFrame(
            settings.items(), columns=["parameter", VALUE], dtype=object
        )
    return tables | series


def _series(
    values: xr.Variable, parameter: Parameter, index: dict[str, pd.Index]
) -> tuple[pd.DataFrame, Any]:
    """The table of what varies, and the values of the assets that do not, if they need a column."""
    owner, times = parameter.owner, [name for name in KEYS if name in values.dims]
    keys = pd.MultiIndex.from_product([index[name] for name in times], names=times).to_frame(
        index=False
    )
    cells = values.transpose(*times, ...).values.reshape(len(keys), -1)
    if owner in TIME or owner not in values.dims:
        return keys.assign(**{VALUE: cells[:, 0]}), None
    steady = ((cells == cells[0]) | (pd.isna(cells) & pd.isna(cells[0]))).all(axis=0)
    usual = steady & ((cells[0] == parameter.blank) | pd.isna(cells[0]))
    steady = usual if "sample" in times else steady
    steady = steady & ~steady.all()
    constant = None if (usual | ~steady).all() else np.where(steady, cells[0].astype(object), None)
    names, cells = index[owner][~steady].astype(str), cells[:, ~steady]
    if len(names) <= _MOST_COLUMNS and not names.map(header).isin([*KEYS, VALUE, owner]).any():
        return keys.join(pd.DataFrame(cells, columns=names)), constant
    keys = keys.loc[keys.index.repeat(len(names))].reset_index(drop=True)
    return keys.assign(**{owner: np.tile(names, len(cells)), VALUE: cells.ravel()}), constant


def _write_netcdf(path: Path, case: xr.Dataset) -> None:
    other = False
    with suppress(CaseError), opened(path) as old:
        other = "gridplan_plan" in old.attrs or not set(old.data_vars) <= set(SCHEMA)
    if other:
        raise CaseError(f"{path} holds something other than a case. Name another file.")
    write_case(path, case)


def _write_folder(path: Path, tables: dict[str, pd.DataFrame]) -> None:
    if not path.is_dir():
        require_writable(path)
        path.mkdir()
    old = {name: file for name, file in Tables(path).files.items() if not is_note(name)}
    foreign = [name for name in old if not is_table(name)]
    if foreign or (old and "nodes" not in old):
        raise CaseError(
            f"{path} has {old[(foreign or [*old])[0]].name}, and is no case's folder. Name another."
        )
    for name, table in tables.items():
        with replacing(old.pop(name, path / f"{name}.csv")) as draft:
            # With the mark, spreadsheet programs know that it is UTF-8.
            table.to_csv(draft, index=False, encoding="utf-8-sig", lineterminator="\n")
    for file in old.values():
        file.unlink()


def _write_workbook(path: Path, tables: dict[str, pd.DataFrame]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    require_writable(path)
    if zipfile.is_zipfile(path) and (
        lost := [name for name in Tables(path).names if not is_table(name)]
    ):
        raise CaseError(
            f"{path} has the sheet {listing(lost)}, which would be lost. Name another file."
        )
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        if len(table) > _MOST_ROWS:
            raise CaseError(
                f"{name} has more rows than a sheet holds. Write a folder or a .nc file."
            )
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "B2"
        for r, row in enumerate([table.columns, *table.to_numpy(object).tolist()], 1):
            for c, value in enumerate(map(_plain, row), 1):
                if isinstance(value, str) and ILLEGAL_CHARACTERS_RE.search(value):
                    raise CaseError(f"A workbook cannot hold the name {value!r}. Rename it.")
                cell = sheet.cell(r, c, value)
                if isinstance(value, str):
                    cell.data_type, cell.number_format = "s", "@"  # Never a formula or a number.
                if r == 1:
                    sheet.column_dimensions[cell.column_letter].width = max(len(value), 16) + 2
    with replacing(path) as draft:
        book.save(draft)


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if pd.isna(value) or value == "":
        return None
    finite = isinstance(value, int | float) and np.isfinite(float(value))
    return (
        value
        if finite
        else value.to_pydatetime()
        if isinstance(value, pd.Timestamp)
        else str(value)
    )
