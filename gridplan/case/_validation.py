"""From a dataset to checked inputs: the names, dimensions, types and ranges of the schema."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing, refuse, suggestion
from gridplan.case._consistency import inconsistencies
from gridplan.case._faults import place
from gridplan.case._inputs import Inputs
from gridplan.case._schema import DIMENSIONS, REQUIRED, SCHEMA, TIME, Parameter
from gridplan.solvers._arrays import Array


def check(case: xr.Dataset) -> None:
    """Raise a `CaseError` that lists what is wrong with a case, if anything is."""
    validated(case)


def validated(case: xr.Dataset) -> Inputs:
    if not isinstance(case, xr.Dataset):
        raise CaseError(
            f"A case is an xarray.Dataset, not {type(case).__name__}. "
            "Make one with gp.read, gp.from_pypsa or gp.build_case."
        )
    index = {dimension: _index(case, dimension) for dimension in DIMENSIONS}
    refuse([*_bad_labels(index), *_bad_variables(case, index)])
    given, problems = {}, []
    for name in (name for name in SCHEMA if name in case.variables):
        try:
            given[name] = _array(case.variables[name], SCHEMA[name], index)
        except CaseError as error:
            problems.append(str(error))
    refuse(problems)
    if "scenario" in case.coords and "scenario" not in case.dims:
        given.pop("probability", None)  # One scenario was selected, and is now certain.
    inputs = Inputs(index, given, "scenario" in case.dims)
    problems = [problem for name in given for problem in _bad_values(inputs, SCHEMA[name])]
    with np.errstate(all="ignore"):
        refuse([*problems, *inconsistencies(inputs)])
    return inputs


def _index(case: xr.Dataset, dimension: str) -> pd.Index:
    if dimension in case.dims:
        return case.get_index(dimension).rename(dimension)
    if dimension in case.coords:
        return pd.Index(np.atleast_1d(case.variables[dimension].values), name=dimension)
    return pd.Index([1] if dimension in TIME else np.array([], object), name=dimension)


def _bad_labels(index: dict[str, pd.Index]) -> Iterator[str]:
    for dimension, labels in index.items():
        if isinstance(labels, pd.MultiIndex):
            yield f"The {dimension} labels have several levels. Give each {dimension} one name."
            continue
        if getattr(labels, "tz", None) is not None:
            yield f"The {dimension} labels have a time zone. Remove it with tz_convert(None)."
        names = labels if dimension == "period" else labels.astype(str)
        if labels.hasnans or (names.astype(object) == "").any():
            yield f"A {dimension} has no name. Give each {dimension} one."
        elif names.has_duplicates:
            repeated = listing(names[names.duplicated()].unique())
            yield f"Duplicate {dimension} name {repeated}. Give each {dimension} its own name."
        if dimension in (*TIME, "node") and labels.empty:
            yield f"The case has no {dimension}. It needs at least one."
    years = index["year"]
    whole = years.dtype.kind in "iuf" and (years.to_numpy() % 1 == 0).all()
    if not (whole and years.is_monotonic_increasing):
        yield f"Years must be whole numbers in rising order, not {listing(years)}."


def _bad_variables(case: xr.Dataset, index: dict[str, pd.Index]) -> Iterator[str]:
    if case.sizes.get("sample") == 0:
        yield "The case has no sample left. Keep at least one, or drop the dimension."
    for unknown in (name for name in case.data_vars if name not in SCHEMA):
        yield f"Unknown variable {unknown!r} in the case. {suggestion(unknown, SCHEMA)}"
    for name, parameter in SCHEMA.items():
        if name not in case.variables:
            if parameter.default is REQUIRED and len(index[parameter.owner]):
                yield f"The case has no {name!r}. Give one for every {parameter.owner}."
        elif parameter.owner not in ("", *TIME, *case.dims, *case.coords):
            yield (
                f"The case has {name!r} but no {parameter.owner} labels. "
                f"Select with a list, as in sel({parameter.owner}=[...]), and do not drop them."
            )
        elif extra := [dim for dim in case.variables[name].dims if dim not in parameter.dims]:
            allowed = listing(parameter.dims) or "nothing"
            yield f"{name} cannot vary over {listing(extra)}. It may vary over {allowed}."


def _array(variable: xr.Variable, parameter: Parameter, index: dict[str, pd.Index]) -> Array:
    """A private copy on the standard axes."""
    owner = parameter.owner
    asset = owner if owner not in ("", *TIME) else None
    axes: tuple[str | None, ...] = (
        (owner,) if asset and len(parameter.dims) == 1 else (*TIME, asset)
    )
    axes = ("sample", *axes) if "sample" in parameter.dims else axes
    values = variable.values.transpose([variable.dims.index(d) for d in axes if d in variable.dims])
    values = _typed(values, parameter).reshape([variable.sizes.get(d, 1) for d in axes])
    return np.broadcast_to(values, (*values.shape[:-1], len(index[asset]) if asset else 1))


def _typed(values: Array, parameter: Parameter) -> Array:
    dtype = parameter.values.dtype
    if dtype is str:
        return np.where(pd.isna(values), "", values.astype(object)).astype(str)
    try:
        if values.dtype.kind in "mMc":
            raise ValueError(f"it holds {values.dtype}")
        numbers = values.astype(float)
    except (TypeError, ValueError) as error:
        raise CaseError(f"{parameter.name} must be {parameter.values.text}: {error}.") from None
    if dtype is bool and not np.isin(numbers, (0, 1)).all():
        raise CaseError(f"{parameter.name} must be true or false for every {parameter.owner}.")
    return numbers.astype(dtype, copy=False)


def _bad_values(inputs: Inputs, parameter: Parameter) -> Iterator[str]:
    name, allowed = parameter.name, parameter.values
    values = inputs[name]
    if allowed.dtype is not float:
        return
    if not parameter.nullable and (missing := np.isnan(values)).any():
        where = place(inputs, parameter.owner, missing)
        yield f"{name} is NaN{where}. Fill in the missing value."
    if (outside := (values < allowed.low) | (values > allowed.high)).any():
        where = place(inputs, parameter.owner, outside)
        yield f"{name} is {values[outside][0]:g}{where}. It must be {allowed.text}."
