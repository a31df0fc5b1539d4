"""Tables from CSV files and workbooks, as people and spreadsheets save them."""

import os
import warnings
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
        return _typed(rows, _header_row({name: rows}, columns, title)[1], columns, title)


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
        return _from_text(path, columns, None, alone=True)
    found = sheets(path)
    found = {name: rows for name, rows in found.items() if header(name) == sheet} or found
    name, top = _header_row(found, columns, str(path))
    alike = [name for name, rows in found.items() if max(_known(rows, columns), default=0) > 1]
    if len(alike) > 1:
        raise CaseError(f"{path} has such a table on sheets {listing(sorted(alike))}. Keep one.")
    return _typed(found[name], top, columns, str(path), alone=True)


def _from_text(
    path: Path, columns: Mapping[str, Values], encoding: str | None, *, alone: bool = False
) -> pd.DataFrame:
    text = decoded(path, encoding)
    layouts = {mark: split(text[:10_000_000], mark, path, _TOP) for mark in _DELIMITERS}
    mark, top = _header_row(layouts, columns, str(path))
    return _typed(split(text, mark, path), top, columns, str(path), commas=mark == ",", alone=alone)


def _known(rows: list[list[Any]], columns: Mapping[str, Values]) -> list[int]:
    """How many of the columns each row names.

    Numbers may be names or data. They are names only if all above them could be a title.
    """
    counts, widest, numbered = [], 0, False
    for row in rows[:_TOP]:
        names = {header(cell) for cell in row if cell != ""} & columns.keys()
        numbers = bool(names) and all(name.replace(".", "").isdigit() for name in names)
        counts.append(0 if numbers and (numbered or widest >= _width(row)) else len(names))
        text = "".join(map(str, row))
        widest = max(widest, _width(row))
        numbered |= numbers or (bool(text) and not any(map(str.isalpha, text)))
    return counts


def _width(row: list[Any]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell != ""), default=0)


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
    return max(counts, key=lambda place: (counts[place], -place[1]))


def is_numbering(frame: pd.DataFrame) -> bool:
    """Whether the first column has no name, and whole numbers."""
    return frame.columns[0] == "" and bool(frame.iloc[:, 0].astype(str).str.isdigit().all())


def _typed(
    rows: list[list[Any]],
    top: int,
    columns: Mapping[str, Values],
    title: str,
    *,
    commas: bool = False,
    alone: bool = False,
) -> pd.DataFrame:
    """A table that is read ``alone`` refers to the names in a case, and defines few."""
    frame = _frame(rows, top, title)
    # An unnamed first column of whole numbers is the row numbering that pandas writes.
    if "" not in columns and is_numbering(frame):
        frame = frame.iloc[:, 1:]
    cells = frame.to_numpy(object, copy=True)
    numeric = [columns.get(header(name), TEXT).dtype is float for name in frame]
    flags = [columns.get(header(name), TEXT).dtype is bool for name in frame]
    if any(numeric):
        cells[:, numeric] = respell_numbers(cells[:, numeric], frame.loc[:, numeric], commas, title)
    for k in (k for k, number in enumerate(numeric) if not number):
        # pandas writes the names 3 and 6 as 3.0 and 6.0 if their column has a blank.
        texts = pd.Series(cells[:, k], dtype=object).map(str).astype(str)
        if texts.str.fullmatch(r"(\d+\.0)?").all() and (alone or flags[k] or (texts == "").any()):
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
    if short := [number for number, row in filled.items() if len(row) < _width(names)]:
        warnings.warn(
            f"{title}, row {short[0]}: a cell is missing, and {names[-1]!r} is taken as "
            "blank. If that is meant, end the row with the separator.",
            stacklevel=6,
        )
    padded = [[*row, ""][: len(names)] for row in (names, *filled.values())]
    frame = pd.DataFrame(padded, index=[0, *filled], dtype=object)
    frame = frame.loc[:, (frame != "").any()]
    return frame.iloc[1:].set_axis(list(frame.iloc[0]), axis=1)
