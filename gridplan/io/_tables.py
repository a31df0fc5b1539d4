"""Tables from CSV files and workbooks, as people and spreadsheets save them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from gridplan._errors import CaseError, listing
from gridplan.case._columns import header
from gridplan.case._schema import TEXT, Values
from gridplan.io._cells import decoded, sheets, split
from gridplan.io._numbers import respell_numbers

WORKBOOKS = (".xlsx", ".xlsm")
_DELIMITERS = (",", ";", "\t", "|")
# The header is among so many rows.
_TOP = 50


class Tables:
    """The CSV files of a folder, or the sheets of a workbook that are not empty, by plain names."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path, self._encoding = path, encoding
        self._sheets = sheets(path) if path.is_file() else {}
        found: dict[str, Any] = {
            name: name
            for name, rows in self._sheets.items()
            if any(cell != "" for row in rows for cell in row)
        }
        files = sorted(file for file in path.glob("*.[cCtT][sS][vV]") if file.is_file())
        self.files: dict[str, Path] = {header(file.stem): file for file in files}
        self._titles = {header(name): name for name in found}
        self.names = [*self.files, *self._titles]
        if len(self.names) < len(files) + len(found):
            raise CaseError(f"{path} has two tables whose names are spelt alike. Keep one.")

    def title(self, name: str) -> str:
        return str(self.files.get(name) or f"{self.path}, sheet {self._titles[name]!r}")

    def read(self, name: str, columns: Mapping[str, Values]) -> pd.DataFrame:
        if name in self.files:
            return _from_text(self.files[name], columns, self._encoding)
        rows, title = self._sheets[self._titles[name]], self.title(name)
        return _typed(rows, _header_row({name: rows}, columns, title)[1], columns, title, False)


def as_table(table: Any, columns: Mapping[str, Values], sheet: str | None = None) -> Any:
    """Read a path, and let anything else through.

    The cells are indexed by their row in the file, and numbers are respelt for Python. Of a
    workbook's sheets, it takes the one named ``sheet``, or else the one that has the columns.
    """
    if not isinstance(table, str | os.PathLike):
        return table
    if not (path := Path(table)).is_file():
        raise CaseError(f"There is no file {path}.")
    if path.suffix.lower() not in WORKBOOKS:
        return _from_text(path, columns, None)
    found = sheets(path)
    found = {name: rows for name, rows in found.items() if header(name) == sheet} or found
    name, top = _header_row(found, columns, str(path))
    alike = [name for name, rows in found.items() if max(_known(rows, columns), default=0) > 1]
    if len(alike) > 1:
        raise CaseError(f"{path} has such a table on sheets {listing(sorted(alike))}. Keep one.")
    return _typed(found[name], top, columns, str(path), False)


def _from_text(path: Path, columns: Mapping[str, Values], encoding: str | None) -> pd.DataFrame:
    text = decoded(path, encoding)
    layouts = {mark: split(text[:10_000_000], mark, path, _TOP) for mark in _DELIMITERS}
    mark, top = _header_row(layouts, columns, str(path))
    return _typed(split(text, mark, path), top, columns, str(path), mark == ",")


def _known(rows: list[list[Any]], columns: Mapping[str, Values]) -> list[int]:
    return [len({header(cell) for cell in row} & columns.keys()) for row in rows[:_TOP]]


def _header_row(
    layouts: Mapping[str, list[list[Any]]], columns: Mapping[str, Values], title: str
) -> tuple[str, int]:
    """The row that names most of the expected columns, and its layout. Above it is a title."""
    counts = {
        (name, k): count
        for name, rows in layouts.items()
        for k, count in enumerate(_known(rows, columns))
    }
    if not any(counts.values()):
        raise CaseError(f"{title} has no header row. Name its columns, such as {listing(columns)}.")
    return max(counts, key=counts.__getitem__)


def _typed(
    rows: list[list[Any]], top: int, columns: Mapping[str, Values], title: str, commas: bool
) -> pd.DataFrame:
    frame = _frame(rows, top, title)
    cells = frame.to_numpy(object, copy=True)
    numeric = [columns.get(header(name), TEXT).dtype is float for name in frame]
    if any(numeric):
        cells[:, numeric] = respell_numbers(cells[:, numeric], frame.loc[:, numeric], commas, title)
    for k in (k for k, number in enumerate(numeric) if not number):
        # pandas writes the names 3 and 6 as 3.0 and 6.0 if their column has a blank.
        texts = pd.Series(cells[:, k], dtype=object).map(str).astype(str)
        if texts.str.fullmatch(r"(\d+\.0)?").all():
            cells[:, k] = texts.str.removesuffix(".0")
    frame = pd.DataFrame(cells, frame.index, frame.columns, dtype=object)
    frame.attrs["source"] = title
    return frame


def _frame(rows: list[list[Any]], top: int, title: str) -> pd.DataFrame:
    names, *body = rows[top:]
    filled = {top + 2 + k: row for k, row in enumerate(body) if any(cell != "" for cell in row)}
    for number, row in filled.items():
        if len(row) < len(names) - 1 or any(row[len(names) :]):
            raise CaseError(
                f"{title}, row {number}: {len(row)} cells under {len(names)} headers. "
                "Give each row a cell for each column, and quote cells that hold the separator."
            )
    frame = pd.DataFrame([names, *filled.values()], index=[0, *filled], dtype=object).fillna("")
    frame = frame.loc[:, (frame != "").any()]
    frame = frame.iloc[1:].set_axis(list(frame.iloc[0]), axis=1)
    # An unnamed first column of whole numbers is the row numbering that pandas writes.
    numbered = frame.columns[0] == "" and frame.iloc[:, 0].astype(str).str.isdigit().all()
    return frame.iloc[:, 1:] if numbered else frame
