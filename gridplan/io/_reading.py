"""The functions that take a path."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from gridplan._errors import CaseError
from gridplan.case import _building, _feeder_tables, _forecast_errors, _upgrades
from gridplan.case._columns import header
from gridplan.case._inputs import Inputs
from gridplan.case._schema import REAL, TEXT, columns_of
from gridplan.case._validation import validated
from gridplan.io._from_pypsa import from_pypsa
from gridplan.io._pypsa import quiet_pypsa
from gridplan.io._pypsa_feeder import feeder_from_pypsa
from gridplan.io._saved import load_netcdf, opened, read_plan
from gridplan.io._tables import as_table

_PYPSA_TABLES = (
    *("buses", "carriers", "generators", "loads", "storage_units", "stores", "global_constraints"),
    *("lines", "line_types", "transformers", "transformer_types", "links", "processes"),
    *("shunt_impedances", "shapes", "sub_networks", "snapshots", "investment_periods", "network"),
)


def read(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a case from a PyPSA netCDF file or CSV folder, or from gridplan's own netCDF file.

    A saved plan gives the case that it solved.
    """
    if not isinstance(path, str | os.PathLike):
        raise CaseError(
            f"read takes a path, not {type(path).__name__}. For a network, use from_pypsa."
        )
    path = Path(path)
    if not path.exists():
        raise CaseError(f"There is no file or folder {path}.")
    if path.is_dir():
        _check_folder(path)
    elif path.suffix.lower() != ".nc":
        raise CaseError(f"Cannot read {path}: give a netCDF file (.nc) or a PyPSA CSV folder.")
    else:
        with opened(path) as root:
            plan, network = "gridplan_plan" in root.attrs, "buses_i" in root.coords
        if not network:
            case = read_plan(path)[1] if plan else load_netcdf(path)
            return _naming(path, _building.finished, case)
    return _naming(path, _from_pypsa_path, path)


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


def add_feeder(
    case: xr.Dataset, node: Any, feeder: Any, *, name: str | None = None, **parameters: Any
) -> xr.Dataset:
    """A new case with a radial distribution feeder, and its local market, at a node.

    Args:
        case: The transmission system.
        node: Where the feeder is connected.
        feeder: A `pypsa.Network`, a table of lines, or a dict with the tables "lines", "nodes" and
            "units" and any parameters, as `gp.cases.ieee33_feeder` gives. A table is a DataFrame,
            a dict of rows or a path. ``docs/feeders.md`` lists the columns.
        name: The default is the node's. The feeder's node "18" becomes "<name>/18" in the case.
        **parameters: Such as `voltage`, `root`, `import_limit`, `load` or `revised_bid`. They are
            given as for `build_case`, under the feeder's own names, and may vary by year.
    """
    name, times = _feeder_tables.place_for(case, node, name), _feeder_tables.horizon(case)
    try:
        if hasattr(feeder, "snapshot_weightings"):
            root = parameters.get("root", parameters.get("feeder_root"))
            own = feeder_from_pypsa(feeder, times, root)
        else:
            given = dict(feeder) if isinstance(feeder, Mapping) else {"lines": feeder}
            tables = {
                key: as_table(given.pop(key, None), _feeder_tables.columns(key))
                for key in _feeder_tables.TABLES
            }
            own, parameters = _feeder_tables.from_tables(tables, times), given | parameters
        return _feeder_tables.with_feeder(case, node, name, own, parameters)
    except CaseError as error:
        named = str(error).startswith("Feeder ")
        raise CaseError(str(error) if named else f"Feeder {name!r}: {error}") from None


def as_samples(samples: Any, inputs: Inputs) -> Any:
    """Read a path, and let anything else through."""
    units = {header(name): REAL for name in inputs.index["unit"]}
    return as_table(samples, units | dict.fromkeys(_forecast_errors.KEYS, TEXT))


def _naming(path: Path, make: Any, source: Any) -> xr.Dataset:
    try:
        return make(source)
    except CaseError as error:
        raise CaseError(f"{path}: {error}") from None


def _from_pypsa_path(path: Path) -> xr.Dataset:
    with quiet_pypsa() as pypsa:
        network = pypsa.Network()
        try:
            (network.import_from_csv_folder if path.is_dir() else network.import_from_netcdf)(path)
        except Exception as error:  # PyPSA passes on whatever pandas or xarray raise.
            reason = " ".join(str(error).split())
            raise CaseError(f"PyPSA cannot read it ({type(error).__name__}: {reason}).") from None
    return from_pypsa(network)


def _check_folder(path: Path) -> None:
    """PyPSA reads a table with another separator as one without columns, and says nothing."""
    if not (path / "buses.csv").is_file():
        raise CaseError(f"{path} has no buses.csv, so it is not a PyPSA CSV folder.")
    for file in sorted(path.glob("*.csv")):
        table = file.stem.partition("-")[0]
        near = difflib.get_close_matches(table.lower(), _PYPSA_TABLES, n=1, cutoff=0.8)
        if not near:
            continue
        if table not in _PYPSA_TABLES:
            raise CaseError(
                f"PyPSA would skip {file}. Start its name with {near[0]!r}, or move it."
            )
        if table != file.stem and not (path / f"{table}.csv").is_file():
            raise CaseError(f"PyPSA would skip {file}, since there is no {table}.csv. Add it.")
        with file.open("rb") as stream:
            first, *others = stream.readline().strip().split(b",")
        if any(mark in first for mark in (b";", b"\t", b"|", b"\0")):
            raise CaseError(f"{file} is not comma-separated UTF-8, as PyPSA needs. Save it so.")
        if table == file.stem and b"name" in others and b"scenario" not in first:
            raise CaseError(f"PyPSA takes the first column of {file} as names. Move 'name' there.")
        if table != file.stem and not others:
            raise CaseError(f"{file} has no column of values. Add them, or remove the file.")
