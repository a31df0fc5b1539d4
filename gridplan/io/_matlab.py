"""The data in a MATPOWER case file: a MATLAB function that only assigns to the fields of a struct.

Other statements may change the data, as by converting kW to MW, so a file with any is refused.
"""

import re
from dataclasses import dataclass

import numpy as np

from gridplan._errors import CaseError
from gridplan.solvers._arrays import Array

_TEXT = r"'(?:[^'\n]|'')*'|\"[^\"\n]*\""
_BLOCK_COMMENT = re.compile(
    r"^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z)", re.MULTILINE | re.DOTALL
)
_COMMENT = re.compile(rf"({_TEXT})|[%#][^\n]*|(\.\.\.)[^\n]*")
_NAMES = re.compile(
    r"^[ \t]*%column_names%([^\n]*)\n(?:[ \t]*(?:%[^\n]*)?\n)*[ \t]*\w+\.(\w+)", re.MULTILINE
)
_STATEMENT = re.compile(
    rf"""[\s;,]*(?:
        function(?:\s+|\s*\[\s*)(?P<struct>\w+)[\s\]]*=\s*[\w.-]+(?:\(\s*\))?
      | (?P<owner>\w+)\.(?P<field>[\w.]+)\s*=\s*
        (?P<value>\[[^\[\]]*\]|\{{(?:{_TEXT}|[^{{}}'"])*+\}}|{_TEXT}|[-+.\w]+)
      | end(?:function)? | return | define_constants | \[[^\[\]=]*\]\s*=\s*idx_\w+
    )[ \t]*(?=[;,\n]|\Z)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Field:
    """``columns`` are the names of a ``%column_names%`` line."""

    name: str
    text: str
    line: int
    columns: tuple[str, ...]

    def texts(self) -> list[str]:
        return [found[1:-1] for found in re.findall(_TEXT, self.text)]

    def matrix(self, least: int) -> Array:
        """With at least so many columns. Rows that are shorter than others are padded with NaN."""
        rows: list[list[float]] = []
        for offset, line in enumerate(self.text.strip("[]").replace("...\n", " ").split("\n")):
            for cells in filter(None, (row.replace(",", " ").split() for row in line.split(";"))):
                where = f"line {self.line + offset}: row {len(rows) + 1} of {self.name}"
                try:
                    rows.append([float(cell) for cell in cells])
                except ValueError as error:
                    raise CaseError(f"{where} is not plain numbers ({error}).") from None
                uneven = len(cells) != len(rows[0]) and not self.name.endswith("cost")
                if len(cells) < least or uneven:
                    raise CaseError(
                        f"{where} has {len(cells)} numbers. It needs {max(least, len(rows[0]))}."
                    )
        width = max(map(len, rows), default=least)
        return np.array([row + [np.nan] * (width - len(row)) for row in rows]).reshape(-1, width)


def fields(source: str) -> dict[str, Field]:
    source = source.replace("\r\n", "\n").replace("\r", "\n")
    source = _BLOCK_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), source)
    names = {field: tuple(columns.split()) for columns, field in _NAMES.findall(source)}
    source = _COMMENT.sub(lambda found: found[1] or found[2] or "", source).rstrip("; \t\n")
    found, position, struct = {}, 0, "mpc"
    while position < len(source):
        statement = _STATEMENT.match(source, position)
        if statement is None or statement["owner"] not in (None, struct):
            rest = source[position:].lstrip("; \t\n,")
            line, text = source.count("\n", 0, -len(rest) or None) + 1, rest.partition("\n")[0]
            raise CaseError(
                f"line {line} is not plain data of MATPOWER's format 2: {text.strip()!r:.80}. It "
                "could change the numbers or their units. Mend it, or save the case anew in "
                "MATPOWER with savecase."
            )
        struct, position = statement["struct"] or struct, statement.end()
        if name := statement["field"]:
            line = source.count("\n", 0, statement.start("value")) + 1
            found[name] = Field(name, statement["value"], line, names.get(name, ()))
    return found
