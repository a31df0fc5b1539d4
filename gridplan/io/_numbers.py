"""Numbers with decimal commas and thousands separators."""

import re

import numpy as np
import pandas as pd

from gridplan._errors import CaseError
from gridplan.solvers._arrays import Array

_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
# Anything but a plain number with a point.
_MARKED = re.compile(r"[^-+\w.\n]|\.\d+\.")
_SPACED = re.compile(r"[+-]?\d{1,3}([\s'\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+([.,]\d+)?")


def respell_numbers(cells: Array, places: pd.DataFrame, commas: bool, title: str) -> Array:
    """One decimal mark holds for the table. It is the one that its unambiguous numbers use.

    Failing those, it is the point if ``commas`` separate the cells. ``places`` labels the cells.
    """
    texts = {cell: cell for cell in set(cells.ravel().tolist()) if isinstance(cell, str)}
    if commas and not _MARKED.search("\n".join(texts)):
        return cells
    texts |= {cell: re.sub(r"[^-+\d.,]", "", cell) for cell in texts if _SPACED.fullmatch(cell)}
    marks = {mark for text in texts.values() for mark in _decimal_mark(text)}
    if not marks and commas:
        marks = {"."}
    if len(marks) != 1 and (
        marked := [c for c, text in texts.items() if re.search(r"\d[.,]\d", text)]
    ):
        row, column = np.argwhere(pd.DataFrame(cells).isin(marked).values)[0]
        raise CaseError(
            f"{title}, row {places.index[row]}: {places.columns[column]} is "
            f"{cells[row, column]!r}, and the file does not show whether that mark is decimal or "
            "groups thousands. Write all numbers with one decimal mark and no grouping."
        )
    grouping = "." if marks == {","} else ","
    for cell, text in texts.items():
        text = text.replace(grouping, "") if _GROUPED[grouping].fullmatch(text) else text
        texts[cell] = text.replace(",", ".") if grouping == "." else text
    return np.frompyfunc(lambda cell: texts.get(cell, cell), 1, 1)(cells)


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
