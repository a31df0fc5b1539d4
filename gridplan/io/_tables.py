"""Tables from CSV files and workbooks, as people and spreadsheets save them."""

import codecs
import csv
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import pandas as pd

from gridplan._errors import CaseError, listing
from gridplan.case._columns import header
from gridplan.case._schema import TEXT, Values
from gridplan.io._numbers import respell_numbers

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = (",", ";", "\t", "|")
_WORKBOOKS = (".xlsx", ".xlsm")


def as_table(table: Any, columns: Mapping[str, Values], sheet: str | None = None) -> Any:
    """Read a path, and let anything else through."""
    return (
        read_table(Path(table), columns, sheet) if isinstance(table, str | os.PathLike) else table
    )


def tables_in(path: Path, names: Iterable[str]) -> dict[str, Path]:
    """Those of the tables that a folder has as CSV files, or a workbook as sheets."""
    found = {header(file.stem): file for file in path.glob("*.[cC][sS][vV]")}
    if path.suffix.lower() in _WORKBOOKS and path.is_file():
        found = {header(sheet): path for sheet in _sheets(path)}
    return {name: found[name] for name in names if name in found}


def read_table(path: Path, columns: Mapping[str, Values], sheet: str | None = None) -> pd.DataFrame:
    """The cells, indexed by their row in the file, with numbers respelt for Python.

    Of a workbook's sheets, it takes the one named ``sheet``, or else the one that has the columns.
    """
    if not path.is_file():
        raise CaseError(f"There is no file {path}.")
    workbook = path.suffix.lower() in _WORKBOOKS
    if workbook:
        layouts = _sheets(path)
        layouts = {name: rows for name, rows in layouts.items() if header(name) == sheet} or layouts
    else:
        text = _decoded(path)
        layouts = {mark: _split(text, mark, path) for mark in _DELIMITERS}

    # The header is the row that names most of the expected columns. Above it is a title.
    matches = {
        (layout, k): sum(header(cell) in columns for cell in row)
        for layout, rows in layouts.items()
        for k, row in enumerate(rows[:50])
    }
    if not any(matches.values()):
        raise CaseError(f"{path} has no header row. Name its columns, such as {listing(columns)}.")
    layout, top = max(matches, key=matches.__getitem__)
    sheets = sorted({sheet for (sheet, _), count in matches.items() if count > 1})
    if workbook and len(sheets) > 1:
        raise CaseError(f"{path} has such a table on sheets {listing(sheets)}. Keep one.")

    frame = _frame(layouts[layout], top, path)
    kinds = [columns.get(header(name), TEXT).dtype for name in frame]
    respell_numbers(
        frame, [k for k, kind in enumerate(kinds) if kind is float], layout == ",", path
    )
    for k in (k for k, kind in enumerate(kinds) if kind is not float):
        # pandas writes the names 3 and 6 as 3.0 and 6.0 if their column has a blank.
        cells = frame.iloc[:, k].astype(str)
        if cells.str.fullmatch(r"(\d+\.0)?").all():
            frame.iloc[:, k] = cells.str.removesuffix(".0")
    frame.attrs["source"] = str(path)
    return frame


def _frame(rows: list[list[Any]], top: int, path: Path) -> pd.DataFrame:
    names, *body = rows[top:]
    filled = {top + 2 + k: row for k, row in enumerate(body) if any(cell != "" for cell in row)}
    for number, row in filled.items():
        if len(row) < len(names) - 1 or any(row[len(names) :]):
            raise CaseError(
                f"{path}, row {number}: {len(row)} cells under {len(names)} headers. "
                "Give each row a cell for each column, and quote cells that hold the separator."
            )
    frame = pd.DataFrame([names, *filled.values()], index=[0, *filled], dtype=object).fillna("")
    frame = frame.loc[:, (frame != "").any()]
    frame = frame.iloc[1:].set_axis(list(frame.iloc[0]), axis=1)
    # An unnamed first column of whole numbers is the row numbering that pandas writes.
    numbered = frame.columns[0] == "" and frame.iloc[:, 0].astype(str).str.isdigit().all()
    return frame.iloc[:, 1:] if numbered else frame


def _decoded(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    start = raw[:40]
    if encoding == "utf-8" and start.count(0) > len(start) / 4:
        encoding = "utf-16-be" if raw.startswith(b"\0") else "utf-16-le"
    with suppress(UnicodeDecodeError):
        return raw.decode(encoding).lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").rstrip("\x1a\0")
    # Western text has its accents one or two at a time, and not as valid UTF-8.
    if encoding == "utf-8" and not re.search(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]", raw):
        with suppress(UnicodeDecodeError):
            text = raw.decode("cp1252")
            warnings.warn(f"{path} is not UTF-8, so it was read as Windows-1252.", stacklevel=5)
            return text
    raise CaseError(f"{path} is not in a known text encoding. Save it as UTF-8 CSV or as .xlsx.")


def _clean(cell: Any) -> Any:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).replace("\N{ZERO WIDTH SPACE}", "").strip()
    return "" if cell is None else cell


def _split(text: str, delimiter: str, path: Path) -> list[list[Any]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        return [[_clean(cell) for cell in row] for row in reader]
    except csv.Error as error:
        raise CaseError(f"{path} is not a CSV table ({error}). Look for a stray quote.") from None


def _sheets(path: Path) -> dict[str, list[list[Any]]]:
    import openpyxl

    try:
        values, formulas = (openpyxl.load_workbook(path, data_only=only) for only in (True, False))
    except (BadZipFile, KeyError, OSError, ValueError) as error:
        raise CaseError(f"{path} is not a workbook ({error}). Save it again as .xlsx.") from None
    for sheet in formulas:
        for cell in (cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f"):
            result = values[sheet.title][cell.coordinate]
            if result.value is None and result.data_type == "n":
                raise CaseError(
                    f"{path}, cell {cell.coordinate}: the formula has no stored result. "
                    "Open and save the workbook in a spreadsheet program."
                )
    return {sheet.title: _cells(sheet) for sheet in values}


def _cells(sheet: Any) -> list[list[Any]]:
    """A cell that is merged down a column holds for all its rows, as pandas writes an index."""
    rows = [[_clean(cell) for cell in row] for row in sheet.iter_rows(1, None, 1, values_only=True)]
    for merged in (m for m in sheet.merged_cells.ranges if m.min_col == m.max_col):
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return rows
