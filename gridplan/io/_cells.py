"""The text of a file, and the cells of a CSV file or a workbook."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from gridplan._errors import CaseError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MOST_BYTES, _MOST_CELLS = 250_000_000, 20_000_000


def _require_small(path: Path, size: int, most: int = _MOST_BYTES, what: str = "bytes") -> None:
    if size > most:
        raise CaseError(
            f"{path} has {size:,} {what}, and the limit is {most:,}. Use a netCDF file."
        )


def decoded(path: Path, fallback: str | None = None) -> str:
    """``fallback`` is the encoding of text that is not Unicode."""
    _require_small(path, path.stat().st_size)
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    start = raw[:40]
    if encoding == "utf-8" and start.count(0) > len(start) / 4:
        encoding = "utf-16-be" if raw.startswith(b"\0") else "utf-16-le"
    with suppress(UnicodeDecodeError):
        return raw.decode(encoding).lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").rstrip("\x1a\0")
    if fallback is not None:
        try:
            return raw.decode(fallback)
        except ValueError:
            raise CaseError(
                f"{path} is neither Unicode nor {fallback}. Name its encoding."
            ) from None
    # Western text has its accents one or two at a time, and not as valid UTF-8.
    if encoding == "utf-8" and not re.search(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]", raw):
        with suppress(UnicodeDecodeError):
            text = raw.decode("cp1252")
            warnings.warn(f"{path} is not UTF-8, so it was read as Windows-1252.", stacklevel=5)
            return text
    raise CaseError(
        f"{path} is not in a known text encoding. Save it as UTF-8 CSV or as .xlsx, or give "
        "gp.read its code page, as in encoding='cp1251'."
    )


def _clean(cell: Any) -> Any:
    if isinstance(cell, str) and cell.isascii():
        return cell.strip().strip("\0")
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).replace("\N{ZERO WIDTH SPACE}", "").strip()
    return "" if cell is None else cell


def split(text: str, delimiter: str, path: Path, most: int | None = None) -> list[list[Any]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        return [[_clean(cell) for cell in row] for row in islice(reader, most)]
    except csv.Error as error:
        raise CaseError(f"{path} is not a CSV table ({error}). Look for a stray quote.") from None


def sheets(path: Path) -> dict[str, list[list[Any]]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            _require_small(
                path, sum(part.file_size for part in archive.infolist()), what="bytes unpacked"
            )
        values, formulas = (openpyxl.load_workbook(path, data_only=only) for only in (True, False))
    except CaseError:
        raise
    except Exception as error:  # openpyxl passes on whatever its archive and XML readers raise.
        raise CaseError(f"{path} is not a workbook ({error}). Save it again as .xlsx.") from None
    area = sum(sheet.max_row * sheet.max_column for sheet in formulas)
    _require_small(path, area, _MOST_CELLS, "cells, up to the last that is used or formatted")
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
