"""gridplan's own netCDF files.

A case is its dataset. A plan has its results at the root, the group ``case``, a group for each
table, and its other fields as JSON in the attribute ``gridplan_plan``.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, require_writable
from gridplan.solvers._files import replacing

FORMAT = 1


def write_plan(
    path: Path,
    data: xr.Dataset,
    case: xr.Dataset,
    tables: dict[str, pd.DataFrame],
    fields: dict[str, Any],
) -> None:
    libraries = ("gridplan", "linopy", "highspy", "clarabel", "pyscipopt")
    root = data.assign_attrs(
        gridplan_format=FORMAT,
        gridplan_tables=" ".join(tables),
        gridplan_plan=json.dumps(fields),
        gridplan_versions=json.dumps({name: version(name) for name in libraries}),
    )
    groups: dict[str | None, xr.Dataset] = {None: root, "case": case}
    for name, table in tables.items():
        groups[name] = xr.Dataset(
            {key: ("row", column.to_numpy()) for key, column in table.items()}
        )
    require_writable(path)
    with replacing(path) as draft:
        for group, dataset in groups.items():
            _storable(dataset).to_netcdf(
                draft, "a" if group else "w", group=group, engine="netcdf4"
            )


def write_case(path: Path, case: xr.Dataset) -> None:
    require_writable(path)
    with replacing(path) as draft:
        _storable(case.assign_attrs(gridplan_format=FORMAT)).to_netcdf(draft, engine="netcdf4")


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """netCDF needs one type for each array, which an array of Python objects does not promise."""
    dataset = dataset.drop_encoding()
    holders: list[Any] = [dataset, *dataset.variables.values()]
    for holder in holders:
        holder.attrs = {name: _attribute(value) for name, value in holder.attrs.items()}
    for name, variable in list(dataset.variables.items()):
        if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind == "O":
            values = pd.Series(variable.values.ravel(), dtype=object).infer_objects()
            plain = values.dtype.kind in "biufM"
            array = values.to_numpy() if plain else values.fillna("").to_numpy(object).astype(str)
            dataset[name] = (variable.dims, array.reshape(variable.shape), variable.attrs)
    return dataset


def _attribute(value: object) -> object:
    plain = isinstance(value, str | int | float | np.number) and not isinstance(value, bool)
    return value if plain else str(value)


@contextmanager
def opened(path: Path, group: str | None = None) -> Iterator[xr.Dataset]:
    """The file's dataset, whose values are read only when they are asked for."""
    try:
        with xr.open_dataset(path, engine="netcdf4", group=group) as dataset:
            yield dataset
    except FileNotFoundError:
        raise CaseError(f"There is no file {path}.") from None
    except (OSError, RuntimeError, ValueError) as error:
        raise CaseError(f"{path} is not a whole netCDF file ({error}). Save it again.") from None


def load_netcdf(path: Path, group: str | None = None) -> xr.Dataset:
    with opened(path, group) as dataset:
        return dataset.load()


def _root(path: Path) -> xr.Dataset:
    root = load_netcdf(path)
    if (
        not isinstance(saved := root.attrs.pop("gridplan_format", FORMAT), Integral)
        or int(saved) > FORMAT
    ):
        raise CaseError(
            f"{path} has format {saved}, and this gridplan reads up to {FORMAT}. Upgrade gridplan."
        )
    return root


def read_saved_case(path: Path) -> xr.Dataset:
    root = _root(path)
    return load_netcdf(path, "case") if "gridplan_plan" in root.attrs else root


def read_plan(path: Path) -> tuple[xr.Dataset, xr.Dataset, dict[str, pd.DataFrame], dict[str, Any]]:
    """Its results, its case, its tables by name and its other fields."""
    data = _root(path)
    if "gridplan_plan" not in data.attrs:
        raise CaseError(f"{path} is not a saved plan. For a case or a network, use gp.read.")
    fields = json.loads(data.attrs.pop("gridplan_plan"))
    tables = {
        group: pd.DataFrame({name: v.values for name, v in load_netcdf(path, group).items()})
        for group in data.attrs.pop("gridplan_tables", "built").split()
    }
    return data, load_netcdf(path, "case"), tables, fields
