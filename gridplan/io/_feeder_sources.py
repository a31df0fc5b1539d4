"""A feeder from whatever describes it: tables, files or a PyPSA network."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from gridplan._errors import CaseError, listing
from gridplan.case._feeder_tables import (
    TABLES,
    columns,
    from_tables,
    horizon,
    place_for,
    with_feeder,
)
from gridplan.io._pypsa_feeder import feeder_from_pypsa
from gridplan.io._pypsa_files import is_network, read_network
from gridplan.io._tables import WORKBOOKS, Tables, as_table


def add_feeder(
    case: xr.Dataset, node: Any, feeder: Any, *, name: str | None = None, **parameters: Any
) -> xr.Dataset:
    """A new case with a radial distribution feeder, and its local market, at a node.

    Args:
        case: The transmission system.
        node: Where the feeder is connected.
        feeder: A table of lines, or a dict with the tables "lines", "nodes" and "units" and any
            parameters, as `gp.cases.ieee33_feeder` gives. A table is a DataFrame, a dict of rows or
            a path. Or a workbook or folder with those tables, or a `pypsa.Network` or its path.
            ``docs/feeders.md`` lists the columns.
        name: The default is the node's. The feeder's node "18" becomes "<name>/18" in the case.
        **parameters: Tables, or such as `voltage`, `root`, `import_limit`, `load` or `revised_bid`.
            They are given as for `build_case`, under the feeder's own names, and may vary by year.
    """
    if isinstance(feeder, Mapping) and name is None:
        name = feeder.get("name")
    name, times = place_for(case, node, name), horizon(case)
    try:
        if isinstance(feeder, str | os.PathLike):
            path = Path(feeder)
            feeder = read_network(path) if is_network(path) else _tables_in(path) or path
        if hasattr(feeder, "snapshot_weightings"):
            if own := {"voltage", "feeder_voltage", *TABLES} & set(parameters):
                raise CaseError(f"A PyPSA network has its own {listing(own)}. Change it there.")
            root = parameters.get("root", parameters.get("feeder_root"))
            return with_feeder(case, node, name, feeder_from_pypsa(feeder, times, root), parameters)
        given = {**(feeder if isinstance(feeder, Mapping) else {"lines": feeder}), **parameters}
        given.pop("name", None)
        tables = {key: as_table(given.pop(key, None), columns(key), key) for key in TABLES}
        return with_feeder(case, node, name, from_tables(tables, times), given)
    except CaseError as error:
        named = str(error).startswith("Feeder ")
        raise CaseError(str(error) if named else f"Feeder {name!r}: {error}") from None


def _tables_in(path: Path) -> dict[str, Any]:
    if not (path.is_dir() or path.suffix.lower() in WORKBOOKS):
        return {}
    tables = Tables(path)
    return {name: tables.read(name, columns(name)) for name in TABLES if name in tables.names}
