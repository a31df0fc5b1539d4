"""Tables from CSV files and workbooks, as people and spreadsheets save them."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import pandas as pd

from gridplan._errors import CaseError, listing
from gridplan.case._columns import header
from gridplan.case._schema import Values

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = (",", ";", "\t", "|")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_SPACED = re.compile(r"[+-]?\d{1,3}([\s'\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+([.,]\d+)?")


def as_table(table: Any, columns: Mapping[str, Values]) -> Any:
    """Read a path, and let anything else through."""
    return read_table(Path(table), columns) if isinstance(table, str | os.PathLike) else table


def read_table(path: Path, columns: Mapping[str, Values]) -> pd.DataFrame:
    """The cells, indexed by their row in the file. Numbers are respelt with a decimal point.

    The header is the row that names most of the expected columns; what is above it is a title.
    """
    if not path.is_file():
        raise CaseError(f"There is no file {path}.")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        layouts = _sheets(path)
    else:
        text = _decoded(path)
        layouts = {mark: _split(text, mark, path) for mark in _DELIMITERS}
    matches = {
        (layout, k): sum(header(cell) in columns for cell in row)
        for layout, rows in layouts.items()
        for k, row in enumerate(rows[:50])
    }
    if not any(matches.values()):
        raise CaseError(f"{path} has no header row. Name its columns, such as {listing(columns)}.")
    layout, top = max(matches, key=matches.__getitem__)
    if path.suffix.lower().startswith(".xls"):
        sheets = {sheet for (sheet, _), count in matches.items() if count > 1}
        if len(sheets) > 1:
            raise CaseError(
                f"{path} has such a table on sheets {listing(sorted(sheets))}. Keep one."
            )
    names, *body = layouts[layout][top:]
    rows = {top + 2 + k: row for k, row in enumerate(body) if any(cell != "" for cell in row)}
    if not path.suffix.lower().startswith(".xls"):
        for number, row in rows.items():
            if len(row) != len(names) and (len(row) < len(names) - 1 or any(row[len(names) :])):
                raise CaseError(
                    f"{path}, row {number}: {len(row)} cells under {len(names)} headers. "
                    "Give each row a cell for each column, and quote cells that hold the separator."
                )
    frame = pd.DataFrame([names, *rows.values()], index=[0, *rows], dtype=object).fillna("")
    frame = frame.loc[:, (frame != "").any()]
    frame = frame.iloc[1:].set_axis(list(frame.iloc[0]), axis=1)
    if frame.columns[0] == "" and list(frame.iloc[:, 0].astype(str)) == list(
        map(str, range(len(frame)))
    ):
        frame = frame.iloc[:, 1:]  # The row numbers that pandas writes.
    numeric = [
        k
        for k, name in enumerate(frame)
        if getattr(columns.get(header(name)), "dtype", str) is float
    ]
    _respell_numbers(frame, numeric, layout, path)
    frame.attrs["source"] = str(path)
    return frame


def _decoded(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw.startswith(b"\0") else "utf-16-le"
    # A wrong guess of the code page can only garble names, which then fail to match the case's.
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            return raw.decode(attempt).lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
    raise CaseError(f"{path} is not text in a known encoding. Save it as UTF-8 CSV or as .xlsx.")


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
    return {
        sheet.title: [[_clean(cell) for cell in row] for row in sheet.values] for sheet in values
    }


def _respell_numbers(frame: pd.DataFrame, numeric: list[int], layout: str, path: Path) -> None:
    """One decimal mark holds for the file. It is the one that its unambiguous numbers use."""
    cells = {}
    for row in range(len(frame)):
        for column in numeric:
            if isinstance(cell := frame.iat[row, column], str):
                cells[row, column] = (
                    re.sub(r"[^-+\d.,]", "", cell) if _SPACED.fullmatch(cell) else cell
                )
    marks = {mark for cell in cells.values() for mark in _decimal_mark(cell)}
    if not marks and layout == ",":
        marks = {"."}
    for (row, column), cell in cells.items():
        where = f"{path}, row {frame.index[row]}: {frame.columns[column]} is {cell!r}"
        if len(marks) != 1 and re.search(r"\d[.,]\d", cell):
            raise CaseError(
                f"{where}, and the file does not show whether that mark is decimal or groups "
                "thousands. Write all numbers with one decimal mark and no grouping."
            )
        grouping = "." if marks == {","} else ","
        if _GROUPED[grouping].fullmatch(cell):
            cell = cell.replace(grouping, "")
        frame.iat[row, column] = cell.replace(",", ".") if grouping == "." else cell


def _decimal_mark(cell: str) -> str:
    """The decimal mark that a number proves, or nothing for one such as 1,234."""
    marks = re.findall(r"[.,]", cell)
    if not marks or not re.fullmatch(r"[-+\d.,eE\N{MINUS SIGN}]+", cell):
        return ""
    if len(set(marks)) == 2:
        return marks[-1]
    if _GROUPED[marks[0]].fullmatch(cell):
        return {".": ",", ",": "."}[marks[0]] if len(marks) > 1 else ""
    return marks[0]
