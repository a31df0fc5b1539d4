"""The headers and cells of a table, as people type them."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridplan._errors import refuse, suggestion
from gridplan.case._schema import Values

_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NOT_A_NUMBER = ("nan", "na", "n/a", "none", "null")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)")


def header(name: object) -> str:
    """A column's name without its case, spaces and hyphens."""
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def typed_columns(
    table: pd.DataFrame,
    kinds: Mapping[str, Values],
    required: Iterable[str],
    title: str,
    noted: list[str] | None = None,
) -> dict[str, list[Any]]:
    """Each column's cells in their own type, with None for blanks.

    If problems are only ``noted``, a bad column is left out, and a bad cell counts as 1.
    """
    title, problems = table.attrs.get("source", title), list[str]()
    for level in [name for name in table.index.names if header(name) in kinds]:
        table = table.reset_index(level, drop=level in table.columns)
    columns: dict[str, list[Any]] = {}
    for raw, cells in table.items():
        if (name := header(raw)) not in kinds:
            problems.append(f"{title}: unknown column {raw!r}. {suggestion(name, kinds)}")
        elif name in columns:
            problems.append(f"{title}: the column {name!r} appears twice. Keep one.")
        else:
            columns[name] = []
            for row, cell in zip(table.index, cells.array, strict=True):
                try:
                    columns[name].append(_cell(cell, kinds[name].dtype))
                except (KeyError, TypeError, ValueError):
                    shown = cell.item() if isinstance(cell, np.generic) else cell
                    problems.append(
                        f"{title}, row {row}: {name} is {shown!r}. It must be {kinds[name].text}."
                    )
                    columns[name].append(kinds[name].dtype(1))
    misspelt = len(columns) < table.shape[1]
    for name in required if len(table) else ():
        if name not in columns and not misspelt:
            problems.append(f"{title}: the column {name!r} is missing. Add it.")
        blank = [
            row
            for row, cell in zip(table.index, columns.get(name, ()), strict=False)
            if cell is None
        ]
        problems += [f"{title}, row {row}: {name} is blank. Fill it in." for row in blank]
    (refuse if noted is None else noted.extend)(problems)
    return columns


def _cell(cell: Any, dtype: type) -> Any:
    if cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell)):
        return None
    # pandas turns a column of whole numbers into floats as soon as one cell is blank.
    whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
    text = str(int(cell) if whole else cell).strip()
    if dtype is str or not text:
        return text or None
    text = text.lower().replace("\N{MINUS SIGN}", "-")
    if dtype is bool:
        return _FLAGS[text]
    if text in _NOT_A_NUMBER:
        return None
    if not _NUMBER.fullmatch(text):
        raise ValueError(text)
    return float(text)
