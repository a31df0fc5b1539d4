"""The headers and cells of a table, as people type them."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridplan._errors import CaseError, suggestion
from gridplan.case._schema import Values

_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NOT_A_NUMBER = ("nan", "na", "n/a", "none", "null")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)")


def header(name: object) -> str:
    """A column's name without its case, spaces and hyphens."""
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def typed_columns(
    table: pd.DataFrame, kinds: Mapping[str, Values], required: Iterable[str], title: str
) -> dict[str, list[Any]]:
    """Each column's cells in their own type, with None for blanks."""
    title = table.attrs.get("source", title)
    for level in [name for name in table.index.names if header(name) in kinds]:
        table = table.reset_index(level, drop=level in table.columns)
    names = [header(name) for name in table.columns]
    for raw, name in zip(table.columns, names, strict=True):
        if name not in kinds:
            raise CaseError(f"{title}: unknown column {raw!r}. {suggestion(name, kinds)}")
        if names.count(name) > 1:
            raise CaseError(f"{title}: the column {name!r} appears twice. Keep one.")
    columns: dict[str, list[Any]] = {}
    for name, (_, cells) in zip(names, table.items(), strict=True):
        columns[name] = []
        for row, cell in cells.items():
            try:
                columns[name].append(_cell(cell, kinds[name].dtype))
            except (KeyError, TypeError, ValueError):
                raise CaseError(
                    f"{title}, row {row}: {name} is {cell!r}. It must be {kinds[name].text}."
                ) from None
    for name in required if len(table) else ():
        if name not in columns:
            raise CaseError(f"{title}: the column {name!r} is missing. Add it.")
        if None in columns[name]:
            row = table.index[columns[name].index(None)]
            raise CaseError(f"{title}, row {row}: {name} is blank. Fill it in.")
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
