"""Numbers with decimal commas and thousands separators."""

import re
from pathlib import Path

import pandas as pd

from gridplan._errors import CaseError

_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_SPACED = re.compile(r"[+-]?\d{1,3}([\s'\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+([.,]\d+)?")


def respell_numbers(frame: pd.DataFrame, numeric: list[int], commas: bool, path: Path) -> None:
    """One decimal mark holds for the file. It is the one that its unambiguous numbers use.

    Failing those, it is the point if ``commas`` separate the cells.
    """
    cells = {}
    for row in range(len(frame)):
        for column in numeric:
            if isinstance(cell := frame.iat[row, column], str):
                cells[row, column] = (
                    re.sub(r"[^-+\d.,]", "", cell) if _SPACED.fullmatch(cell) else cell
                )
    marks = {mark for cell in cells.values() for mark in _decimal_mark(cell)}
    if not marks and commas:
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
