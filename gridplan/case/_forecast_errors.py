"""Samples of forecast errors, from a table or an array."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing
from gridplan.case._building import finished
from gridplan.case._columns import header, typed_columns
from gridplan.case._inputs import Inputs
from gridplan.case._labels import positions
from gridplan.case._schema import REAL, TIME
from gridplan.case._validation import validated
from gridplan.solvers._arrays import Array

KEYS = ("sample", *TIME)


def add_forecast_errors(case: xr.Dataset, samples: Any) -> xr.Dataset:
    inputs = validated(case)
    errors = on_case(samples, inputs)
    errors = errors.squeeze([d for d in errors.dims if d in TIME and d not in case.dims], drop=True)
    others = errors.isnull().all(errors.dims[:-1]).variable
    if "forecast_deviation" in case:  # It would stand in for the new samples.
        case = case.assign(forecast_deviation=case["forecast_deviation"].where(others))
    kept = inputs.uncertain & others.values
    if kept.any():
        if len(inputs.forecast_error) != len(errors):
            raise CaseError(
                f"The case has {len(inputs.forecast_error)} samples for unit "
                f"{listing(inputs.index['unit'][kept])}, and these are {len(errors)}. Give as "
                "many, or first remove the others with case.drop_dims('sample')."
            )
        errors = errors[_paired(case.get_index("sample"), errors.get_index("sample"))]
        both = errors.variable.where(xr.Variable("unit", ~kept), case.variables["forecast_error"])
        return finished(case.assign(forecast_error=both))
    case = case.drop_vars(["forecast_error", "sample"], errors="ignore")
    case = case.drop_dims("sample", errors="ignore")
    labels = errors.get_index("sample")
    plain = labels.is_unique and not labels.hasnans and getattr(labels, "tz", None) is None
    case = case.assign_coords(
        sample=labels.to_numpy() if plain and labels.nlevels == 1 else np.arange(len(errors))
    )
    return finished(case.assign(forecast_error=errors.variable))


def _paired(old: pd.Index, new: pd.Index) -> Array:
    """Where the case's samples stand among the new. Rows that are only counted go by position."""
    counted = np.arange(len(new))
    found = new.astype(str).get_indexer(old.astype(str)) if new.is_unique else counted
    if (found >= 0).all():
        return found
    if not any(np.array_equal(labels, counted) for labels in (old, new)):
        raise CaseError(
            f"The case's sample {listing(old[found < 0])} is not among the new ones, so the units' "
            "errors cannot be paired. Give the same labels, or none."
        )
    return counted


def on_case(samples: Any, inputs: Inputs, *, wider: bool = False) -> xr.DataArray:
    """In the case's order, with samples first and units last. Units without errors have NaN.

    If ``wider``, they may cover more years, periods and scenarios than the case has.
    """
    errors = labelled(samples)
    title = errors.attrs.get("source", "The samples")
    if "unit" not in errors.dims or set(errors.dims) - {*KEYS, "unit"}:
        raise CaseError(
            f"{title}: the dimensions are {listing(errors.dims)}. There must be 'sample' and "
            f"'unit', and there may be {listing(TIME)}."
        )
    for dimension in map(str, errors.dims[1:]):
        labels = errors.get_index(dimension) if dimension in errors.coords else None
        places = positions(
            labels,
            errors.sizes[dimension],
            inputs,
            dimension,
            title,
            wider=wider and dimension in TIME,
        )
        if dimension != "unit" and (places < 0).any():
            missing = listing(inputs.index[dimension][places < 0])
            raise CaseError(f"{title}: there are none for {dimension} {missing}. Add them.")
        errors = errors.isel({dimension: places}).drop_vars(dimension, errors="ignore")
        errors = errors.where(xr.Variable(dimension, places >= 0))
    return errors.transpose(*KEYS, "unit", missing_dims="ignore")


