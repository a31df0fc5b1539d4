"""The functions that take a path."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, known_keywords, problems_in, refuse, require_choice
from gridplan.case import _building, _forecast_errors, _upgrades
from gridplan.case._columns import header
from gridplan.case._inputs import Inputs
from gridplan.case._schema import REAL, TEXT, columns_of
from gridplan.case._validation import validated
from gridplan.io._case_reader import read_case
from gridplan.io._cells import decoded
from gridplan.io._from_pypsa import from_pypsa
from gridplan.io._matpower import from_matpower
from gridplan.io._pypsa_files import is_network, read_network
from gridplan.io._saved import read_saved_case
from gridplan.io._tables import WORKBOOKS, Tables, as_table


@known_keywords
def read(
    path: str | os.PathLike[str], *, susceptance: str | None = None, encoding: str | None = None
) -> xr.Dataset:
    """Read a case from its tables, a MATPOWER file, a PyPSA network or gridplan's own netCDF file.

    Args:
        path: A folder of CSV files, a workbook (.xlsx), a MATPOWER (.m) or a netCDF (.nc) file.
            A saved plan gives the case that it solved.
        susceptance: For MATPOWER: "matpower", the default, is 1 / (x · tap) with phase shifts.
            "series" is x / (r² + x²) without them, as in PowerModels.
        encoding: For gridplan's CSV files: the code page of those that are not Unicode.
    """
    if not isinstance(path, str | os.PathLike):
        raise CaseError(
            f"read takes a path, not {type(path).__name__}. For a network, use from_pypsa."
        )
    path, suffix = Path(path), Path(path).suffix.lower()
    if not path.exists():
        raise CaseError(f"There is no file or folder {path}.")
    _require_applicable(path, susceptance, encoding)
    if is_network(path):
        return _naming(path, lambda path: from_pypsa(read_network(path)), path)
    if path.is_dir() or suffix in WORKBOOKS:
        return read_case(Tables(path, encoding))
    if suffix == ".m":
        # Only comments and names are more than ASCII.
        return _naming(
            path, partial(from_matpower, series=susceptance == "series"), decoded(path, "latin-1")
        )
    if suffix != ".nc":
        raise CaseError(
            f"Cannot read {path}: give a folder of CSV files, or a .xlsx, .m or .nc file."
        )
    return _naming(path, _building.finished, read_saved_case(path))


def _require_applicable(path: Path, susceptance: str | None, encoding: str | None) -> None:
    if susceptance is not None:
        require_choice("susceptance", susceptance, ("matpower", "series"))
        if path.suffix.lower() != ".m":
            raise CaseError("susceptance goes with a MATPOWER file (.m). Leave it out.")
    if encoding is not None:
        if not path.is_dir() or is_network(path):
            raise CaseError("encoding goes with a folder of gridplan's tables. Leave it out.")
        try:
            b"x".decode(encoding, "ignore")
        except (LookupError, TypeError, ValueError):
            raise CaseError(f"Unknown encoding {encoding!r}. Name one such as 'cp1250'.") from None


def add_upgrades(case: xr.Dataset, table: pd.DataFrame | str | os.PathLike[str]) -> xr.Dataset:
    """A new case with more candidate upgrades, from a DataFrame, a CSV file or a workbook.

    A row is one option for one line, and at most one row per line is taken. The columns are `line`,
    `kind` ("circuit", "reconductor" or "rebuild"), `cost` or `annual_cost`, and where needed
    `from_node`, `to_node`, `count`, `capacity`, `reactance`, `first_year` and a name, `upgrade`.
    `cost_per_mw` adds to `cost`, and `step` offers every multiple of so many MW up to `capacity`.
    """
    return _upgrades.add_upgrades(case, as_table(table, _upgrades.COLUMNS))


def add_units(case: xr.Dataset, table: Any) -> xr.Dataset:
    """A new case with more generators or consumers, from a path or a table as in `build_case`."""
    columns = {name: parameter.values for name, parameter in columns_of("unit").items()}
    frame = as_table(table, {"unit": TEXT, "name": TEXT, **columns})
    return _building.add_units(case, frame)


def add_forecast_errors(
    case: xr.Dataset, samples: pd.DataFrame | xr.DataArray | str | os.PathLike[str]
) -> xr.Dataset:
    """A new case in which these units are uncertain: actual less forecast output, in MW.

    A table or a file has a column for each unit and a row for each sample. Columns or index levels
    named `year`, `period` or `scenario` let the errors vary, as a DataArray's dimensions do. Errors
    that the case has for other units are kept, and are paired with these by `sample`.
    """
    return _forecast_errors.add_forecast_errors(case, as_samples(samples, validated(case)))


def as_samples(samples: Any, inputs: Inputs) -> Any:
    """Read a path, and let anything else through."""
    units = {header(name): REAL for name in inputs.index["unit"]}
    return as_table(samples, units | dict.fromkeys(_forecast_errors.KEYS, TEXT))


def _naming(path: Path, make: Any, source: Any) -> xr.Dataset:
    try:
        return make(source)
    except CaseError as error:
        problems = [text if str(path) in text else f"{path}: {text}" for text in problems_in(error)]
    refuse(problems)
    raise AssertionError
