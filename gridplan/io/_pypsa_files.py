"""PyPSA's own files: netCDF, and folders of CSV files."""

import difflib
from pathlib import Path
from typing import Any

from gridplan._errors import CaseError
from gridplan.io._pypsa import quiet_pypsa
from gridplan.io._saved import opened

_PYPSA_TABLES = (
    *("buses", "carriers", "generators", "loads", "storage_units", "stores", "global_constraints"),
    *("lines", "line_types", "transformers", "transformer_types", "links", "processes"),
    *("shunt_impedances", "shapes", "sub_networks", "snapshots", "investment_periods", "network"),
)


def is_network(path: Path) -> bool:
    if path.suffix.lower() == ".nc" and path.is_file():
        with opened(path) as root:
            return "buses_i" in root.coords
    return (path / "buses.csv").is_file()


def read_network(path: Path) -> Any:
    if path.is_dir():
        _check_folder(path)
    with quiet_pypsa() as pypsa:
        network = pypsa.Network()
        try:
            (network.import_from_csv_folder if path.is_dir() else network.import_from_netcdf)(path)
        except Exception as error:  # PyPSA passes on whatever pandas or xarray raise.
            reason = " ".join(str(error).split())
            raise CaseError(f"PyPSA cannot read it ({type(error).__name__}: {reason}).") from None
    return network


def _check_folder(path: Path) -> None:
    """PyPSA reads a table with another separator as one without columns, and says nothing."""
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