def labelled(samples: Any) -> xr.DataArray:
    """Finite numbers, with the samples along the first dimension."""
    if isinstance(samples, pd.Series) and samples.name is not None:
        samples = samples.to_frame()
    if isinstance(samples, pd.DataFrame):
        samples = _from_table(samples)
    if not isinstance(samples, xr.DataArray) or "sample" not in samples.dims:
        raise CaseError(
            "The samples must be a DataFrame with a column for each unit, or a DataArray with the "
            f"dimensions 'sample' and 'unit', not {type(samples).__name__}"
            f"{' without them' * isinstance(samples, xr.DataArray)}."
        )
    title = samples.attrs.get("source", "The samples")
    if "unit" in samples.coords and "unit" not in samples.dims and not samples["unit"].ndim:
        samples = samples.expand_dims("unit", -1)
    if samples.name == "forecast_error" and "unit" in samples.dims:
        samples = samples.dropna("unit", how="all")  # A case's own, with its certain units.
    if not samples.size or samples.dtype.kind not in "fiu":
        raise CaseError(f"{title}: there are no numbers. Give at least one sample, in MW.")
    samples = samples.transpose("sample", ...).astype(float)
    if len(bad := np.argwhere(~np.isfinite(samples.values))):
        place = ", ".join(
            f"{d} {str(samples.get_index(d)[k])!r}"
            for d, k in zip(samples.dims, bad[0], strict=True)
        )
        raise CaseError(
            f"{title}: the error at {place} is {samples.values[tuple(bad[0])]}. "
            "Fill in the missing value (not NaN), or drop that sample."
        )
    return samples


def _from_table(table: pd.DataFrame) -> xr.DataArray:
    title = table.attrs.get("source", "The samples")
    if table.columns.nlevels > 1:
        raise CaseError(f"{title}: the columns have several levels. Keep that of the units.")
    rows, keyed = table.index, [header(name) in KEYS for name in table.columns]
    keys = {header(n): rows.get_level_values(n) for n in rows.names if header(n) in KEYS}
    keys |= {header(n): pd.Index(c) for n, c in table.loc[:, keyed].items()}
    cells = table.loc[:, np.logical_not(keyed)].reset_index(drop=True)
    if rows.nlevels > 1 and len(keys) < rows.nlevels:
        raise CaseError(f"{title}: an index level is unknown. Name them from {listing(KEYS)}.")
    if "unit" in cells.columns.map(header):
        raise CaseError(f"{title}: there is a column 'unit'. Give each unit a column of its own.")
    if not cells.size:
        raise CaseError(f"{title}: there are no numbers. Give at least one sample, in MW.")
    if "source" in table.attrs and table.shape[1] == 1 and (gaps := np.diff(rows) > 1).any():
        raise CaseError(
            f"{title}, row {rows[gaps.argmax()] + 1} is blank. Fill it in, or delete it."
        )
    columns = [
        column if column.dtype.kind in "fiu" else _numbers(column.set_axis(rows), title)
        for _, column in cells.items()
    ]
    numbers = np.array([pd.Series(c).to_numpy(float, na_value=np.nan) for c in columns]).T
    for name, labels in keys.items():
        if (blank := labels.isna() | (labels.astype(str) == "")).any():
            raise CaseError(f"{title}, row {rows[blank.argmax()]}: {name} is blank. Fill it in.")
    if "sample" not in keys:
        counted = pd.DataFrame(keys).groupby(list(keys), sort=False).cumcount() if keys else rows
        named = keys or (rows.is_unique and "source" not in table.attrs)
        keys["sample"] = pd.Index(counted) if named else pd.RangeIndex(len(rows))
    if (twice := pd.DataFrame(keys).duplicated()).any():
        raise CaseError(f"{title}, row {rows[twice.argmax()]} repeats a sample. Keep one.")
    codes, labels = zip(*map(pd.factorize, keys.values()), strict=True)
    if np.prod([*map(len, labels)], dtype=float) > 100 * len(rows):
        raise CaseError(f"{title} needs a row for each {' and '.join(keys)}. Most are missing.")
    values = np.full((*map(len, labels), numbers.shape[1]), np.nan)
    values[codes] = numbers
    coords = [(name, np.asarray(own)) for name, own in zip(keys, labels, strict=True)]
    return xr.DataArray(values, [*coords, ("unit", cells.columns.to_numpy())], attrs=table.attrs)


def _numbers(column: pd.Series, title: str) -> list[float]:
    name = header(column.name)
    try:
        cells = typed_columns(column.to_frame(), {name: REAL}, [], title)[name]
    except CaseError as error:
        raise CaseError(f"{error} If that is no unit, drop it or name it 'sample'.") from None
    return [np.nan if cell is None else cell for cell in cells]
